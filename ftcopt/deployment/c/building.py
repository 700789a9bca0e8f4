"""Compiles exported sources with this machine's compiler, and runs their self-test."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from ftcopt.errors import InputError
from ftcopt.solvers.graphs.native import LARGE, compiler

PATIENCE = 1800


class Workshop:
    """A temporary folder with the ``sources``, in which ``main`` is compiled once for all uses.

    Optimising takes several times as long, so it is for code that is to be ``kept``.
    """

    def __init__(self, sources: Mapping[str, str], main: str, kept: bool) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="ftcopt-export-")
        self.path = Path(self._folder.name)
        for name, text in sources.items():
            (self.path / name).write_text(text, encoding="ascii")
        self._level = "-O1" if kept and len(sources[main]) < 10 * LARGE else "-O0"
        self._main = main

    def __enter__(self) -> Workshop:
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def _run(self, command: Sequence[str]) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                command,
                cwd=self.path,
                capture_output=True,
                timeout=PATIENCE,
                text=True,
                errors="replace",
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{command[0]} did not end within {PATIENCE} s") from None

    def _compile(self, *arguments: str) -> None:
        flags = ["-std=c99", self._level, "-fPIC", "-fvisibility=hidden", "-fno-math-errno"]
        done = self._run([*(compiler() or ()), *flags, *arguments])
        if done.returncode:
            said = " ".join((done.stderr + done.stdout).split())[:600]
            raise InputError(f"the C compiler failed: {said}; set CC to another one")

    def linked(self, source: str, *flags: str) -> Path:
        """The program or library that ``source`` makes with the main file."""
        if not (self.path / "main.o").exists():
            self._compile("-c", self._main, "-o", "main.o")
        self._compile(source, "main.o", *flags, "-o", made := f"{source}.out", "-lm")
        return self.path / made

    def self_test(self, source: str) -> tuple[bool, dict[str, str]]:
        """Whether it passes, and the lines that it prints."""
        done = self._run([str(self.linked(source))])
        lines = (line.partition(": ") for line in done.stdout.splitlines())
        return not done.returncode, {key: value for key, _, value in lines}
