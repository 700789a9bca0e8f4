"""The careful path: CVODES or IDAS, with a search between samples for peaks and crossings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.engine.fused import FAINTEST
from ftcopt.simulation.engine.workspace import Workspace
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.kernel import Kernel
from ftcopt.solvers.graphs.walking import rounded_roots
from ftcopt.solvers.integrate.cvodes import attempt, integrator
from ftcopt.solvers.newton import newton

CELLS = 16
DEPTH = 4
PEAK_TOLERANCE = 1e-6  # of the scale
MAX_CELL_STEPS = 500
# A state below this share of the unit in which it was integrated has few correct digits.
TRACE = 1e-7
# Two levels that agree to this share are even. It is a tenth of the error of the fast path.
EVEN = 1e-9

_SIMPSON = np.array([1, *[4, 2] * (CELLS // 2 - 1), 4, 1]) / (3 * CELLS)


@dataclass(frozen=True)
class Passage:
    """An interval on a grid, a row for each point. ``levels`` are (values, negated values)."""

    states: Array
    levels: Array
    slopes: Array
    excess: Array
    errors: Array
    hidden: Array


def _jacobian(rate: ca.SX, x: ca.SX, t: ca.SX, p: ca.SX) -> ca.Function:
    """CVODES' Jacobian, with 0 where a slope is not finite, as that of sqrt at an empty tank.

    It only steers Newton's iteration, so the accuracy is not affected.
    """
    slopes, size = ca.jacobian(rate, x), x.numel()
    finite = [ca.if_else(ca.fabs(slope) < 1e300, slope, 0) for slope in slopes.nonzeros()]
    unused = [ca.SX(0, size), ca.SX(size, 0), ca.SX(0, 0)]
    return ca.Function(
        "jacF",
        [t, x, ca.SX(0, 1), p, ca.SX(0, 1)],
        [ca.SX(slopes.sparsity(), column(*finite)), *unused],
        ["t", "x", "z", "p", "u"],
        ["jac_ode_x", "jac_alg_x", "jac_ode_z", "jac_alg_z"],
    )


class Adaptive:
    """Advances an engine over one interval."""

    def __init__(self, engine: Workspace) -> None:
        self.engine = engine
        wiring = engine.wiring
        x, m, s, d = wiring.x, wiring.m, wiring.s, wiring.d
        span, share = ca.SX.sym("span", 2), ca.SX.sym("share")
        alarms, resolution = engine.fused.alarms, engine.fused.resolution
        unit = ca.SX.sym("unit", x.numel())
        now = column(span[0] + share * span[1], d[1:])
        rate, watched, errors = wiring.flow(x * unit, m, s, now)
        rate = rounded_roots(rate, EVEN, x) * span[1] / unit
        levels = column(watched, -watched)
        slopes = ca.jtimes(levels, column(x, share), column(rate, 1)) / CELLS
        # The integral of the excess sees a spike that falls between two points of the grid.
        excess = column(ca.fmax(levels - alarms, 0), 0)
        fixed = column(m, s, d, alarms, span, unit)
        grid = np.linspace(0, 1, CELLS + 1)
        options = {
            "reltol": 1e-11,
            "abstol": 1e-13,
            "max_num_steps": MAX_CELL_STEPS,
            # Hidden features are sought in each pair of cells, so every step must lie within one.
            "max_step_size": 1 / CELLS,
            "linear_solver": "qr",
            "cache": {"jacF": _jacobian(rate, x, share, fixed)},
        }
        problem = {"x": x, "t": share, "p": fixed, "ode": rate, "quad": excess}
        solved, flowing = wiring.algebraic, sorted(set(range(x.numel())) - set(wiring.algebraic))
        if solved:
            balances = wiring.balances(x * unit, m, s, now)[0]
            problem |= {
                "x": x[flowing],
                "ode": rate[flowing],
                "z": x[solved],
                "alg": balances[solved],
            }
            del options["cache"]
            options |= {"reltol": 1e-10, "abstol": 1e-11, "first_time": 1 / CELLS}
        solve = integrator(problem, grid, **options)
        point = ca.Function(
            "point",
            [x, share, fixed],
            [levels, column(slopes), errors, resolution.arguments(x * unit, m, s, now)],
        )
        given = [ca.MX.sym("v", v.numel()) for v in (x, m, s, d, alarms, span, unit)]
        first = given[0] / given[-1]
        path = solve(x0=first[flowing, 0], z0=first[solved, 0], p=ca.vertcat(*given[1:]))
        if solved:
            order = np.argsort([*flowing, *solved]).tolist()
            path["xf"] = ca.vertcat(path["xf"], path["zf"])[order, :]
        found = point.map(CELLS + 1)(path["xf"], grid[None, :], ca.vertcat(*given[1:]))
        states = path["xf"] * ca.repmat(given[-1], 1, CELLS + 1)
        grids = [ca.SX.sym("v", *v.shape) for v in (states, found[3])]
        pairs = [[ca.horzsplit(v[:, i : i + 3]) for v in grids] for i in range(CELLS - 1)]
        hidden = ca.Function("hidden", grids, [sum(resolution.hidden(*pair) for pair in pairs)])
        results = [states, *found[:2], path["qf"][:-1, :], found[2]]
        results.append(ca.repmat(hidden(states, found[3]), 1, CELLS + 1))
        shared = [None, engine.m, engine.s, engine.d, engine.alarms, None, None]
        self._kernel = Kernel(ca.Function("sweep", given, results), shared)

    def _sweep(self, x: Array, start: float, length: float) -> Passage | None:
        """Integrate; and again in smaller units, if a state that may grow is only a trace."""
        engine = self.engine
        unit = engine.wiring.scale.copy()
        sweep = self._integrate(x, start, length, unit)
        while sweep is not None:
            least = np.abs(sweep.states).min(axis=0, where=sweep.states != 0, initial=np.inf)
            least = np.maximum(least, FAINTEST * engine.wiring.scale)
            traces = (
                (least < TRACE * unit) & engine.fused.resolution.growing & (engine.care[1:] > 0)
            )
            if not traces.any():
                break
            unit[traces] = least[traces] / TRACE**0.5
            if (finer := self._integrate(x, start, length, unit)) is None:
                # The trace is rounding noise, which no step is short enough to follow.
                engine.care[1:][traces] = 0
                break
            sweep = finer
        return sweep

    @cached_property
    def _residual(self) -> ca.Function:
        wiring = self.engine.wiring
        arguments, own = wiring.balances.sx_in(), wiring.algebraic
        g = wiring.balances(*arguments)[0][own]
        return ca.Function("residual", arguments, [g, ca.jacobian(g, wiring.x[own])])

    def _consistent(self, x: Array, now: float) -> Array | None:
        """``x`` with its algebraic variables solved. IDAS alone fails on a steep equation."""
        engine, own, x = self.engine, self.engine.wiring.algebraic, x.copy()
        data, scale = np.append(now, engine.d[1:]), engine.wiring.scale[own]
        defect = engine.wiring.defect(x, engine.m, engine.s, data).full().ravel()
        if (np.abs(defect) < 1e-6 * scale).all():
            x[own] -= defect
            return x

        def system(z: Array) -> Any:
            x[own] = z
            return self._residual(x, engine.m, engine.s, data)

        if (solution := newton(system, x[own], scale)) is None:
            return None
        x[own] = solution
        return x

    def _integrate(self, x: Any, start: float, length: float, unit: Array) -> Passage | None:
        if self.engine.wiring.algebraic and (x := self._consistent(x, start)) is None:
            return None
        self._kernel.arguments[0][:], self._kernel.arguments[6][:] = x, unit
        self._kernel.arguments[5][:] = start, length
        if (results := attempt(self._kernel)) is None:
            return None
        sweep = Passage(*(result.reshape(CELLS + 1, -1).copy() for result in results))
        return sweep if np.isfinite(sweep.states.sum() + sweep.levels.sum()) else None

    def advance(self, start: float, length: float, wary: bool) -> bool | None:
        """Integrate, and return True. None means that CVODES failed.

        If ``wary``, False means that something may hide in the interval. Then nothing has changed.
        """
        engine = self.engine
        if (sweep := self._sweep(engine.x, start, length)) is None:
            return None
        if wary and sweep.hidden.any():
            return False
        self._inspect(sweep, start, length, 0)
        engine.integrals += length * (_SIMPSON @ np.abs(sweep.errors))
        engine.x[:] = sweep.states[-1]
        return True

    def _inspect(self, sweep: Passage, start: float, length: float, depth: int) -> None:
        """Update the extremes and note first crossings, zooming in on the cells that hold them."""
        engine = self.engine
        levels, width = sweep.levels, length / CELLS
        beyond = levels > engine.alarms
        crossings = {
            int(side): int(beyond[:, side].argmax()) for side in np.flatnonzero(beyond.any(0))
        }
        for side in [side for side, point in crossings.items() if point == 0]:
            engine.cross(side, start)
        cells = {point - 1 for point in crossings.values() if point}
        for cell in sorted(cells | self._doubtful(sweep) if depth < DEPTH else cells):
            begin = start + cell * width
            closer = self._sweep(sweep.states[cell], begin, width) if depth < DEPTH else None
            if closer is not None:
                self._inspect(closer, begin, width, depth + 1)
            for side, point in crossings.items():
                if point == cell + 1 and np.isfinite(engine.alarms[side]):
                    before, after = levels[cell : cell + 2, side] - engine.alarms[side]
                    engine.cross(side, begin + width * before / (before - after))
        np.maximum(engine.highs, levels.max(axis=0), out=engine.highs)

    def _doubtful(self, sweep: Passage) -> set[int]:
        """The cells that may hide a new peak or a crossing."""
        engine = self.engine
        levels, rise, fall = sweep.levels, sweep.slopes[:-1], -sweep.slopes[1:]
        cells: set[int] = set()
        peaked = (rise > 0) & (fall > 0)
        if peaked.any():
            gain = np.where(peaked, np.maximum(rise, fall), 0.0)
            reach = np.maximum(levels[:-1], levels[1:]) + gain
            record = np.maximum(engine.highs, levels.max(axis=0))
            higher = (reach > record + PEAK_TOLERANCE * engine.level_scale) | (
                reach > engine.alarms
            )
            best = np.where(peaked & higher, reach, -np.inf)
            cells.update(best.argmax(axis=0)[np.isfinite(best).any(axis=0)].tolist())
        for side in ((sweep.excess[-1] > 0) & np.isfinite(engine.alarms)).nonzero()[0]:
            cells.add(int((sweep.excess[1:, side] > 1e-3 * sweep.excess[-1, side]).argmax()))
        return cells
