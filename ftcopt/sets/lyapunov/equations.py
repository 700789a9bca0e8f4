"""Turns a closed loop into the conditions that a level set of a Lyapunov function must meet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.ranges import curved, range_samples
from ftcopt.sets.shapes.level import ROUGH, Level, LevelSearch
from ftcopt.sets.shapes.level_shape import Motion, grow, toughen, within_reach
from ftcopt.sets.shapes.level_shells import Batch, Coordinates, directions
from ftcopt.solvers.record import SolverRecord

MAX_HOLD_STEPS = 8


@dataclass(frozen=True)
class LyapunovHint:
    """What a controller puts in its view's ``hint``: V = z'Pz with z = ``coordinates``.

    V falls under its law wherever ``excess`` is negative. ``singular`` vanishes where the inputs
    cannot change V. ``states`` names the coordinates if they are deviations of states.
    """

    coordinates: ca.SX
    P: Array
    excess: ca.SX
    singular: ca.SX
    states: Sequence[str] | None = None


def used(value: ca.SX, x: ca.SX) -> list[int]:
    """The positions of the symbols of ``x`` that ``value`` depends on."""
    return [i for i, symbol in enumerate(x.elements()) if ca.depends_on(value, symbol)]


def corners(loop: ClosedLoop) -> Array:
    """The values of the uncertain terms that are sampled, a row each."""
    bent = curved(ca.vertcat(loop.rate(), loop.excess()[0]), loop.d)
    picked = range_samples(loop.lower, loop.upper, bent)
    inner = np.clip(loop.nominal, loop.lower, loop.upper)
    return np.array(list(dict.fromkeys(map(tuple, [inner, *picked]))))


def slopes(loop: ClosedLoop) -> Array:
    """The linear fit to the flow next to the centre, which a law with a kink there has too."""
    size = len(loop.variables)
    steps = 1e-6 * directions(size, 16 * size)
    flow = Batch([loop.x, loop.d], [loop.rate()])(loop.centre + steps * loop.scale, loop.nominal)
    fit = np.linalg.lstsq(steps, np.nan_to_num(flow[0][:, :, 0] / loop.scale), rcond=None)[0].T
    return fit * loop.scale[:, None] / loop.scale


class Problem:
    """V = z'Pz for ``z`` in the variables ``own`` of a closed loop, with P left open.

    ``excess`` replaces V' where a controller's own condition implies that V falls.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        own: list[int],
        z: ca.SX,
        singular: ca.SX | None = None,
        excess: ca.SX | None = None,
    ) -> None:
        self.loop, self.own, self.excess = loop, own, excess
        self.chart = Coordinates(loop.x[own], z, loop.centre[own], loop.scale[own])
        self.singular = ca.SX(0, 1) if singular is None else singular
        self.flow = loop.rate()[own]
        self.limits, self.names = loop.excess()
        self.others = [i for i in range(len(loop.variables)) if i not in own]
        self._P = ca.SX.sym("P", z.numel(), z.numel())

    @property
    def left_out(self) -> list[str]:
        """The other variables that the conditions depend on, though V does not bound them."""
        motion = self.chart.jacobian @ self.flow if self.excess is None else self.excess
        needed = used(ca.vertcat(motion, self.limits), self.loop.x)
        return [self.loop.variables[i] for i in needed if i in self.others]

    @cached_property
    def lasting(self) -> bool:
        """Whether an uncertain term can hold the state away from the centre."""
        loop = self.loop
        moved = (loop.lower != loop.nominal) | (loop.upper != loop.nominal)
        return bool(moved[used(self.flow, loop.d)].any())

    @cached_property
    def hold_steps(self) -> int | None:
        """The steps that cover a hold, if all the laws share one and a few are enough."""
        periods = set(self.loop.periods.values())
        if len(periods) != 1 or not (period := periods.pop()):
            return None
        steps = int(np.abs(self.loop.plant.linearise().poles).max() * period * 2) + 1
        return steps if steps <= MAX_HOLD_STEPS else None

    @cached_property
    def hold(self) -> ca.SX | None:
        """The state one sample on, where ``hold_steps`` can reach it."""
        if (steps := self.hold_steps) is None:
            return None
        loop, period = self.loop, max(self.loop.periods.values())
        held = ca.SX.sym("held", loop.commands.numel())
        count = len(loop.plant.states)
        flow = ca.Function("flow", [loop.x, loop.d, held], [loop.rate(commands=held)[:count]])

        def rate(x: ca.SX) -> ca.SX:
            return ca.vertcat(flow(x, loop.d, loop.commands), loop.law_rates)

        x, h = loop.x, period / steps
        for _ in range(steps):
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
        return x[self.own]

    def rate(self, P: ca.SX, *, exact: bool = False) -> ca.SX:
        """What must be negative under continuous feedback; if ``exact``, V' itself."""
        if self.excess is not None and not exact:
            return self.excess
        return 2 * ca.bilin(P, self.chart.z, self.chart.jacobian @ self.flow)

    def changes(self, P: ca.SX, *, exact: bool = False) -> ca.SX:
        """:meth:`rate`, then the change in V over a hold, where that is known."""
        falls, z = self.rate(P, exact=exact), self.chart.z
        if self.hold is None:
            return falls
        after = ca.substitute(z, self.chart.x, self.hold)
        return ca.vertcat(falls, ca.bilin(P, after - z, after + z))

    def _at(self, value: ca.SX, d: Array) -> ca.SX:
        loop = self.loop
        rest = ca.vertcat(loop.d, *(loop.x[i] for i in self.others))
        return ca.substitute(value, rest, ca.SX(np.append(d, loop.centre[self.others])))

    def search(self, cases: Array, *, shaping: bool = False) -> LevelSearch:
        """The search over these values of the uncertain terms; its parameters are P's entries."""
        falls = self.changes(self._P)

        def spread(row: ca.SX) -> list[ca.SX]:
            return [self._at(row, d) for d in (cases if used(row, self.loop.d) else cases[:1])]

        limits = [
            (name, case)
            for name, row in zip(self.names, self.limits.elements(), strict=True)
            for case in spread(row)
        ]
        if shaping:
            limits += [("the useful reach", row) for row in within_reach(self.chart).elements()]
        return LevelSearch(
            self.chart,
            ca.vertcat(*(case for row in falls.elements() for case in spread(row))),
            ca.vertcat(ca.SX(0, 1), *(row for _, row in limits)),
            singular=self._at(self.singular, self.loop.nominal),
            parameters=self._P,
            names=[name for name, _ in limits],
        )

    def shapes(self, given: Array | None = None) -> tuple[list[Array], list[SolverRecord]]:
        """Matrices P to try, the likeliest first. ``given`` weighs the first few of z."""
        chart, loop = self.chart, self.loop
        turn = chart.slope / chart.sizes[:, None]
        A = turn @ slopes(loop)[np.ix_(self.own, self.own)] @ np.linalg.inv(turn)
        slowest = -float(np.linalg.eigvals(A).real.max())
        starts = [np.eye(len(A))]
        stable = slowest > 1e-9 / loop.plant.scales.time
        if stable:
            # The second is built for a faster decay, which leaves more room for a disturbance.
            shifted = (A, A + 0.8 * slowest * np.eye(len(A)))
            starts += [solve_continuous_lyapunov(B.T, -np.eye(len(A))) for B in shifted]
        starts = [(P + P.T) / np.outer(chart.sizes, chart.sizes) / np.trace(P) for P in starts]
        if given is not None:
            core = np.pad(given, (0, len(A) - len(given)))
            core = core / (np.diag(core) @ chart.sizes**2)
            starts += [core + share * P for P in starts[:2] for share in (1e-6, 1e-4, 1e-2)]
        search = self.search(loop.nominal[None], shaping=True)
        limits = ca.vertcat(self._at(self.limits, loop.nominal), within_reach(chart))
        pace = slowest if stable else 1 / loop.plant.scales.slowest

        def level_of(P: Array) -> Level:
            return search.largest(P, P, tolerance=ROUGH)

        motion = Motion(self._at(self.flow, loop.nominal), limits, pace)
        shapes, records = grow(chart, motion, starts, level_of)
        if not (shapes and self.lasting and len(A) > 1):
            return shapes[:1], records
        upsets = ca.horzcat(*(self._at(self.flow, d) for d in corners(loop)))
        tougher, more = toughen(chart, replace(motion, upsets=upsets), shapes[0])
        return [tougher[-1], shapes[0], *tougher[:-1], *shapes[1:]], records + more
