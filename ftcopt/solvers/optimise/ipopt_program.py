"""Finds an ``ipopt`` program that works: IDAES's, then one on PATH."""

from __future__ import annotations

import functools
import logging
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

BUNDLED = "IPOPT (CasADi, from Pyomo's NL file)"
# Otherwise the program obeys any ipopt.opt in the working folder.
NO_OPTION_FILE = {"option_file_name": os.devnull}
PROBE_SECONDS = 20
# The least of (x - 1)^2, in AMPL's NL format.
_PROBE = (
    "g3 1 1 0\n 1 0 1 0 0\n 0 1\n 0 0\n 0 1 0\n 0 0 0 1\n 0 0 0 0 0\n 0 1\n 0 0\n 0 0 0 0 0\n"
    "O0 0\no5\no0\nv0\nn-1\nn2\nx1\n0 0\nr\nb\n3\nk0\nG0 1\n0 0\n"
)


def find_ipopt() -> tuple[str, str | None]:
    """The name of the IPOPT to use, and its program; None stands for the one inside CasADi."""
    working = ((name, program) for name, program, fault in _programs() if fault is None)
    return next(working, (BUNDLED, None))


def ipopt_faults() -> list[str]:
    """A sentence for each program that :func:`find_ipopt` passes over."""
    faults = []
    for _, _, fault in _programs():
        if fault is None:
            break
        faults.append(fault)
    return faults


def _programs() -> Iterator[tuple[str, str, str | None]]:
    """(name, path, what is wrong with it) for each program, the preferred one first."""
    homes = filter(None, (os.environ.get("IDAES_DATA"), os.path.expanduser("~/.idaes")))
    places = [("IDAES", os.path.join(home, "bin")) for home in homes]
    for name, place in (*places, ("PATH", None)):
        if found := shutil.which("ipopt", path=place):
            program = os.path.abspath(found)
            yield f"IPOPT ({name})", program, _fault(program, os.stat(program).st_mtime_ns)


@functools.cache
def _fault(program: str, changed: int) -> str | None:
    """What is wrong with a program. It is probed again only once it has ``changed``."""
    if (cause := _probe(program)) is None:
        return None
    sentence = f"The program {program} does not work, so another IPOPT is used: {cause}"
    log.warning("%s", sentence)
    return sentence


def _probe(program: str) -> str | None:
    """Why the program cannot solve the smallest of problems, or None if it can."""
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "probe.nl"), Path(folder, "probe.sol")
        problem.write_text(_PROBE)
        command = [program, str(problem), "-AMPL"]
        try:
            done = subprocess.run(
                command, input=b"", cwd=folder, capture_output=True, timeout=PROBE_SECONDS
            )
        except subprocess.TimeoutExpired:
            return f"it gave no answer within {PROBE_SECONDS} s."
        except OSError as error:
            return f"it cannot start ({error.strerror})."
        # An answer ends with the code of its outcome, which is 0 for a solution.
        if not done.returncode and answer.exists() and b"objno 0 0" in answer.read_bytes():
            return None
    said = " ".join((done.stderr or done.stdout).decode(errors="replace").split())[-400:]
    return (
        f"on a test problem it ended with status {done.returncode} and no solution. {said}".strip()
    )
