"""Compiles the fused cycle to C where a compiler is there. The results stay the same."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import logging
import os
import platform
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import unknown

log = logging.getLogger(__name__)

# Without contraction to fused multiply-adds, C rounds exactly as CasADi's own evaluator does.
FLAGS = ("-O2", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared")
MODES = ("auto", "always", "never")
# Interpreted time below which not even the cache is looked at, in seconds.
WORTH_A_LOOK = 0.02
KEPT_LIBRARIES = 200

# Runs samples until one needs care, as Engine does with the interpreted cycle.
_DRIVER = """
#include <string.h>
long march(long count, double* carried, const double* s, const double* d, const double* alarms,
           double* rows, double* errors, double* w) {{
  const double* arg[{arg}]; double* res[{res}]; double status[2]; long k;
  casadi_int* iw = (casadi_int*) (w + {w});
  double* after = w + {w} + {iw};
  int mem;
  cycle_incref();
  mem = cycle_checkout();
  for (k = 0; k < count; ++k) {{
    arg[0] = carried; arg[1] = s; arg[2] = d + k * {d}; arg[3] = alarms;
    res[0] = after; res[1] = rows + k * {row}; res[2] = status;
    if (cycle(arg, res, iw, w, mem) || status[0] != 0 || status[1] > 1) break;
    memcpy(carried, after, {carried} * sizeof(double));
    errors[k] = status[1];
  }}
  cycle_release(mem);
  cycle_decref();
  return k;
}}
"""


def compiler() -> str | None:
    """The C compiler to use: ``CC``, else the first usual one on the path."""
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    return next(filter(None, map(shutil.which, names)), None) if os.name == "posix" else None


def cache_folder() -> Path:
    """Where compiled loops are kept: ``FTCOPT_CACHE``, else the user's cache folder."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("FTCOPT_CACHE") or Path(home) / "ftcopt")


class Native:
    """The interpreted ``function``, and its compiled form once the work would repay that."""

    def __init__(self, function: ca.Function) -> None:
        self.function, self.spent = function, 0.0
        self.mode = os.environ.get("FTCOPT_COMPILE", "auto")
        if self.mode not in MODES:
            raise unknown("mode", self.mode, MODES, "FTCOPT_COMPILE")
        self.settled, self.compiled = self.mode == "never", False
        self._looked = False
        self._work = np.zeros(function.sz_w() + function.sz_iw() + function.nnz_in(0))

    @functools.cached_property
    def _source(self) -> str:
        f = self.function
        generator = ca.CodeGenerator("loop.c", {"verbose": False})
        generator.add(f)
        # Generated code ignores error_on_fail; the caller of a QP judges the point it returns.
        code = generator.dump().replace("if (!d_qp.success) {", "if (0) {")
        # The library's fmin and fmax are calls, and a loop is full of them.
        for name, sign in (("fmin", "<"), ("fmax", ">")):
            code = code.replace(f"return {name}(x, y);", f"return x {sign} y || y != y ? x : y;")
        code = re.sub(r"(?m)^(casadi_real casadi_(sq|f?min|f?max|fabs|sign)\()", r"static \1", code)
        sizes = {"carried": f.nnz_in(0), "d": f.nnz_in(2), "row": f.nnz_out(1)}
        work = {"arg": f.sz_arg(), "res": f.sz_res(), "iw": f.sz_iw(), "w": f.sz_w()}
        return code + _DRIVER.format(**sizes, **work)

    def march(self, count: int, *arrays: Array) -> int:
        """Run compiled on (carried, s, data, alarms, rows, errors); returns the samples done."""
        return self._march(count, *(array.ctypes.data for array in (*arrays, self._work)))

    def consider(self, ahead: float) -> None:
        """Decide whether to compile, with ``ahead`` seconds of interpreted work in sight."""
        work = float("inf") if self.mode == "always" else self.spent + ahead
        if self.settled or work < WORTH_A_LOOK:
            return
        try:
            repays = work > 0.15 + 4e-6 * len(self._source)
            if self._looked and not repays:
                return
            self._looked = True
            key = "\n".join(
                [self._source, *FLAGS, platform.platform(), ca.__file__, ca.__version__]
            )
            library = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.so"
            if not library.exists():
                if not repays:
                    return
                _build(self._source, library)
            folder = library.parent.stat()
            if folder.st_uid != os.getuid() or folder.st_mode & 0o022:
                raise PermissionError(f"others may write to {library.parent}")
            self._march = ctypes.CDLL(str(library)).march
            self._march.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 7]
            self._march.restype = ctypes.c_long
            self.compiled = True
        except (OSError, RuntimeError, AttributeError, subprocess.SubprocessError) as error:
            log.debug("the loop is not compiled: %s", error)
        self.settled = True


def _build(source: str, library: Path) -> None:
    if (program := compiler()) is None:
        raise FileNotFoundError("there is no C compiler")
    library.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    home = Path(ca.__file__).parent
    links = [f"-I{home / 'include'}", f"-L{home}", f"-Wl,-rpath,{home}", "-ldaqp"]
    with tempfile.TemporaryDirectory(dir=library.parent) as work:
        (Path(work) / "loop.c").write_text(source)
        command = [program, *FLAGS, "loop.c", "-o", "loop.so", "-lm"]
        command += links if "daqp" in source else []
        subprocess.run(command, cwd=work, check=True, capture_output=True, timeout=600)
        with (Path(work) / "loop.so").open("rb") as built:
            os.fsync(built.fileno())
        os.replace(Path(work) / "loop.so", library)
    kept = sorted(library.parent.glob("?" * 32 + ".so"), key=lambda path: path.stat().st_mtime)
    for old in kept[:-KEPT_LIBRARIES]:
        old.unlink(missing_ok=True)
