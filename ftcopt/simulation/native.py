"""Compiles a CasADi function to C where a compiler is there. The results stay the same."""

from __future__ import annotations

import functools
import hashlib
import logging
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import casadi as ca

from ftcopt.errors import unknown

log = logging.getLogger(__name__)

# Without contraction to fused multiply-adds, C rounds exactly as CasADi's own evaluator does.
FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared")
MODES = ("auto", "always", "never")
# Interpreted time below which not even the cache is looked at, in seconds.
WORTH_A_LOOK = 0.02
KEPT_LIBRARIES = 200


def compiler() -> str | None:
    """The C compiler to use: ``CC``, else the first usual one on the path."""
    names = [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]
    return next(filter(None, map(shutil.which, names)), None) if os.name == "posix" else None


def cache_folder() -> Path:
    """Where compiled loops are kept: ``FTCOPT_CACHE``, else the user's cache folder."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("FTCOPT_CACHE") or Path(home) / "ftcopt")


class Native:
    """Swaps ``function`` for compiled code once the work done or in sight would repay that."""

    def __init__(self, function: ca.Function) -> None:
        self.function, self.spent = function, 0.0
        self.mode = os.environ.get("FTCOPT_COMPILE", "auto")
        if self.mode not in MODES:
            raise unknown("mode", self.mode, MODES, "FTCOPT_COMPILE")
        self.settled = self.mode == "never"
        self._looked = False

    @functools.cached_property
    def _source(self) -> str:
        generator = ca.CodeGenerator("loop.c", {"verbose": False})
        generator.add(self.function)
        # Generated code ignores error_on_fail; the caller of a QP judges the point it returns.
        return generator.dump().replace("if (!d_qp.success) {", "if (0) {")

    def consider(self, ahead: float) -> bool:
        """Decide, with ``ahead`` seconds of interpreted work in sight. True if it swapped."""
        work = float("inf") if self.mode == "always" else self.spent + ahead
        if self.settled or work < WORTH_A_LOOK:
            return False
        try:
            repays = work > 0.15 + 4e-6 * len(self._source)
            if self._looked and not repays:
                return False
            self._looked = True
            key = "\n".join(
                [self._source, *FLAGS, platform.platform(), ca.__file__, ca.__version__]
            )
            library = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.so"
            if not library.exists():
                if not repays:
                    return False
                _build(self._source, library)
            folder = library.parent.stat()
            if folder.st_uid != os.getuid() or folder.st_mode & 0o022:
                raise PermissionError(f"others may write to {library.parent}")
            self.function = ca.external(self.function.name(), str(library))
        except (OSError, RuntimeError, AttributeError, subprocess.SubprocessError) as error:
            log.debug("the loop is not compiled: %s", error)
            self.settled = True
            return False
        self.settled = True
        return True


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
