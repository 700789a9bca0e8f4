"""The search for a matrix P whose level set is large.

Each round samples the flow in and round the present set and grows the ellipsoid until it would take
in samples at which V rises or a limit is broken. That is a guide only: every P is judged by the
level that the full search finds for it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.shapes.level import Level
from ftcopt.sets.shapes.level_shells import Batch, Coordinates, directions, square_root
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.optimise.descent import descend
from ftcopt.solvers.record import SolverRecord

# Beyond this many scales from the centre, more room in a state earns nothing.
USEFUL_REACH = 10.0
ROUNDS = 8
_RADII = np.array([0.05, 0.3, 0.55, 0.75, 0.9, 1.05, 1.2, 1.5, 2.2])
# A failure that the samples missed is added to them, with its neighbours along the same ray.
_NEIGHBOURS = np.array([0.85, 1.0, 1.1, 1.25])


@dataclass(frozen=True)
class Motion:
    """x' = drift + G move, with -down <= move <= up, where V must fall at the rate ``decay``.

    A closed loop has no G. ``pace`` is a rate of fall that counts as brisk. ``disturbed`` has a
    column for each disturbed flow, under which V must fall near the edge of the set.
    """

    drift: ca.SX
    limits: ca.SX
    pace: float
    decay: float = 0.0
    G: ca.SX | None = None
    down: ca.SX | None = None
    up: ca.SX | None = None
    disturbed: ca.SX | None = None


def within_reach(chart: Coordinates) -> ca.SX:
    """Rows that are negative within the useful reach."""
    away = (chart.x - chart.centre) / chart.scale
    return ca.vertcat(away, -away) - USEFUL_REACH


def grow(
    chart: Coordinates,
    motion: Motion,
    starts: Sequence[Array],
    level_of: Callable[[Array], Level],
) -> tuple[list[Array], list[SolverRecord]]:
    """The matrices tried that have a set, scaled to level 1 and largest first, and the records."""
    tried: list[Array] = []
    records: list[SolverRecord] = []

    def judge(P: Array) -> Level:
        found = level_of(P)
        records.append(found.record)
        if found.level > 0:
            tried.append(P / found.level)
            tried.sort(key=lambda matrix: np.linalg.slogdet(matrix)[1])
        return found

    for P in starts:
        judge(P)
    if not tried or chart.x.numel() == 1:
        return tried, records
    sample = _sampler(chart, motion)
    failures, stalled = np.zeros((0, chart.x.numel())), 0
    for attempt in range(ROUNDS):
        best = tried[0]
        P, record = _grown(chart, motion, sample, best, failures, attempt)
        records.append(record)
        found = judge(P)
        if found.point is not None:
            ray = chart.centre + _NEIGHBOURS[:, None] * (found.point - chart.centre)
            failures = np.vstack([failures, ray])
        if found.level < 0.8:
            judge((P + best) / 2)
        gain = np.linalg.slogdet(best)[1] - np.linalg.slogdet(tried[0])[1]
        stalled = stalled + 1 if gain < 0.03 * len(P) else 0
        if stalled == (2 if found.level > 0.8 else 3):
            break
    return tried, records


def robust_shapes(
    chart: Coordinates, motion: Motion, P: Array
) -> tuple[list[Array], list[SolverRecord]]:
    """Further matrices to try, reshaped from ``P`` for the ``disturbed`` flows of a closed loop."""
    sample, shapes, records = _sampler(chart, motion), [P], []
    for attempt in range(4):
        P, record = _grown(chart, motion, sample, P, np.zeros((0, len(P))), attempt)
        shapes.append(P)
        records.append(record)
    return shapes[2:], records


def _sampler(chart: Coordinates, motion: Motion) -> Batch:
    fields = [motion.drift] if motion.disturbed is None else [motion.drift, motion.disturbed]
    if motion.G is not None:
        fields += [motion.G @ ca.diag(motion.up), motion.G @ ca.diag(motion.down)]
    return Batch([chart.x], [chart.jacobian @ ca.horzcat(*fields), ca.vertcat(-1, motion.limits)])


def _walls(chart: Coordinates, limits: ca.SX) -> Array:
    """The limits that are planes a'z = 1, a row each. Samples would let a set bulge through."""
    flat = [row for row in limits.elements() if chart.linear and ca.is_linear(row, chart.x)]
    rows = column(*flat)
    value, slope = Batch([chart.x], [rows, ca.jacobian(rows, chart.x)])(chart.centre[None])
    return slope[0] @ np.linalg.inv(chart.slope) / -value[0]


