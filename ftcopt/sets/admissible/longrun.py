"""What the long run of each mode says about an admissible set.

The recursion reaches these conclusions only in the limit, or after very many short steps.
"""

from __future__ import annotations

import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.admissible.mode import Mode
from ftcopt.sets.shapes.frame import Frame, chord_scale, slack_noise
from ftcopt.solvers.optimise.lp import LinearProgram

# Eigenvalues this close to the unit circle count as on it. A repeated one is computed far less
# accurately than a simple one.
MARGINAL = 1e-6


def spectral_radius(mode: Mode) -> float:
    """The largest magnitude of an eigenvalue."""
    return mode._radius


def resting_mode(mode: Mode) -> Mode | None:
    """A mode that jumps to where a stable one settles when its disturbances stay constant.

    Every closed invariant set that is not empty holds all such points.
    """
    if spectral_radius(mode) >= 1 - MARGINAL:
        return None
    offset = mode.offset
    if mode.disturbance is not None:
        offset = offset + mode.disturbance.frame.origin
    rest = np.linalg.solve(np.eye(len(offset)) - mode.A, np.column_stack([offset, mode.generators]))
    return Mode(np.zeros_like(mode.A), rest[:, 0], rest[:, 1:])


def working_frame(modes: list[Mode], A: Array, b: Array, frame: Frame) -> Frame:
    """Fit ``frame``, that of the constraints, to the admissible set.

    The constraints may leave a variable free, or nearly so, that the dynamics confine.
    """
    origin = frame.origin
    for mode in modes:
        if (rest := resting_mode(mode.in_frame(frame))) is not None:
            point = frame.points(rest.offset)
            if rest.offset.any():
                # One step of refinement, since the frame's origin may be far from this point.
                again = resting_mode(mode.in_frame(Frame(point, frame.scale))) or rest
                origin = point + frame.scale * again.offset
            break
    slack = b - A @ origin
    typical = np.abs(A) @ frame.scale
    clear = slack > 1e3 * slack_noise(A, b, origin) + 1e-13 * typical
    slack = np.where(clear, slack, typical)
    rows = [A]
    for mode in modes:
        power, radius = mode.A, spectral_radius(mode)
        if radius > 1 + MARGINAL:
            power = power / radius
        ahead = A
        for _ in range(len(origin)):
            ahead = ahead @ power
            rows.append(ahead)
        # Powers far ahead show a slow transient, until all has faded.
        for _ in range(20 if radius < 1 - MARGINAL else 0):
            if not (power := power @ power).any():
                break
            rows.append(A @ power)
    scale = chord_scale(np.vstack(rows), np.tile(slack, len(rows)), frame.scale)
    # A coupling that is only rounding error must not size a free variable.
    return Frame(origin, np.where(scale > 1e14 * frame.scale, frame.scale, scale))


def drifts_out(mode: Mode, program: LinearProgram, noise: float) -> bool:
    """Whether the mode integrates its forcing along a direction in which the set is bounded."""
    directions, values, _ = np.linalg.svd(mode.A - np.eye(len(mode.A)))
    kept = directions.T[values <= 1e-14 * min(1.0, values[0])]
    rows = np.vstack([kept, -kept])
    forced = rows[mode.reach(rows) > 10 * noise]
    return any(program.maximise(row).status != "unbounded" for row in forced)


def unstable_limits(mode: Mode, program: LinearProgram) -> tuple[Array, Array, bool]:
    """Rows W x <= z that stop the unstable part of the state from growing out of the set.

    If the set bounds that whole part, it must stay at rest. Then the last result is true, and the
    rows, which are orthonormal, hold with equality.
    """
    size = len(mode.A)
    if spectral_radius(mode) <= 1 + MARGINAL:
        return np.empty((0, size)), np.empty(0), False
    from scipy.linalg import schur

    def bounded(row: Array) -> bool:
        return program.maximise(row).status != "unbounded"

    values, vectors = np.linalg.eig(mode.A.T)
    # Rounding spreads an eigenvalue 1 of multiplicity k by eps^(1/k), around an accurate mean.
    near = np.abs(values - 1) < 1e-3
    split = near.any() and abs(values[near].mean() - 1) < 1e-12
    least = 1 + (1e-3 if split else MARGINAL)
    form, basis, count = schur(mode.A.T, sort=lambda real, imag: np.hypot(real, imag) > least)
    W = basis.T[:count]
    if count and all(bounded(row) for row in np.vstack([W, -W])):
        forcing = mode.worst_push(W[:1])[0]
        return W, np.linalg.solve(np.eye(count) - form[:count, :count].T, W @ forcing), True
    rows, bounds = [], []
    for value, vector in zip(values, vectors.T, strict=True):
        if value.imag == 0 and value.real > least:
            for row in filter(bounded, (vector.real, -vector.real)):
                rows.append(row)
                bounds.append(mode.reach(row[None])[0] / (1 - value.real))
    return np.reshape(rows, (-1, size)), np.array(bounds), False
