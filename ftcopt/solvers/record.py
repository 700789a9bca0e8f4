"""What every optimisation leaves behind."""

from __future__ import annotations

from dataclasses import dataclass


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
