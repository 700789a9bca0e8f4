"""Finds the matrix of a control Lyapunov function whose stability region is large."""

from __future__ import annotations

import contextlib

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.bounded.equations import bounded_law
from ftcopt.errors import DesignError
from ftcopt.plant import Plant
from ftcopt.plant.linear import unreachable_poles
from ftcopt.sets.lyapunov.equations import used
from ftcopt.sets.shapes.level import ROUGH, LevelSearch
from ftcopt.sets.shapes.level_shape import Motion, grow, within_reach
from ftcopt.sets.shapes.level_shells import Coordinates, square_root
from ftcopt.solvers.optimise.riccati import solve_lqr
from ftcopt.solvers.record import SolverRecord


def find_shape(
    plant: Plant,
    inputs: list[str],
    x: ca.SX,
    e: ca.SX,
    drift: ca.SX,
    G: ca.SX,
    room: tuple[ca.SX, ca.SX],
    decay: float | None,
    period: float,
) -> tuple[Array, float, list[SolverRecord]]:
    """(P, decay rate, records) for V = e'Pe and x' = drift + G move, with the given room to move.

    States that e leaves out are taken at the operating point.
    """
    point, own = plant.operating_point, used(e, x)
    fixed = ca.SX(point.x)
    fixed[own] = x[own]
    limits = [
        side * (value - bound) / scale
        for value, limit, scale in zip(
            plant.limited(x).elements(), plant.limits, plant.scales.limits, strict=True
        )
        for side, bound in ((-1, limit.min), (1, limit.max))
        if np.isfinite(bound)
    ]
    rows, drift, G, down, up = ca.substitute(
        [ca.vertcat(ca.SX(0, 1), *limits), drift[own], G[own, :], *room], [x], [fixed]
    )
    chart = Coordinates(x[own], e, point.x[own], plant.scales.x[own])
    rows = ca.vertcat(rows, within_reach(chart))
    parts = [ca.jacobian(drift, chart.x), G @ ca.diag((down + up) / 2)]
    A, B = (part.full() for part in ca.Function("slopes", [chart.x], parts)(chart.centre))
    A, B = chart.slope @ A @ np.linalg.inv(chart.slope), chart.slope @ B
    fixed_poles = unreachable_poles(A, B)
    slowest = -float(fixed_poles.real.max(initial=-np.inf))
    if slowest < 1e-9 / plant.scales.time:
        raise DesignError(
            f"a pole with real part {-slowest:.4g} is not stable and cannot be moved by "
            f"{', '.join(inputs)}; give the controller another input"
        )
    pace = min(1 / plant.scales.slowest, slowest)
    decay = pace if decay is None else decay

    P, size, time = ca.SX.sym("P", len(A), len(A)), len(A), plant.scales.time
    pull = 2 * (P @ chart.z).T @ chart.jacobian
    law = bounded_law(pull @ drift, pull @ G, down, up, decay * ca.bilin(P, chart.z, chart.z))
    search = LevelSearch(chart, law.excess, rows, singular=law.ridges, parameters=P)
    starts, records = [], []
    for effort in (1.0, 1e2, 1e6):
        with contextlib.suppress(DesignError):
            shifted = (A + 0.6 * decay * np.eye(size)) * time
            weights = np.eye(size), effort * np.eye(len(inputs))
            _, start, record = solve_lqr(shifted, B * time, *weights, discrete=False)
            starts.append(start)
            records.append(record)
    motion = Motion(drift, rows, max(pace, decay), decay, G, down, up)
    shapes, more = grow(chart, motion, starts, lambda P: search.largest(P, P, tolerance=ROUGH))
    if not shapes:
        raise DesignError(
            f"no V was found that {', '.join(inputs)} can make fall at the rate {decay:.3g} within "
            "the limits; lower decay_rate, or move the operating point off an input's limit"
        )
    # The size of P is the gain: most of the room is used at the region's edge, if samples allow.
    reach = float(np.linalg.norm(square_root(shapes[0]) @ B, 2)) or 1 / time
    fastest = 0.2 / period if period else 1 / plant.sample_time
    return shapes[0] * min(1 / reach, fastest / reach**2), decay, records + more
