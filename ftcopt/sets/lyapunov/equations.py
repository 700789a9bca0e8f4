"""The conditions that a level set of V = z'Pz must meet on a closed loop x' = F(x, d).

Wherever core < V <= level, for every d in its range,

    V' = 2 z'P (dz/dx) F(x, d) < 0,   V(x one hold later) < V(x),

and the limits hold throughout the set. The core is zero unless d can hold x away from the centre.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ftcopt.arrays import Array, unscaled_form, unscaled_map
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.decrease import LyapunovCandidate
from ftcopt.sets.proof.falsify import by_name, held_steps
from ftcopt.sets.proof.sampling import curved, range_samples
from ftcopt.sets.proof.uncertain import used
from ftcopt.sets.shapes.level import ROUGH, Level, LevelSearch
from ftcopt.sets.shapes.level_extent import Extent
from ftcopt.sets.shapes.level_shape import Motion, grow, robust_shapes, within_reach
from ftcopt.sets.shapes.level_shells import Batch, Coordinates, directions
from ftcopt.solvers.graphs.building import column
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


def hints_of(loop: ClosedLoop) -> list[LyapunovHint]:
    return [hint for hint in loop.hints.values() if isinstance(hint, LyapunovHint)]


def range_cases(loop: ClosedLoop) -> Array:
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
    return unscaled_map(fit, loop.scale)


class LevelProblem:
    """V = z'Pz for ``z`` in the variables ``own`` of a closed loop, with P left open.

    ``excess`` replaces V' where a controller's own condition implies that V falls.
    """

    def __init__(
        self, loop: ClosedLoop, own: list[int], z: ca.SX, excess: ca.SX | None = None
    ) -> None:
        self.loop, self.own, self.excess = loop, own, excess
        self.chart = Coordinates(loop.x[own], z, loop.centre[own], loop.scale[own])
        self.singular = column(*(hint.singular for hint in hints_of(loop)))
        self.flow = loop.rate()[own]
        self.limits, self.names = loop.excess()
        self.others = [i for i in range(len(loop.variables)) if i not in own]
        self._rest = np.append(loop.centre, np.clip(loop.nominal, loop.lower, loop.upper))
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
        read = ca.SX.sym("read", loop.x.numel())
        commands, law_rates = ca.substitute([loop.commands, loop.law_rates], [loop.x], [read])
        velocity = replace(loop, commands=commands, law_rates=law_rates).rate()
        rate = ca.Function("rate", [loop.x, read, loop.d], [velocity])
        *_, x = held_steps(rate, loop.x, loop.d, period, steps)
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
            column(*(row for _, row in limits)),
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
        starts = [unscaled_form(P + P.T, chart.sizes) / np.trace(P) for P in starts]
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
        disturbed = ca.horzcat(*(self._at(self.flow, d) for d in range_cases(loop)))
        robust, more = robust_shapes(chart, replace(motion, disturbed=disturbed), shapes[0])
        return [robust[-1], shapes[0], *robust[:-1], *shapes[1:]], records + more

    def candidate(self, P: Array, extent: Extent) -> LyapunovCandidate:
        """The conditions as the prover takes them, within the box of ``extent``."""
        loop, z = self.loop, self.chart.z
        lower, upper = np.append(loop.centre, loop.lower), np.append(loop.centre, loop.upper)
        lower[self.own], upper[self.own] = extent.lower, extent.upper
        flow = ca.SX.zeros(len(lower))
        flow[self.own] = self.flow
        return LyapunovCandidate(
            variables=ca.vertcat(loop.x, loop.d),
            value=ca.bilin(ca.SX(P), z, z),
            centre=self._rest,
            lower=lower,
            upper=upper,
            flow=flow if self.excess is None else None,
            rate=self.excess,
            limits=self.limits,
        )

    def fails_inside(self, P: Array, point: Array | None, floor: float, level: float) -> bool:
        """Whether the point at which a proof stopped lies in the sampled set and truly fails."""
        if point is None:
            return False
        loop, z = self.loop, self.chart.z
        rows = ca.vertcat(self.rate(ca.SX(P)), self.limits)
        value, rows = loop.function(ca.bilin(ca.SX(P), z, z), rows)(
            *np.split(point, [len(loop.variables)])
        )
        # V need not fall within the core, but the limits must hold there too.
        first = 0 if float(value) > max(floor, 1e-8 * level) else 1
        return bool(float(value) < level and not (rows.full()[first:] < 0).all())

    def whole(self, own: Array | None) -> Array | None:
        """The prover's variables (x, d) at these values of ``own``, with all else at rest."""
        if own is None:
            return None
        point = self._rest.copy()
        point[self.own] = own
        return point

    def counterexample(self, P: Array, level: float, point: Array | None) -> dict[str, Any] | None:
        """Values, if any, at which V does not fall or a limit is reached, within ``level``.

        The state is that of ``point``, whose uncertain terms are tried first. Neither a fold of the
        coordinates nor a controller's own condition counts, as the set may hold without them.
        """
        if point is None or not (z := self.chart.values(point[None, self.own])[0]) @ P @ z <= level:
            return None
        loop, state = self.loop, self.loop.centre.copy()
        state[self.own] = point[self.own]
        rows = loop.function(ca.vertcat(self.changes(ca.SX(P), exact=True), self.limits))
        for case in [point[state.size :], *range_cases(loop)]:
            if (rows(state, case).full() >= 0).any():
                own = {loop.variables[i]: float(state[i]) for i in self.own}
                return by_name(loop, loop.d, state, case) | {"state": own}
        return None
