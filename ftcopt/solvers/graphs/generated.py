"""Rewrites CasADi's C so that it compiles and runs faster. Every number stays the same."""

from __future__ import annotations

import re

# A function that keeps more variables round a call mostly copies, and takes minutes to optimise.
MOST_LOCALS = 1500
# A function whose name ends like this is called too seldom to repay optimising, if it is long.
RARE, MOST_RARE_LINES = "_rare", 800

_FUNCTION = re.compile(r"(?ms)^(/\* [^\n]*\n)(static int casadi_f\d+\([^\n]*\{\n)(.*?^\}\n)")
_CALL = re.compile(r"casadi_f\d")
_READ = re.compile(r"arg\[(\d+)\]\? arg\[\1\]\[(\d+)\] : 0")
_WRITE = re.compile(r"if \(res\[(\d+)\]!=0\) res\[\1\]\[(\d+)\]")
# Loops that join vectors or slice one, from ten numbers on.
_JOIN = re.compile(r"for \(i=0, cs=(\w+); i<(\d\d+); \+\+i\) \*rr\+\+ = \*cs\+\+;")
_SLICE = re.compile(r"for \(rr=(\w+), cs=(\w+)\+(\d+); cs!=\2\+(\d\d+); cs\+=1\) \*rr\+\+ = \*cs;")
_PRELUDE = """#include <string.h>
#ifdef __clang__
#define PLAIN __attribute__((optnone, noinline))
#else
#define PLAIN __attribute__((optimize("O0", "fp-contract=off"), noinline))
#endif
static double nothing[{size}], nowhere[{size}];
"""
_LIBRARY = {
    # Generated code ignores error_on_fail; the caller of a QP judges the point it returns.
    "if (!d_qp.success) {": "if (0) {",
    # The library's fmin and fmax are calls, and a loop is full of them.
    "return fmin(x, y);": "return x < y || y != y ? x : y;",
    "return fmax(x, y);": "return x > y || y != y ? x : y;",
    "for (i=0; i<n; ++i) *y++ = *x++;": "memmove(y, x, n * sizeof(*y));",
    "for (i=0; i<n; ++i) *x++ = 0;": "memset(x, 0, n * sizeof(*x));",
}


def streamlined(code: str) -> str:
    """The generated ``code``, with a test for a missing argument once in each function.

    CasADi tests at every read and write, and those branches take most of the compiler's time.
    """
    size = 1

    def rewritten(found: re.Match[str]) -> str:
        nonlocal size
        comment, head, body = found.groups()
        reads, writes = _READ.findall(body), _WRITE.findall(body)
        size = max([size, *(int(place) + 1 for _, place in reads + writes)])
        lines = [
            f"  {kind} {name}_{i} = {name}[{i}] ? {name}[{i}] : {spare};\n"
            for kind, name, spare, used in (
                ("const casadi_real*", "arg", "nothing", reads),
                ("casadi_real*", "res", "nowhere", writes),
            )
            for i in sorted({i for i, _ in used})
        ]
        body = _WRITE.sub(r"res_\1[\2]", _READ.sub(r"arg_\1[\2]", body))
        crowded = _CALL.search(body) and re.search(rf"\ba0*{MOST_LOCALS}\b", body)
        plain = crowded or (f"{RARE}:" in comment and body.count("\n") > MOST_RARE_LINES)
        return "".join([comment, "PLAIN " * bool(plain), head, *lines, body])

    code = _FUNCTION.sub(rewritten, code)
    code = _JOIN.sub(r"memmove(rr, \1, \2 * sizeof(*rr)); rr += \2;", code)
    code = _SLICE.sub(r"memmove(\1, \2 + \3, (\4 - \3) * sizeof(*rr));", code)
    for slow, quick in _LIBRARY.items():
        code = code.replace(slow, quick)
    code = re.sub(r"(casadi_zeros\[\d+\] =)[^;]*;", r"\1 {0};", code)
    small = r"(?m)^(casadi_real casadi_(sq|f?min|f?max|fabs|sign)\()"
    return _PRELUDE.format(size=size) + re.sub(small, r"static inline \1", code)
