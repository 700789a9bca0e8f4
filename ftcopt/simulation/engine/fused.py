"""The fast path: many samples, with fixed Runge-Kutta steps between them, in one CasADi call."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.engine.resolution import Resolution
from ftcopt.simulation.loop.wiring import Wiring
from ftcopt.solvers.graphs.building import column, not_finite, shared
from ftcopt.solvers.graphs.walking import damped_roots
from ftcopt.solvers.integrate.schemes import DORMAND_PRINCE

# A growing state that is only a trace is held to this share of itself, down to FAINTEST scales.
TRACE_TOLERANCE, FAINTEST = 1e-5, 1e-150
# A step adds this to ``near`` if something may hide between its points.
HIDDEN = 1e9
# A constraint that bends by more than this share of its scale in a step has its peak looked at.
TRUSTED_PEAK = 1e-4
# Two levels count as even within this share of the error that a step may make in them.
EVEN_SHARE = 0.25
# Estimates have their leeway in steps below this share of a sample.
LEEWAY_STEP = 0.2


def allowed_error(x: Any, wiring: Wiring) -> Any:
    """The error that one step may make in each of the states ``x``."""
    size, scale = ca.fabs(x), wiring.scale
    return wiring.loop._tolerance * (ca.fmin(size, 10 * scale) + 1e-3 * scale + 1e-5 * size)


class Fused:
    """Builds the functions of the fast path.

    The carried vector is (x, m, highs, negated lows, integrals of |error|). ``alarms`` holds the
    levels, in the same form, near which Python must look more closely. A step reports (near,
    error), the square of its error over the tolerance: it stands only if near = 0 and error <= 1.
    ``care`` is a setting: 1 to look for hidden features, then 1 for each state to follow its trace.
    """

    def __init__(self, wiring: Wiring, care: ca.SX) -> None:
        self.wiring, self.care, self.resolution = wiring, care, Resolution(wiring)
        loop = wiring.loop
        self.sizes = [wiring.x.numel(), wiring.m.numel(), 2 * len(loop.watched), len(loop.errors)]
        self.carried = ca.SX.sym("carried", sum(self.sizes))
        self.alarms = ca.SX.sym("alarms", self.sizes[2])
        self.sample, self.step = self._make_sample(), self._make_step()

    def _split(self) -> list[ca.SX]:
        return ca.vertsplit(self.carried, [0, *np.cumsum(self.sizes).tolist()])

    def _make_sample(self) -> ca.Function:
        """(carried, s, d) -> (carried, row, the number of guards that fire)."""
        wiring = self.wiring
        x, m, *rest = self._split()
        following, values, guards = wiring.sample(x, m, wiring.s, wiring.d)
        row = ca.densify(values[: len(wiring.loop.columns), :])
        return ca.Function(
            "fused_sample",
            [self.carried, wiring.s, wiring.d],
            [column(x, following, *rest), row, ca.sum1(column(0, guards[wiring.waking, 0] != 0))],
        )

    def _damped_flow(self) -> tuple[ca.Function, Array]:
        """(x, m, s, d, h) -> the flow with :func:`damped_roots`, and the count of steep ones.

        Noise throws an estimate across the kink between even levels at every sample. So a loop
        that has one is allowed a further error in its estimates, which is the second result.
        """
        wiring, h = self.wiring, ca.SX.sym("h")
        leeway = np.zeros(wiring.x.numel())
        for symbol, size in wiring.loop._leeway:
            leeway[wiring.locate(symbol)[1]] = wiring.loop._tolerance * size
        leeway[self.resolution.relevant] = 0
        symbols = wiring.flow.sx_in()
        exact, *rest = wiring.flow(*symbols)
        rates, steep = exact, ca.SX(0)
        if not wiring.algebraic:
            x = symbols[0]
            slack = EVEN_SHARE * (allowed_error(x, wiring) + leeway)
            if k := np.flatnonzero(self.resolution.growing).tolist():
                slack[k] = ca.fmin(slack[k], TRACE_TOLERANCE * ca.fabs(x[k]))
            rates, steep = damped_roots(exact, x, slack, h / 2)
        flow = ca.Function("damped_flow", [*symbols, h], [rates, *rest, steep])
        return flow, leeway * ca.depends_on(rates, h)

    def _make_step(self) -> ca.Function:
        """((carried, t, near, error), (h, s, d, alarms)) -> (carried, t, near, error)."""
        wiring = self.wiring
        x, m, highs, integrals = self._split()
        t, h, near, error = (ca.SX.sym(name) for name in ("t", "h", "near", "error"))

        def flow(state: ca.SX, node: float, function: ca.Function = wiring.flow, *more: Any) -> Any:
            return function(state, m, wiring.s, column(t + node * h, wiring.d[1:]), *more)

        stages: list[list[ca.SX]] = []
        damped, leeway = self._damped_flow()

        def rate(state: ca.SX, node: float) -> ca.SX:
            stages.append(flow(state, node, damped, h))
            return stages[-1][0]

        end, estimate = DORMAND_PRINCE.step(rate, x, h)
        size = ca.fabs(x)
        allowed = allowed_error(x, wiring)
        if leeway.any():
            # The error estimate of a long step across a kink is too hopeful to be given more room.
            allowed += (h < LEEWAY_STEP * wiring.d[1]) * ca.DM(leeway)
        if k := np.flatnonzero(self.resolution.growing).tolist():
            own = TRACE_TOLERANCE * (size[k] + ca.fabs(end[k]) + FAINTEST * wiring.scale[k])
            allowed[k] = ca.if_else(self.care[1:][k], ca.fmin(allowed[k], own), allowed[k])
        first, last = stages[0], stages[-1]
        points = [x, (x + end) / 2 + h / 8 * (first[0] - last[0]), end]
        middle = flow(points[1], 0.5)
        arguments = [flow(at, i / 2, self.resolution.arguments) for i, at in enumerate(points)]
        hidden = self.care[0] * self.resolution.hidden(points, arguments)

        # A parabola through the ends and the middle finds a peak that lies inside the step.
        a, b, c = first[1], middle[1], last[1]
        bend = a - 2 * b + c
        offset = ca.fmin(ca.fmax((a - c) / (2 * bend), -1), 1)
        turn = b + offset * ((c - a) / 2 + offset * bend / 2)
        top = column(ca.fmax(ca.fmax(a, c), turn), -ca.fmin(ca.fmin(a, c), turn))
        doubt = ca.fabs(bend)
        close = ca.sum1(column(0, top + column(doubt, doubt) > self.alarms))
        # The error estimate vouches for the parabola of a state, but not for that of a constraint.
        entries = list(wiring.loop.watched.values())
        for i, value in enumerate(wiring.flow(*wiring.flow.sx_in())[1].elements()):
            if value.is_symbolic():
                continue
            turns = doubt[i] > ca.fmax(TRUSTED_PEAK * entries[i][1], ca.fabs(c[i] - a[i]) / 16)
            for side, sign in ((i, -1), (i + len(entries), 1)):
                close += turns * (sign * bend[i] > 0) * (top[side] + doubt[i] > highs[side])
        area = ca.fabs(first[2]) + 4 * ca.fabs(middle[2]) + ca.fabs(last[2])
        squared = ca.sumsqr(estimate / allowed) + 1e9 * not_finite(ca.sum1(column(0, bend)))
        if not first[3].is_zero():
            # Steps can chatter about a false rest on a steep root, with a small error estimate.
            squared += 2 * first[3] * last[3]
        if own := wiring.algebraic:
            # A jump in an input moves such a variable at once, which is left to IDAS.
            for at, node in ((x, 0), (end, 1)):
                squared += ca.sumsqr(flow(at, node, wiring.defect) / (30 * allowed[own]))
        worst = ca.if_else(squared < 1e18, ca.fmax(error, squared), 1e18)
        after = column(end, m, ca.fmax(highs, top), integrals + h / 6 * area)
        return ca.Function(
            "fused_step",
            [column(self.carried, t, near, error), column(h, wiring.s, wiring.d, self.alarms)],
            [shared(column(after, t + h, near + close + HIDDEN * hidden, worst))],
        )

    def _symbols(self) -> list[ca.MX]:
        # The sample and the step stay calls, so that the same two serve any number of steps in C.
        vectors = (self.carried, self.wiring.s, self.wiring.d, self.alarms)
        return [ca.MX.sym("v", vector.numel()) for vector in vectors]

    def _flow(self, steps: int, given: list[ca.MX], span: ca.MX) -> list[ca.MX]:
        carried, s, d, alarms = given
        step = self.step if steps == 1 else self.step.fold(steps)
        fixed = ca.repmat(ca.vertcat(span[1] / steps, s, d, alarms), 1, steps)
        end = step(ca.vertcat(carried, span[0], 0, 0), fixed)
        return [end[:-3], end[-2:]]

    def flow(self, steps: int) -> ca.Function:
        """(carried, s, d, alarms, (start, length)) -> (carried, (near, error))."""
        given, span = self._symbols(), ca.MX.sym("span", 2)
        return ca.Function("flow", [*given, span], self._flow(steps, given, span))

    def cycle(self, steps: int) -> ca.Function:
        """A sample and the flow after it: (carried, s, d, alarms) -> (carried, row, status).

        ``status`` is (wanted, error), where ``wanted`` counts guards and near limits.
        """
        given = self._symbols()
        sampled, row, woken = self.sample(*given[:3])
        end, status = self._flow(steps, [sampled, *given[1:]], given[2][:2])
        return ca.Function("cycle", given, [end, row, ca.vertcat(status[0] + woken, status[1])])


def repeated(cycle: ca.Function, count: int) -> ca.Function:
    """``cycle`` over ``count`` rows of data, with a column of each result for every sample."""
    carried, s, alarms = (ca.MX.sym("v", cycle.size1_in(i)) for i in (0, 1, 3))
    d = ca.MX.sym("d", cycle.size1_in(2), count)
    many = cycle.mapaccum("many", count, {"base": 8})
    results = many(carried, ca.repmat(s, 1, count), d, ca.repmat(alarms, 1, count))
    return ca.Function("repeated", [carried, s, d, alarms], list(results))
