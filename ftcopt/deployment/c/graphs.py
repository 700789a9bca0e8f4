"""CasADi functions as C that is private to its file, has no state, and compiles without warning."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from importlib import resources

import casadi as ca

from ftcopt.errors import InputError

# What the C in `qp.c` allows itself, as a multiple of the variables and constraints.
QP_ITERATIONS = 10
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_WORD = re.compile(r"[A-Za-z_]\w*")
_HEAD = re.compile(r"(?:static |inline |CASADI_SYMBOL_EXPORT )*([\w *]+?)\b(\w+)\(([^{;]*)\) \{\n")
_LOCALS = re.compile(r"(?m)^  (?:const )?(?:casadi_real|casadi_int|int) [^;(]*;\n")
_QP = re.compile(r"daqp:\(h(?:\[(\d+)x\d+(,\d+nz)?\])?,g[^,]*,a(?:\[(\d*)(x?)[^\]]*\])?,")
_PRELUDE = """typedef double casadi_real;
typedef long casadi_int;
#define casadi_inf ((double) INFINITY)
#define casadi_nan ((double) NAN)
#define casadi_to_int(x) ((casadi_int) (x))
#define CASADI_CAST(type, x) ((type) (x))
"""


def template(name: str, package: str = __package__) -> str:
    """The text of a C file that lies beside the code."""
    return resources.files(package).joinpath(name).read_text(encoding="ascii")


class Graphs:
    """``source`` defines each function under its key, as ``f(arg, res, iw, w, scratch)``.

    ``scratch`` is the number of doubles that its QPs need behind that last pointer.
    """

    def __init__(self, functions: Mapping[str, ca.Function]) -> None:
        self.functions = list(functions.values())
        called = [g for f in self.functions for g in f.find_functions(-1)]
        self.qps = [g for g in called if g.class_name() == "DaqpInterface"]
        self.scratch = max((_scratch(qp) for qp in self.qps), default=0)
        generator = ca.CodeGenerator("graphs.c", {"verbose": False})
        try:
            for name, function in functions.items():
                # The functions' own names may clash. Unless it is a constant, this wrapper
                # is dropped again below.
                given = function.mx_in()
                wrapper = ca.Function(name, given, function.call(given, False, True))
                generator.add(wrapper)
                self.functions += [] if wrapper.find_functions(0) else [wrapper]
            items = dict(_items(code := generator.dump()))
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1][:200]
            raise InputError(f"a function in the loop has no form in C: {cause}") from None
        wrappers = dict(re.findall(r"int (\w+)\(.*\)\{\n  return (casadi_f\d+)\(", code))
        entries = {n: re.findall(r"casadi_f\d+\b", items[wrappers[n]])[-1] for n in functions}
        needed, waiting = set[str](), list(entries.values())
        while waiting:
            if (name := waiting.pop()) not in needed:
                needed.add(name)
                items[name] = _plain(items[name])
                waiting += [word for word in set(_WORD.findall(items[name])) if word in items]
        kept = "".join(text for name, text in items.items() if name in needed)
        if foreign := re.search(r"\w*(_checkout|_mem\b|alloc|printf|PRINTF)\w*", kept):
            raise InputError(f"a function in the loop needs a library, for {foreign[0]}")
        solver = template("qp.c").replace("$iterations", str(QP_ITERATIONS)) if self.qps else ""
        aliases = "".join(f"#define {own} {name}\n" for own, name in entries.items())
        self.source = _PRELUDE + solver + kept + aliases

    def most(self, size: str) -> int:
        """The largest ``sz_arg``, ``sz_res``, ``sz_iw`` or ``sz_w``; at least 1."""
        return max(1, *(getattr(function, size)() for function in self.functions))


def _scratch(qp: ca.Function) -> int:
    m, n = qp.size_in("a")
    return 2 * n * n + 6 * n + m + 2


def _items(code: str) -> Iterator[tuple[str, str]]:
    """The functions and tables of a generated file, by name."""
    code = re.sub(r"(?m)^(\w[\w *]*\(.*\) \{) *(return .*;) *\}$", r"\1\n  \2\n}", code)
    qp, lines = None, iter(code.splitlines(keepends=True))
    for line in lines:
        if line.startswith("/* "):
            qp = _QP.search(line)
        elif table := re.match(r"static const casadi_(?:int|real) (\w+)\[", line):
            yield table[1], _until(line, lines, lambda last: last.rstrip().endswith("};"))
        elif re.match(r"[A-Za-z][\w *]*\(", line):
            text = _until(line, lines, lambda last: last.rstrip().endswith(("{", "}", ";")))
            if not (head := _HEAD.match(text)):
                continue
            text += _until("", lines, lambda last: last.rstrip() == "}")
            yield head[2], head[0] + _qp_body(qp) if qp else text
            qp = None


def _until(first: str, lines: Iterator[str], ends: Callable[[str], bool]) -> str:
    found = [first]
    while not ends(found[-1]):
        found.append(next(lines))
    return "".join(found)


def _qp_body(sizes: re.Match[str]) -> str:
    """CasADi calls DAQP, which allocates. The comment above that call gives the sizes."""
    n = int(sizes[1] or 1)
    m = 1 if sizes[3] is None else int(sizes[3] or 0)
    return f"  solve_qp({n}, {m}, {int(bool(sizes[2]))}, arg, res, mem);\n  return 0;\n}}\n"


def _plain(text: str) -> str:
    """A function made static, with scratch space in place of CasADi's memory pool."""
    if not (head := _HEAD.match(text)):
        return text
    body = _COMMENT.sub("", text[head.end() :])
    body = re.sub(
        r"#if __STDC_VERSION__ < 199901L\n.*?#else\n(.*?)#endif\n", r"\1", body, flags=re.S
    )
    pool = r"mid = \w+_checkout\(\);\s*if \(mid<0\) return 1;|\w+_release\(mid\);"
    body = re.sub(r"(\bcasadi_f\d+\([^;]*?), (?:0|mid|mem)\)", r"\1, mem)", re.sub(pool, "", body))
    parameters = " ".join(head[3].split()).replace("int mem", "casadi_real* mem")
    names = [_WORD.findall(part)[-1] for part in parameters.split(",") if part != "void"]
    declared = 0
    while found := _LOCALS.match(body, declared):
        declared = found.end()
        own = (part.partition("=")[0] for part in found[0].split(","))
        names += [name for part in own for name in _WORD.findall(part.partition("[")[0])[-1:]]
    unused = " ".join(f"(void) {name};" for name in names if not re.fullmatch(r"a\d+", name))
    body = f"{body[:declared]}  {unused}\n{body[declared:]}"
    return f"static {head[1]}{head[2]}({parameters}) {{\n{body}"


