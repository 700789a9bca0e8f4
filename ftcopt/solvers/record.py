"""What every optimisation leaves behind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class SolverRecord:
    """One solve, or a batch of ``solves`` like ones with summed effort and the worst residual.

    ``residual`` is computed from the returned point, never taken from the solver. ``status`` is
    ``optimal``, ``inaccurate``, ``infeasible``, ``unbounded``, ``limit`` or ``failed``; a
    proof uses ``proved``, ``refuted`` or ``undecided``.
    """

    purpose: str
    problem: str
    solver: str
    status: str
    variables: int
    constraints: int
    iterations: int
    seconds: float
    residual: float | None
    solves: int = 1


Recorder = Callable[[SolverRecord], None]
"""Keeps the record of each solve, so that none is lost if the design fails later."""


def summed(batch: Sequence[SolverRecord], **changes: Any) -> SolverRecord:
    """One record for a batch of solves, named as the first but for ``changes``."""
    totals: dict[str, Any] = {
        "variables": max(one.variables for one in batch),
        "constraints": max(one.constraints for one in batch),
        "iterations": sum(one.iterations for one in batch),
        "seconds": sum(one.seconds for one in batch),
        "residual": max((one.residual for one in batch if one.residual is not None), default=None),
        "solves": sum(one.solves for one in batch),
    }
    return replace(batch[0], **totals | changes)
