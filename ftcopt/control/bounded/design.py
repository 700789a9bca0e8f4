"""The control Lyapunov function: as given, or shaped so that its stability region is large."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_weight
from ftcopt.control.bounded.coordinates import ErrorDynamics, error_coordinates, limit_rows
from ftcopt.control.bounded.equations import bounded_law
from ftcopt.control.bounded.settings import BoundedSettings
from ftcopt.errors import DesignError
from ftcopt.plant.linear import unreachable_poles
from ftcopt.sets.proof.uncertain import used
from ftcopt.sets.shapes.level import ROUGH, LevelSearch
from ftcopt.sets.shapes.level_shape import Motion, grow, within_reach
from ftcopt.sets.shapes.level_shells import Coordinates, square_root
from ftcopt.simulation import Context
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.optimise.riccati import solve_lqr


@dataclass(frozen=True)
class BoundedDesign:
    """V = e'Pe, where e holds the ``errors`` over their ``divisors``, falls at ``decay_rate``."""

    inputs: list[str]
    errors: list[str]
    divisors: Array
    P: Array
    decay_rate: float

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> BoundedDesign:
        """The design as it was stored."""
        divisors, P = np.array(stored["divisors"]), np.array(stored["P"])
        return cls(stored["inputs"], stored["errors"], divisors, P, stored["decay_rate"])


def design_lyapunov(settings: BoundedSettings, context: Context) -> BoundedDesign:
    """V, with the given P or an optimised one."""
    plant, rate = context.plant, settings.decay_rate
    errors = error_coordinates(settings, plant)
    if settings.P is None:
        P, rate = _optimised(settings, context)
    else:
        P = checked_weight(settings.P, "P", len(errors.labels))
    if rate is None:
        rate = 0.0 if settings.decay_weight else 1e-3 / plant.scales.slowest
    return BoundedDesign(settings.driven(plant), errors.labels, errors.divisors, P, rate)


def _optimised(settings: BoundedSettings, context: Context) -> tuple[Array, float]:
    """P and the decay rate. States that e leaves out are taken at the operating point."""
    plant, model = context.plant, ErrorDynamics(settings, context.plant)
    inputs, period, x, e = settings.driven(plant), settings.period(plant), model.x, model.e
    point, own = plant.operating_point, used(e, x)
    fixed = ca.SX(point.x)
    fixed[own] = x[own]
    limits = limit_rows(plant, plant.limited(x).elements()).values()
    terms = [column(*limits), model.drift[own], model.G[own, :], model.down, model.up]
    rows, drift, G, down, up = ca.substitute(terms, [x], [fixed])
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
    decay = pace if settings.decay_rate is None else settings.decay_rate

    P, size, time = ca.SX.sym("P", len(A), len(A)), len(A), plant.scales.time
    gradient, V = 2 * (P @ chart.z).T @ chart.jacobian, ca.bilin(P, chart.z, chart.z)
    law = bounded_law(gradient @ drift, gradient @ G, down, up, decay * V)
    search = LevelSearch(chart, law.excess, rows, singular=law.lg_v, parameters=P)
    starts = []
    for effort in (1.0, 1e2, 1e6):
        with contextlib.suppress(DesignError):
            shifted = (A + 0.6 * decay * np.eye(size)) * time
            weights = np.eye(size), effort * np.eye(len(inputs))
            _, start, record = solve_lqr(shifted, B * time, *weights, discrete=False)
            starts.append(start)
            context.record(record)
    motion = Motion(drift, rows, max(pace, decay), decay, G, down, up)
    shapes, records = grow(chart, motion, starts, lambda P: search.largest(P, P, tolerance=ROUGH))
    context.record(*records)
    if not shapes:
        raise DesignError(
            f"no V was found that {', '.join(inputs)} can make fall at the rate {decay:.3g} within "
            "the limits; lower decay_rate, or move the operating point off an input's limit"
        )
    # The size of P is the gain: most of the room is used at the region's edge, if samples allow.
    reach = float(np.linalg.norm(square_root(shapes[0]) @ B, 2)) or 1 / time
    fastest = 0.2 / period if period else 1 / plant.sample_time
    return shapes[0] * min(1 / reach, fastest / reach**2), decay