def operations(function: ca.Function, known: dict[int, int] | None = None) -> int:
    """At most how many numbers one call computes or copies, over its longest branches."""
    known = {} if known is None else known
    if (key := hash(function)) not in known:
        known[key] = _operations(function, known)
    return known[key]


def _operations(function: ca.Function, known: dict[int, int]) -> int:
    kind, inner = function.class_name(), function.find_functions(0)
    if kind == "DaqpInterface":
        m, n = function.size_in("a")
        return n**3 + QP_ITERATIONS * (n + m + 2) * (12 * n * n + 2 * n * m)
    costs = [operations(each, known) for each in inner]
    if kind == "Switch":
        return max(costs)
    if kind == "SXFunction":
        count = function.n_instructions()
        calls = [
            k for k in range(count if inner else 0) if function.instruction_id(k) == ca.OP_CALL
        ]
        nodes = function.instructions_sx()[calls].elements() if calls else []
        return count + sum(operations(node.which_function(), known) for node in nodes)
    if kind != "MXFunction":
        # A map calls its function once for each share of its arguments.
        return function.nnz_in() + sum(
            cost * max(function.nnz_out() // max(each.nnz_out(), 1), 1)
            for cost, each in zip(costs, inner, strict=True)
        )
    total = function.nnz_in() + function.nnz_out()
    nodes = map(function.instruction_MX, range(function.n_instructions()))
    for node in (node for node in nodes if not node.is_null()):
        total += sum(node.dep(i).nnz() for i in range(node.n_dep()) if not node.dep(i).is_null())
        if node.is_call():
            total += operations(node.which_function(), known)
        elif node.is_op(ca.OP_MTIMES):
            total += 2 * node.dep(1).nnz() * node.dep(2).size2()
    return total
