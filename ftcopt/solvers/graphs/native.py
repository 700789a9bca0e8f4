"""Compiles CasADi functions to C where a compiler is there. The results stay the same."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import unknown
from ftcopt.interrupts import raise_if_interrupted
from ftcopt.solvers.graphs.generated import streamlined
from ftcopt.solvers.graphs.kernel import Kernel

log = logging.getLogger(__name__)

# Without contraction to fused multiply-adds, C rounds exactly as CasADi's own evaluator does.
FLAGS = ("-fno-fast-math", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared")
MODES = ("auto", "always", "never")
# Looking in the cache needs the source, so it waits for work of this share of the time to compile.
WORTH_A_LOOK = 0.1
# A build folder of this age, in seconds, was left by a process that was killed.
ABANDONED = 86_400
KEPT_LIBRARIES = 200
# Above this many bytes of source, -O2 takes far longer than -O1 and gains little.
LARGE = 100_000
# Seconds to start the compiler, and for each of CasADi's instructions.
START_UP, PER_INSTRUCTION = 0.15, 3.5e-4
# Work that is only expected, and not yet done, counts for this share: it may end early, and the
# compiled code takes time too.
TRUST = 0.6

_CALL = """
static int call_{name}(const double** arg, double** res, double* w) {{
  int mem = {name}_checkout();
  int failed = {name}(arg, res, (casadi_int*) (w + WORK), w, mem);
  {name}_release(mem);
  return failed;
}}
int run_{name}(const double** given, double** results, double* w) {{
  const double* arg[ARGS]; double* res[RESULTS];
  memcpy(arg, given, {given} * sizeof(double*));
  memcpy(res, results, {results} * sizeof(double*));
  return call_{name}(arg, res, w);
}}
"""


class CompileError(RuntimeError):
    """The compiler gave no library that can be loaded."""


def _chosen() -> list[str]:
    """The words of ``CC``: a program, whose path may hold spaces, or one with its options."""
    given = os.environ.get("CC", "").strip()
    try:
        return [given] if shutil.which(given) else shlex.split(given)
    except ValueError:
        return [given]


def compiler() -> list[str] | None:
    """The command of the C compiler to use: ``CC``, else the first usual one on the path."""
    words = _chosen()
    found = next(filter(None, map(shutil.which, words[:1] or ["cc", "gcc", "clang"])), None)
    return [os.path.abspath(found), *words[1:]] if found and os.name == "posix" else None


def cache_folder() -> Path:
    """Where compiled loops are kept: ``FTCOPT_CACHE``, else the user's cache folder."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("FTCOPT_CACHE") or Path(home) / "ftcopt")


def pointers(arrays: Sequence[Array]) -> ctypes.Array[ctypes.c_void_p]:
    """A C array of the addresses of ``arrays``, which the caller keeps alive."""
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))


class Native:
    """``functions`` and the C code ``driver``, compiled once the work would repay that.

    The driver calls a function as ``call_NAME(arg, res, w)``, with ``ARGS`` and ``RESULTS``
    pointers and the work space ``work``. It may use the names in ``constants``. The owner adds the
    CPU time that it interprets to ``spent``, and what of that will not be repeated to ``once``.
    """

    def __init__(
        self, functions: Sequence[ca.Function], driver: str = "", **constants: int
    ) -> None:
        self.functions, self.driver, self.spent = functions, driver, 0.0
        self.once = 0.0
        self.mode = os.environ.get("FTCOPT_COMPILE", "auto")
        if self.mode not in MODES:
            raise unknown("mode", self.mode, MODES, "FTCOPT_COMPILE")
        self.settled, self._looked = self.mode == "never", False
        self.library: ctypes.CDLL | None = None
        sizes = np.max([(f.sz_arg(), f.sz_res(), f.sz_w(), f.sz_iw()) for f in functions], axis=0)
        self._constants = constants | {"ARGS": sizes[0], "RESULTS": sizes[1], "WORK": sizes[2]}
        self._work = np.zeros(sizes[2] + sizes[3] + 1)
        self.work = ctypes.c_void_p(self._work.ctypes.data)

    @functools.cached_property
    def _cost(self) -> float:
        """The time that compiling is expected to take."""
        called = {hash(g): g for f in self.functions for g in (f, *f.find_functions(-1))}
        graphs = [g for g in called.values() if g.class_name() in ("SXFunction", "MXFunction")]
        return START_UP + PER_INSTRUCTION * sum(g.n_instructions() for g in graphs)

    @functools.cached_property
    def _source(self) -> str:
        generator = ca.CodeGenerator("loop.c", {"verbose": False})
        for function in self.functions:
            generator.add(function)
        lines = [streamlined(generator.dump())]
        lines += [f"#define {name} {value}" for name, value in self._constants.items()]
        names = [function.name() for function in self.functions]
        lines += [
            _CALL.format(name=f.name(), given=f.n_in(), results=f.n_out()) for f in self.functions
        ]
        lines += ["void prepare(void) {", *(f"  {name}_incref();" for name in names), "}"]
        return "\n".join([*lines, self.driver])

    def consider(self, ahead: float = 0.0, repeated: bool = True) -> None:
        """Decide whether to compile, with ``ahead`` seconds of interpreted work in sight.

        Work that is done suggests as much to come only where runs are ``repeated``, as in a
        campaign. Elsewhere it counts for a tenth, which bounds what compiling in vain can cost.
        """
        if self.settled:
            return
        again = self.spent - self.once if repeated else 0.0
        work = again + 0.1 * (self.spent - again) + TRUST * ahead
        repays = self.mode == "always" or work > self._cost
        if not repays and (self._looked or self.spent + ahead < WORTH_A_LOOK * self._cost):
            return
        try:
            self._looked = True
            tools = [*_chosen()[1:], *FLAGS, platform.platform(), ca.__file__, ca.__version__]
            stem = cache_folder() / _digest("\n".join([self._source, *tools]).encode())
            if (path := _cached(stem)) is None:
                if not repays:
                    return
                path = _build(self._source, stem)
            self.library = _load(path)
        except CompileError as error:
            raise_if_interrupted()
            _report(str(error))
        except (OSError, RuntimeError, AttributeError) as error:
            raise_if_interrupted()
            log.debug("the loop is not compiled: %s", error)
        self.settled = True


