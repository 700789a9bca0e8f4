"""The optimal control problem, in scaled deviations, that every back end solves:

    minimise    Σ |z - zs|²_Q + |v - vs|²_R + |Δv|²_S  +  |zN - zs|²_P  +  price |slack|²
    subject to  z' = rate(z, v, theta),  low <= v <= high,  rows(z, v, theta) <= slack

An input with a rate limit is a state of this problem, and its move over a step is the entry of v.
So plans follow the actuator's ramp from where it is, and the rate limit is a bound on v. A batch
has no steady zs, so its tracked variables are further states, weighed against their set points.

It is ordinary tracking MPC by direct collocation, and follows no one publication. With a scenario
tree, each branch has this problem with its own theta, and the costs are averaged.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.dead_time import first_effects
from ftcopt.control.features import analysed_states, is_batch, travel_times
from ftcopt.control.nmpc.design import NmpcDesign, plan_weights
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.control.nmpc.tree import Tree
from ftcopt.control.predictive.knowledge import SIDES, Knowledge
from ftcopt.plant.forms.smooth import smoothed
from ftcopt.sets.safe_set import SafeSet
from ftcopt.solvers.graphs.building import Layout, column, function, peak
from ftcopt.solvers.graphs.generated import RARE
from ftcopt.solvers.integrate.schemes import RADAU_SLOPES

POINTS = len(RADAU_SLOPES)
# The middle Bernstein coefficient of a parabola, from its values at an element's start and points.
BERNSTEIN = (-1.0, 2.25, -0.25)
# The price of a squared unit of slack, against weights of size 1. Hard constraints have slack too,
# so that a problem with no solution still shows what is in conflict; such a plan is never applied.
SOFT, HARD = 1e5, 1e7
# How far a plan may miss the model's equations, and how near a constraint counts as touching it.
TOLERANCE = 2e-4
NOISE_SIGMAS = 4.0
# A limit that is not yet in force lies this many scales away.
FAR = 1e3
# The limits of an actuator's position count this many times, so no safety limit can outbid them.
STOP = 10.0


@dataclass(frozen=True)
class PlanConstraint:
    """Rows that are <= 0 when it holds with ``back_off`` to spare. A ``group`` shares a slack."""

    name: str
    group: str
    rows: ca.SX
    back_off: Any
    hard: bool


class ConstraintRows(NamedTuple):
    """``values`` maps (z, v, theta) to rows, and ``owners`` holds the constraint of each."""

    values: ca.Function
    owners: list[PlanConstraint]


class NmpcProblem:
    """States z and commands v are deviations from the operating point, divided by their scales.

    z has the plant's ``nx`` states, then the positions of the inputs with a rate limit, then the
    variables that a batch has ``followed``. ``origin`` and ``scale`` are those of the plant's
    states and commands, and ``lift`` takes these, scaled and at rest, to (z, v).

    All that may change while running is in ``theta``, whose values in the loop are ``given``, a
    column for each branch of the ``tree``. A branch's plan has a column for each step: z at each
    collocation point, then v. ``data`` lays out what a branch needs for one solve, and ``summary``
    what :attr:`assess` finds. Plans and data hold the branches side by side.
    """

    def __init__(
        self,
        settings: NmpcSettings,
        known: Knowledge,
        tuning: NmpcDesign,
        sets: Mapping[str, SafeSet],
        terminal: Mapping[str, SafeSet],
        noise: Array,
        tracked: Sequence[str] = (),
    ) -> None:
        self.settings, self.known, self.tuning, self._noise = settings, known, tuning, noise
        self.plant = plant = known.plant
        self.tree = tree = Tree(settings, known)
        point, view, chosen = plant.operating_point, tree.view, known.chosen
        self.nx, self.m, self.N = len(plant.states), len(chosen), tuning.horizon
        self.batch = is_batch(plant)
        self.followed = list(tracked) if self.batch else []
        self.n = self.nx + len(known.slewed) + len(self.followed)
        self.width = POINTS * tuning.elements * self.n
        self.origin = np.append(point.x, point.u[chosen])
        self.scale = np.append(plant.scales.x, plant.scales.u[chosen])
        self._weigh()
        self.z, self.v = ca.SX.sym("z", self.n), ca.SX.sym("v", self.m)
        self.theta, self.given = column(), column()

        both = self.origin + self.scale * (self.lift.T @ column(self.z, self.v))
        self._x, self._command = both[: self.nx], both[self.nx :]
        self._bias = ca.if_else(known.gain == 1, known.bias, 0)
        u = ca.SX(point.u)
        for i in set(range(len(plant.inputs))) - set(chosen):
            u[i] = self._varying(view.u[i], point.u[i], plant.scales.u[i])
        arriving = self._varying(known.gain, 1) * self._command
        u[chosen] = arriving + self._varying(known.bias, 0, plant.scales.u[chosen])
        parameters = {
            name: self._varying(value, plant.parameters[name], plant.scales.named[name])
            for name, value in view.parameters.items()
        }
        f, w = self._varying(view.f, 0, plant.scales.f), self._varying(view.w, 0, plant.scales.w)
        self._point = (self._x, u, f, w, parameters)
        drift = self._varying(tree.drift, 0, plant.scales.x / tuning.step)
        self.rate = (plant.call(known.rates, *self._point) + drift) / plant.scales.x
        moves = (tuning.units[i] / tuning.step * self.v[i] for i in known.slewed)
        self.rate = self._following(column(self.rate, *moves))

        self.path = self._limits() + self._moving_input_limits() + self._stops()
        self.path += [self._set(f"set {k}", s, k in settings.hard) for k, s in sets.items()]
        self.terminal = [self._set(f"terminal set {k}", s, True) for k, s in terminal.items()]
        self.given = tree.each(self.given)
        self.box_names = [
            f"{name} {'rate' if name in plant.ode.rates else side}"
            for side in SIDES
            for name in known.inputs
        ]
        listed = [item.name for item in self.path + self.terminal]
        self.names = list(dict.fromkeys(listed + self.box_names))
        soft = {item.name for item in self.path if not item.hard}
        self.hard = [name not in soft for name in self.names]
        self.dynamics = function("dynamics", [self.z, self.v, self.theta], [self.rate])
        self.path_rows, self.terminal_rows = self._stacked(self.path), self._stacked(self.terminal)
        # The rows that are imposed at each place within a step; at its start, those that jump.
        rows = self.path_rows.values(self.z, self.v, self.theta).elements()
        self.places = [[i for i, row in enumerate(rows) if ca.depends_on(row, self.v)]]
        self.places += [list(range(len(rows)))] * (POINTS * tuning.elements)
        self.owners = [self.path_rows.owners[i] for place in self.places for i in place]
        self.step_defects, self.step_rows = self._collocated()
        self.imposed = self._imposed()
        n, m = self.n, self.m
        self.data = Layout(
            start=n, before=m, low=m, high=m, theta=self.theta.numel(), wanted=(n + m, self.N + 1)
        )
        self.summary = Layout(cost=1, defect=1, worst=len(self.names), beyond=len(self.names))

    def _weigh(self) -> None:
        """Set ``lift``, the weights, and the gain ``K`` of the LQR law in terms of z and v."""
        tuning, slewed, nx = self.tuning, self.known.slewed, self.nx
        positions, unit = nx + np.arange(len(slewed)), np.eye(nx + self.m)
        none = np.zeros((len(self.followed), nx + self.m))
        rows = [unit[:nx], unit[nx:][slewed], none, unit[nx:] * (tuning.units == 0)[:, None]]
        self.lift = ca.sparsify(ca.DM(np.vstack(rows)))
        weights = plan_weights(self.plant, tuning, self.followed)
        self.size = max([tuning.size, *np.diag(weights[0])])
        self.Q, self.R, self.S, self.P = (ca.sparsify(ca.DM(w / self.size)) for w in weights)
        # A command takes the actuator as far along the first ramp as one sample reaches.
        self._share = tuning.units * self.settings.period(self.plant) / tuning.step
        self.K = np.pad(tuning.K, ((0, 0), (0, self.n - nx)))
        self.K[slewed, positions] = -1
        self.K[slewed] /= self._share[slewed, None]

    def _following(self, rate: ca.SX) -> ca.SX:
        """``rate``, and then that of each followed variable, which is drawn to its expression."""
        if not self.followed:
            return rate
        count, scales = rate.numel(), self.plant.scales.named
        values = column(*(self.term(name) / scales[name] for name in self.followed))
        self._followed = values
        gap = (values - self.z[count:]) * 2 / self.tuning.step
        return column(rate, ca.jtimes(values, self.z[:count], rate) + gap)

    def present(self) -> tuple[ca.SX, ca.SX]:
        """z, and the v before it, in the loop's signals."""
        known = self.known
        both = self.lift @ self.scaled(column(known.view.x, known.previous))
        z, before = both[: self.n], both[self.n :]
        if self.followed:
            values = function("followed", [self.z, self.v, self.theta], [self._followed])
            z[-len(self.followed) :] = values(z, before, self.given[:, 0])
        return z, before

    def commands(self, z: ca.SX, v: ca.SX) -> ca.SX:
        """The scaled commands that start a step with ``v`` from ``z``."""
        commands = (self.lift.T @ column(z, v))[self.nx :]
        for i in self.known.slewed:
            commands[i] += self._share[i] * v[i]
        return commands

    def _varying(self, value: ca.SX, nominal: Any, scale: Any = 1.0) -> ca.SX:
        """``value`` in terms of ``theta``, which is zero where all is nominal."""
        entries, pairs = [], np.broadcast(np.broadcast_to(nominal, value.numel()), scale)
        for entry, (centre, size) in zip(value.elements(), pairs, strict=True):
            if not entry.is_constant():
                self.given = column(self.given, (entry - float(centre)) / float(size))
                self.theta = column(self.theta, ca.SX.sym("theta"))
                entry = float(centre) + float(size) * self.theta[-1]
            entries.append(entry)
        return column(*entries)

    def term(self, name: str) -> ca.SX:
        """A named value of the plant, in its own units."""
        plant = self.plant
        return plant.call(smoothed(plant, plant.terms[name]), *self._point)

    def reading(self, name: str) -> ca.SX:
        """The :meth:`term` as its sensor shows it, to which the learned offset belongs."""
        output = analysed_states(self.plant).get(name, name)
        return self.term(self.plant.ode.readings.get(output, name))

    def _at_rest(self, *values: ca.SX) -> list[Any]:
        found = ca.Function("rest", [self.z, self.v, self.theta], list(values)).call([0, 0, 0])
        return [np.nan_to_num(value.full()) for value in found]

    def _backed_off(self, name: str, group: str, rows: ca.SX, hard: bool) -> PlanConstraint:
        plant, noise = self.plant, self._noise
        spread = np.zeros(self.nx)
        for state, output in analysed_states(plant).items():
            spread[plant.states.index(state)] = noise[plant.outputs.index(output)]
        for state, (output, gain, _) in plant.direct.items():
            spread[plant.states.index(state)] = noise[plant.outputs.index(output)] / abs(gain)
        values, slopes = self._at_rest(rows, ca.jacobian(rows, self.z[: self.nx]))
        back_off = self.settings.back_off
        if back_off is None:
            # It must leave room at the operating point, however near to the limit that lies.
            room = np.abs(values.ravel())
            scatter = np.linalg.norm(slopes * spread / plant.scales.x, axis=1)
            back_off = np.minimum(0.01, room / 4) + np.minimum(NOISE_SIGMAS * scatter, room / 2)
        return PlanConstraint(name, group, rows + back_off, back_off, hard)

    def _limits(self) -> list[PlanConstraint]:
        plant, found = self.plant, []
        declared = {limit.name: limit for limit in plant.limits}
        for (name, side), bound in self.known.bounds.items():
            if name not in plant.inputs:
                sign, scale, value = SIDES[side], plant.scales.named[name], self.term(name)
                far = float(self._at_rest(value)[0].item()) + sign * FAR * scale
                first = getattr(declared[name], side) if name in declared else np.inf
                if not np.isfinite(first):
                    first, bound = far, sign * ca.fmin(sign * bound, sign * far)
                row = sign * (value - self._varying(bound, first, scale)) / scale
                hard = name in self.settings.hard
                found.append(self._backed_off(f"{name} {side}", name, row, hard))
        return found

    def _moving_input_limits(self) -> list[PlanConstraint]:
        """The limits of inputs that depend on the states; the others are bounds."""
        found, limits = [], self.plant.input_limits(self._x, self._point[-1])
        low, high = (side[self.known.chosen] for side in limits)
        for i, name in enumerate(self.known.inputs):
            for side, limit in (("min", low[i]), ("max", high[i])):
                if ca.depends_on(limit, self.z):
                    sign, scale = SIDES[side], self.scale[self.nx + i]
                    limit = limit if side == "min" else ca.fmax(limit, low[i])
                    bias = self._varying(ca.fmax(sign * self._bias[i], 0), 0, scale)
                    row = (sign * (self._command[i] - limit) + bias) / scale
                    # The command is clipped in any case, so a small excess does no harm.
                    found.append(PlanConstraint(f"{name} {side}", name, row, 10 * TOLERANCE, True))
        return found

    def _stops(self) -> list[PlanConstraint]:
        """The limits of the inputs whose positions are states."""
        found, known = [], self.known
        for i, (side, limits) in itertools.product(
            known.slewed, zip(SIDES, self.command_limits(), strict=True)
        ):
            sign, name = SIDES[side], known.inputs[i]
            before, position = (self.scaled(u, self.nx)[i] for u in (known.previous, self._command))
            # An actuator that is beyond a new limit is sent back to it, whatever the plan.
            bound = ca.fmin(ca.fmax(sign * limits[i], sign * before), FAR)
            row = STOP * (sign * position - self._varying(bound, 1))
            found.append(PlanConstraint(f"{name} {side}", name, row, STOP * 0.01, True))
        return found

    def _set(self, name: str, found: SafeSet, hard: bool) -> PlanConstraint:
        values = self._x[self.plant.index("states", found.variables)]
        return self._backed_off(name, name, found.excess(self.plant, values), hard)

    def box(self) -> tuple[ca.SX, ca.SX]:
        """The bounds on v, in the loop's signals."""
        (low, high), tuning = self.command_limits(), self.tuning
        for i, time in enumerate(travel_times(self.plant, self.known.inputs)):
            if time:
                most = tuning.step / time / tuning.units[i]
                low[i], high[i] = -most, most
        return low, high

    def command_limits(self) -> tuple[ca.SX, ca.SX]:
        """The scaled limits of the commands that do not depend on the states, likewise."""
        known, sides = self.known, []
        limits = self.plant.input_limits(self._x, self.tree.view.parameters)
        for (side, sign), limit in zip(SIDES.items(), limits, strict=True):
            entries = []
            for i, name in enumerate(known.inputs):
                own = limit[known.chosen[i]]
                own = np.inf if ca.depends_on(own, self.z) else sign * own
                own -= ca.fmax(sign * self._bias[i], 0)
                entries.append(sign * ca.fmin(own, sign * known.bounds[name, side]))
            stricter = ca.fmin if side == "max" else ca.fmax
            sides.append(self.scaled(self.tree.strictest(column(*entries), stricter), self.nx))
        return sides[0], ca.fmax(*sides)

    def scaled(self, values: Any, first: int = 0) -> Any:
        """States and commands, from the ``first`` on, as scaled deviations."""
        part = slice(first, first + values.shape[0])
        return (values - self.origin[part]) / self.scale[part]

    def _stacked(self, items: list[PlanConstraint]) -> ConstraintRows:
        rows = column(*(item.rows for item in items))
        owners = [item for item in items for _ in range(item.rows.numel())]
        return ConstraintRows(function("rows", [self.z, self.v, self.theta], [rows]), owners)

    def slack_columns(self, owners: list[PlanConstraint]) -> ca.DM:
        """How far a unit of each group's slack, which costs 1, relaxes each row."""
        groups = list(dict.fromkeys(item.group for item in owners))
        matrix = ca.DM(len(owners), len(groups))
        for i, item in enumerate(owners):
            matrix[i, groups.index(item.group)] = (HARD if item.hard else SOFT) ** -0.5
        return matrix

    def _collocated(self) -> tuple[ca.Function, ca.Function]:
        """(z at the start, a column of the plan, theta) -> a step's equations, and its rows.

        The parabola through a row's three values in an element stays below the greatest of its
        Bernstein coefficients, so bounding those bounds it between the points too.
        """
        points, length = ca.SX.sym("points", self.width), self.tuning.step / self.tuning.elements
        states = [self.z, *ca.vertsplit(points, self.n)]
        values = [self.path_rows.values(state, self.v, self.theta) for state in states]
        defects, rows = [], [values[0][i] for i in self.places[0]]
        for i in range(0, len(states) - 1, POINTS):
            start, *inner = states[i : i + 3]
            for (a, b), state in zip(RADAU_SLOPES, inner, strict=True):
                rise = a * (inner[0] - start) + b * (inner[1] - start)
                defects.append(rise - length * self.dynamics(state, self.v, self.theta))
            middle = sum(a * row for a, row in zip(BERNSTEIN, values[i : i + 3], strict=True))
            rows += [middle, values[i + 2]]
        given = [self.z, column(points, self.v), self.theta]
        equations = function("step_defects", given, [column(*defects)])
        return equations, function("step_rows", given, [column(*rows)])

    def _imposed(self) -> Array:
        """For each of a step's rows and each step: 1, or 0 if a dead time puts it out of reach.

        The approximation of a dead time does answer sooner, so a plan would try to use that. The
        recheck still looks at every row.
        """
        plant, tuning = self.plant, self.tuning
        if not (plant.ode.dead_times and self.owners):
            return np.ones((len(self.owners), self.N))
        rows = self.path_rows.values(self.z, self.v, self.theta)
        reads = ca.DM.ones(ca.jacobian_sparsity(rows, column(self.z, self.v))).full() > 0
        soonest = np.pad(first_effects(plant, self.known.inputs), (0, self.n + self.m - self.nx))
        waits = np.nan_to_num(np.where(reads, soonest, np.inf).min(axis=1), posinf=0)
        # However short the plan, its last step keeps the limits.
        waits = np.minimum(waits / tuning.step, self.N - 1)[sum(self.places, [])]
        return 1.0 * (np.arange(1, self.N + 1) > waits[:, None] + 1e-9)

    def summed(self, owners: Array, rows: Array, moves: Array) -> Array:
        """For each of ``names``, the sum of its multipliers.

        Those of the ``rows`` belong to the names at ``owners``. Those of the ``moves`` have a
        column for each input, and are positive at an upper bound.
        """
        sides = np.maximum(np.hstack([-moves, moves]), 0).sum(axis=0)
        places = np.append(owners, [self.names.index(name) for name in self.box_names])
        amounts = np.append(np.maximum(rows, 0), sides)
        return np.bincount(places, amounts, len(self.names)).astype(float)

    def stage_cost(self, z: Any, v: Any, wanted: Any) -> Any:
        """The cost of one step, without that of the move."""
        return square(self.Q, z - wanted[: self.n]) + square(self.R, v - wanted[self.n :])

    def end_of(self, plan: Any) -> Any:
        """z at the end of each step."""
        return plan[self.width - self.n : self.width, :]

    @functools.cached_property
    def assess(self) -> ca.Function:
        """(plan, data) -> summary, by the model alone: the recheck of every back end.

        ``worst`` is the greatest row of each of ``names``. ``beyond`` is the same without the
        back-off, so it is positive where the limit itself is crossed. Both hold for every branch.
        """
        one, count = self._assess_branch(), self.tree.size
        if count == 1:
            return one
        each = ca.SX.sym("each", self.summary.size, count)
        joint = functools.reduce(ca.fmax, ca.horzsplit(each))
        joint[self.summary.at["cost"]] = each[self.summary.at["cost"], :] @ self.tree.shares
        given = self.symbols(count)
        summary = function("joint", [each], [joint])(one.map(count)(*given))
        return function("assess_tree", given, [summary])

    def _assess_branch(self) -> ca.Function:
        n, m = self.n, self.m
        carried = Layout(z=n, before=m, cost=1, defect=1, rows=len(self.places[-1]), box=2 * m)
        state, now = ca.SX.sym("state", carried.size), ca.SX.sym("now", self.width + m)
        wanted, low, high = ca.SX.sym("wanted", n + m), ca.SX.sym("low", m), ca.SX.sym("high", m)
        old, v = carried.split(state), now[self.width :]
        errors, rows = (f(old.z, now, self.theta) for f in (self.step_defects, self.step_rows))
        # A fast mode magnifies its equation's error, by as much as it then shrinks its effect.
        stiffness = ca.diag(ca.jacobian(errors, now)[:, : self.width])
        errors = ca.fabs(errors) / ca.fmax(stiffness, 1)
        worst = old.rows.elements()
        for i, row in zip(sum(self.places, []), rows.elements(), strict=True):
            worst[i] = ca.fmax(worst[i], row)
        # The maximum passes over a NaN, so the sum of the rows goes into the defect's check.
        undefined = ca.if_else(ca.sum1(column(0, rows)) <= np.inf, 0, np.inf)
        new = carried.join(
            z=self.end_of(now),
            before=v,
            cost=old.cost + self.stage_cost(old.z, v, wanted) + square(self.S, v - old.before),
            defect=peak(old.defect, errors, undefined),
            rows=column(*worst),
            box=ca.fmax(old.box, column(low - v, v - high)),
        )
        step = function("assess_step", [state, now, wanted, self.theta, low, high], [new])

        ends, beyond = self.terminal_rows.values(old.z, 0, self.theta), ca.SX.sym("beyond")
        values = column(old.rows, ends, old.box).elements()
        items = self.path + self.terminal
        spare = [b for item in items for b in np.broadcast_to(item.back_off, item.rows.numel())]
        spare += [10 * TOLERANCE] * (2 * m)
        names = [item.name for item in items for _ in range(item.rows.numel())] + self.box_names
        own = [[i for i, name in enumerate(names) if name == key] for key in self.names]
        result = self.summary.join(
            cost=old.cost + beyond,
            defect=old.defect,
            worst=column(*(peak(*(values[i] for i in rows)) for rows in own)),
            beyond=column(*(peak(*(values[i] - spare[i] for i in rows)) for rows in own)),
        )
        last = function("assess_end" + RARE, [state, beyond, self.theta], [result])

        plan, data = self.symbols()
        given = self.data.split(data)
        first = ca.vertcat(given.start, given.before, 0, 0, np.full(carried.size - n - m - 2, -1e9))
        many = step.mapaccum(self.N, {"base": -1})
        states = many(first, plan, given.wanted[:, :-1], given.theta, given.low, given.high)
        final = square(self.P, self.end_of(plan)[:, -1] - given.wanted[:n, -1])
        summary = last(states[:, -1], final, given.theta)
        return function("assess", [plan, data], [summary])

    def symbols(self, branches: int = 1) -> tuple[ca.MX, ca.MX]:
        """New symbols for a plan and for the data."""
        plan = ca.MX.sym("plan", self.width + self.m, self.N * branches)
        return plan, ca.MX.sym("data", self.data.size, branches)


def square(weight: ca.DM, value: Any) -> Any:
    """value' weight value."""
    return ca.dot(value, weight @ value)
