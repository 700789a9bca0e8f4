"""The feasible-directions active-set method for small convex QPs (Rosen's gradient projection)."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.qp import TOLERANCE
from ftcopt.solvers.record import SolverRecord

NAME = "feasible directions"
ITERATIONS = 1000
# A direction this short, against the terms of the gradient, counts as zero.
_STILL = 1e-11


@dataclass(frozen=True)
class Descent:
    """``x`` is a solution only if ``record.status`` is "optimal".

    ``multipliers`` has an entry W for each row, with H x + E = A'W, so none is positive.
    """

    x: Array
    multipliers: Array
    record: SolverRecord


def feasible_directions(
    H: Any, E: Any, A: Any, b: Any, start: Any, *, iterations: int = ITERATIONS, purpose: str = "QP"
) -> Descent:
    """Minimise x'Hx / 2 + E'x subject to A x <= b, from the feasible point ``start``.

    It steps along the gradient projected on the active rows A1, S = -(g - A1'W) with
    W = (A1 A1')^-1 A1 g, to the least cost or the first row in the way. Where S = 0 it releases the
    row with the largest W, until none is positive. As steepest descent it needs iterations in
    proportion to the condition number of H, so scale first.

    The status follows from the returned point: "infeasible" if that breaks a row, as it does when
    ``start`` did, "limit" if the iterations ran out, and "failed" if anything is not finite.
    """
    began = time.perf_counter()
    H, E, b, x = (np.array(value, dtype=float) for value in (H, E, b, start))
    A = np.reshape(A, (len(b), len(x))).astype(float)
    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1.0
    with np.errstate(all="ignore"):
        A, b = A / lengths[:, None], b / lengths
        W, count = np.zeros(len(b)), 0
        sound = np.isfinite(H.sum() + E.sum() + A.sum() + x.sum()) and not np.isnan(b).any()
        if sound and (A @ x - b).max(initial=0.0) <= TOLERANCE:
            x, W, count = _descend(H, E, A, b, x, iterations)
        size, room = 1 + np.abs([H @ x, E]).max(), b - A @ x
        broken = (-room).max(initial=0.0)
        slack = np.maximum(W / size, np.minimum(-W / size, room)).max(initial=0.0)
        residual = float(np.max([broken, slack, np.abs(H @ x + E - A.T @ W).max() / size]))
    if not (sound and np.isfinite(residual)):
        status, residual = "failed", np.inf
    elif broken > TOLERANCE:
        status = "infeasible"
    elif residual > TOLERANCE:
        status = "limit" if count == iterations else "inaccurate"
    else:
        status = "optimal"
    seconds = time.perf_counter() - began
    record = SolverRecord(purpose, "QP", NAME, status, len(x), len(b), count, seconds, residual)
    return Descent(x, W / lengths, record)


def _descend(
    H: Array, E: Array, A: Array, b: Array, x: Array, most: int
) -> tuple[Array, Array, int]:
    # A row joins only when it blocks a direction along the others, so they stay independent.
    active: list[int] = []
    for count in range(most + 1):
        curved = H @ x
        g, W = curved + E, np.zeros(len(b))
        S, still = -g, _STILL * max(np.abs(curved).max(), np.abs(E).max())
        if active:
            basis, triangle = np.linalg.qr(A[active].T)
            W[active] = np.linalg.solve(triangle, basis.T @ g)
            # Twice, since one projection leaves rounding errors of the size of g across the rows.
            for _ in range(2):
                S = S - basis @ (basis.T @ S)
        length = np.abs(S).max()
        if count == most or not np.isfinite(length):
            break
        if length <= still:
            if W.max(initial=0.0) <= still:
                break
            active.remove(int(W.argmax()))
            continue
        S = S / length
        bend, towards = S @ H @ S, A @ S
        step = length * (S @ S) / bend if bend > 0 else np.inf
        reach = np.where(towards > 1e-12, np.maximum(b - A @ x, 0) / towards, np.inf)
        reach[active] = np.inf
        if reach.min(initial=np.inf) < step:
            active.append(int(reach.argmin()))
            step = reach.min()
        x = x + step * S
    return x, W, count