class NativeKernel(Kernel):
    """A kernel of one of the functions of ``native``, which runs compiled once they are.

    A ``host`` has the function too, among others, and its library serves if it comes first.
    """

    def __init__(
        self, function: ca.Function, arguments: Sequence[Array | None], native: Native
    ) -> None:
        super().__init__(function, arguments)
        self.native, self._entry = native, f"run_{function.name()}"
        self._pointers, self.host = (pointers(self.arguments), pointers(self.results)), native

    def __call__(self) -> list[Array]:
        native = self.host if self.host.library else self.native
        if not native.library or getattr(native.library, self._entry)(*self._pointers, native.work):
            began = time.process_time()
            super().__call__()
            native.spent += time.process_time() - began
        return self.results


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _named(stem: Path, library: Path) -> Path:
    """A library's name is the digest of its source, ``stem``, and then that of its own bytes."""
    return stem.with_name(f"{stem.name}-{_digest(library.read_bytes())}.so")


def _cached(stem: Path) -> Path | None:
    """The library for a source, if there is one that is whole. Damaged ones are removed."""
    for path in stem.parent.glob(f"{stem.name}-*.so"):
        with contextlib.suppress(OSError):
            if path == _named(stem, path):
                return path
            path.unlink()
    return None


def _load(path: Path) -> ctypes.CDLL:
    folder = path.parent.stat()
    if folder.st_uid != os.getuid() or folder.st_mode & 0o022:
        raise PermissionError(f"others may write to {path.parent}")
    try:
        library = ctypes.CDLL(str(path))
        library.prepare()
    except (OSError, AttributeError) as error:
        path.unlink(missing_ok=True)
        raise CompileError(f"its library cannot be loaded: {error}") from None
    return library


@functools.cache
def _report(cause: str) -> None:
    """Say each cause once."""
    log.warning("The loop is not compiled, so it runs slower, with the same results: %s", cause)


def _compile(command: list[str], folder: str) -> None:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=600)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompileError(str(error)) from None
    if done.returncode or not Path(folder, "loop.so").exists():
        said = " ".join((done.stderr + done.stdout).decode(errors="replace").split())[:600]
        raise CompileError(f"{command[0]} ended with status {done.returncode}. {said}".strip())


def _build(source: str, stem: Path) -> Path:
    if (program := compiler()) is None:
        if _chosen() and os.name == "posix":
            raise CompileError(f"CC names {_chosen()[0]!r}, which is no program")
        raise FileNotFoundError("there is no C compiler")
    stem.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    home, level = Path(ca.__file__).parent, "-O1" if len(source) > LARGE else "-O2"
    links = [f"-I{home / 'include'}", f"-L{home}", f"-Wl,-rpath,{home}", "-ldaqp"]
    with tempfile.TemporaryDirectory(prefix="ftcopt-build-", dir=stem.parent) as work:
        (Path(work) / "loop.c").write_text(source)
        command = [*program, level, *FLAGS, "loop.c", "-o", "loop.so", "-lm"]
        _compile(command + (links if "daqp" in source else []), work)
        library = _named(stem, built := Path(work) / "loop.so")
        with built.open("rb") as file:
            os.fsync(file.fileno())
        os.replace(built, library)
    kept = sorted(library.parent.glob("[0-9a-f]" * 32 + "*.so"), key=os.path.getmtime)
    for old in kept[:-KEPT_LIBRARIES]:
        old.unlink(missing_ok=True)
    for old in library.parent.glob("ftcopt-build-*"):
        with contextlib.suppress(OSError):
            if time.time() - old.stat().st_mtime > ABANDONED:
                shutil.rmtree(old)
    return library