def _grown(
    chart: Coordinates, motion: Motion, sample: Batch, P: Array, failures: Array, seed: int
) -> tuple[Array, SolverRecord]:
    """One round, in coordinates in which the present set is the unit ball."""
    size, root = len(P), square_root(P)
    rays = directions(size, min(40 * size**2, 400), seed + 1)
    rays = rays * np.random.default_rng(seed).uniform(0.9, 1.1, (len(rays), 1))
    x = chart.shells(rays @ np.linalg.inv(root).T, _RADII).reshape(-1, size)
    z = np.vstack(
        [(_RADII[:, None, None] * rays).reshape(-1, size), chart.values(failures) @ root.T]
    )
    moves, limits = sample(np.vstack([x, failures]))
    barred = ~((limits.max(axis=(1, 2)) < 0) & np.isfinite(moves.sum(axis=(1, 2))))
    barred[len(x) - len(rays) : len(x)] = True
    moves = root @ np.where(barred[:, None, None], 0.0, moves) / motion.pace
    weights = np.append(np.ones(len(x)), np.full(len(failures), 30.0)) * 1e4 / len(x)

    inputs, entries = 0 if motion.G is None else motion.G.shape[1], size * (size + 1) // 2
    unknown = ca.MX.sym("shape", entries + inputs * size)
    upper = ca.MX(ca.Sparsity.upper(size), unknown[:entries])
    R = upper - ca.diag(ca.diag(upper)) + ca.diag(ca.exp(ca.diag(upper)))
    points, velocity = ca.DM(z.T), ca.MX(ca.DM(moves[:, :, 0].T))
    start = np.zeros(unknown.numel())
    if inputs:
        # A saturated linear feedback takes the place of the law: what it can do, the law can.
        asked = ca.reshape(unknown[entries:], inputs, size) @ points
        share = asked / ca.repmat(ca.sqrt(1 + ca.sum1(asked**2)), inputs, 1)
        share = ca.vertcat(ca.fmax(share, 0), ca.fmin(share, 0))
        for i in range(2 * inputs):
            velocity += ca.DM(moves[:, :, 1 + i].T) * ca.repmat(share[i, :], size, 1)
        effect = moves[: len(rays), :, 1:].mean(axis=0)
        effect = effect[:, :inputs] + effect[:, inputs:]
        start[entries:] = (-3 * effect / (np.linalg.norm(effect, axis=0) + 1e-300)).ravel()
    image = R @ points
    value = ca.sum1(image**2)

    def failing(velocity: ca.MX) -> ca.MX:
        rise = 2 * ca.sum1(image * (R @ velocity)) / value + motion.decay / motion.pace
        return ca.log(1 + (ca.fmax(rise + 0.1, 0) / 0.1) ** 2) * ca.DM(1.0 * ~barred).T

    harm = failing(velocity) + ca.DM(1.0 * barred).T
    for i in range(0 if motion.disturbed is None else motion.disturbed.shape[1]):
        harm += 30 * ca.fmax(value - 0.6, 0) ** 2 * failing(ca.DM(moves[:, :, 1 + i].T))
    cost = ca.sum1(ca.diag(upper)) + (ca.fmax(1 - value, 0) ** 2 * harm) @ ca.DM(weights)
    cost += 1e-4 * ca.sumsqr(unknown)
    if (walls := _walls(chart, motion.limits) @ np.linalg.inv(root)).size:
        factor = ca.SX.sym("factor", R.sparsity())
        supports = ca.Function("supports", [factor], [ca.solve(factor.T, ca.SX(walls.T))])
        reach = ca.sum1(supports(R) ** 2)
        cost += 30 * ca.sumsqr(ca.fmax(reach - 1, 0))
    bounds = np.append(np.full(entries, 1.2), np.full(inputs * size, 100.0))
    found, record = descend(unknown, cost, start, bounds, "shape of a level set")
    factor = ca.Function("factor", [unknown], [R])(found).full()
    if not (np.isfinite(factor).all() and np.linalg.cond(factor) < 1e3):
        factor = np.eye(size)
    return (factor @ root).T @ (factor @ root), record
