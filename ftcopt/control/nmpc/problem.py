"""The optimal control problem, in scaled deviations, that every back end solves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.control.nmpc.knowledge import SIDES, Knowledge
from ftcopt.control.nmpc.tuning import POINTS, SLOPES, NmpcDesign
from ftcopt.plant.forms.smooth import smoothed
from ftcopt.sets.safe_set import SafeSet
from ftcopt.solvers.graphs.building import Layout, column, function, peak

# The price of a squared unit of slack, against weights of size 1. Hard constraints have slack too,
# so that a problem with no solution still shows what is in conflict; such a plan is never applied.
SOFT, HARD = 1e5, 1e7
# How far a plan may miss the model's equations, and how near a constraint counts as touching it.
TOLERANCE = 2e-4
NOISE_SIGMAS = 4.0
# A limit that is not yet in force lies this many scales away.
FAR = 1e3


@dataclass(frozen=True)
class PlanConstraint:
    """Rows that are <= 0 when it holds with ``back_off`` to spare. A ``group`` shares a slack."""

    name: str
    group: str
    rows: ca.SX
    back_off: Any
    hard: bool


class NmpcProblem:
    """States z and commands v are deviations from the operating point, divided by their scales.

    All that may change while running is in ``theta``, whose values in the loop are ``given``.
    A plan has a column for each step: z at each collocation point, then v. ``data`` lays out what
    one solve needs, and ``summary`` what :attr:`assess` finds.
    """

    def __init__(
        self,
        known: Knowledge,
        tuning: NmpcDesign,
        sets: Mapping[str, SafeSet],
        terminal: Mapping[str, SafeSet],
        owned: Any = 1,
    ) -> None:
        self.known, self.tuning = known, tuning
        self.plant = plant = known.plant
        point, view, chosen = plant.operating_point, known.view, known.chosen
        self.n, self.m, self.N = len(plant.states), len(chosen), tuning.horizon
        self.width = len(POINTS) * tuning.elements * self.n
        self.origin = np.append(point.x, point.u[chosen])
        self.scale = np.append(plant.scales.x, plant.scales.u[chosen])
        self.Q, self.R, self.S, self.P = (
            ca.sparsify(ca.DM(weight / tuning.size))
            for weight in (tuning.Q, tuning.R, tuning.S, tuning.P)
        )
        self.z, self.v = ca.SX.sym("z", self.n), ca.SX.sym("v", self.m)
        self.theta, self.given = column(), column()

        self._x, self._command = ca.vertsplit(
            self.origin + self.scale * column(self.z, self.v), [0, self.n, self.n + self.m]
        )
        # An input that another controller has taken is as good as stuck.
        gain, bias = known.gain * owned, ca.if_else(owned, known.bias, view.u[chosen])
        self._bias = ca.if_else(gain == 1, bias, 0)
        u = ca.SX(point.u)
        for i in set(range(len(plant.inputs))) - set(chosen):
            u[i] = self._varying(view.u[i], point.u[i], plant.scales.u[i])
        arriving = self._varying(gain, 1) * self._command
        u[chosen] = arriving + self._varying(bias, 0, plant.scales.u[chosen])
        parameters = {
            name: self._varying(value, plant.parameters[name], plant.scales.named[name])
            for name, value in view.parameters.items()
        }
        f, w = self._varying(view.f, 0, plant.scales.f), self._varying(view.w, 0, plant.scales.w)
        self._point = (self._x, u, f, w, parameters)
        drift = self._varying(known.drift, 0, plant.scales.x / tuning.step)
        self.rate = (plant.call(known.rates, *self._point) + drift) / plant.scales.x

        self.path = self._limits() + self._moving_input_limits()
        self.path += [self._set(f"set {k}", s, k in known.settings.hard) for k, s in sets.items()]
        self.terminal = [self._set(f"terminal set {k}", s, True) for k, s in terminal.items()]
        self.groups = list(dict.fromkeys(item.group for item in self.path))
        self.box_names = [f"{name} {side}" for side in SIDES for name in known.inputs]
        listed = [item.name for item in self.path + self.terminal]
        self.names = list(dict.fromkeys(listed + self.box_names))
        n, m = self.n, self.m
        self.data = Layout(
            start=n, before=m, low=m, high=m, theta=self.theta.numel(), wanted=(n + m, self.N + 1)
        )
        self.summary = Layout(cost=1, defect=1, worst=len(self.names), beyond=len(self.names))

    def _varying(self, value: ca.SX, nominal: Any, scale: Any = 1.0) -> ca.SX:
        """``value`` in terms of ``theta``, which is zero where all is nominal."""
        entries = []
        for entry, centre, size in zip(
            value.elements(),
            *(np.broadcast_to(a, value.numel()) for a in (nominal, scale)),
            strict=True,
        ):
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

    def _at_rest(self, *values: ca.SX) -> list[Any]:
        found = ca.Function("rest", [self.z, self.v, self.theta], list(values)).call([0, 0, 0])
        return [np.nan_to_num(value.full()) for value in found]

    def _backed_off(self, name: str, group: str, rows: ca.SX, hard: bool) -> PlanConstraint:
        plant, noise = self.plant, self.known.context.noise
        spread = np.zeros(self.n)
        for state, (output, gain, _) in plant.direct.items():
            spread[plant.states.index(state)] = noise[plant.outputs.index(output)] / abs(gain)
        values, slopes = self._at_rest(rows, ca.jacobian(rows, self.z))
        back_off = self.known.settings.back_off
        if back_off is None:
            # It must leave room at the operating point, however near to the limit that lies.
            room, scatter = (
                np.abs(values.ravel()),
                np.linalg.norm(slopes * spread / plant.scales.x, axis=1),
            )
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
                hard = name in self.known.settings.hard
                found.append(self._backed_off(f"{name} {side}", name, row, hard))
        return found

    def _moving_input_limits(self) -> list[PlanConstraint]:
        """The limits of inputs that depend on the states; the others are bounds."""
        found = []
        low, high = (
            side[self.known.chosen] for side in self.plant.input_limits(self._x, self._point[-1])
        )
        for i, name in enumerate(self.known.inputs):
            for side, limit in (("min", low[i]), ("max", high[i])):
                if ca.depends_on(limit, self.z):
                    sign, scale = SIDES[side], self.scale[self.n + i]
                    limit = limit if side == "min" else ca.fmax(limit, low[i])
                    bias = self._varying(ca.fmax(sign * self._bias[i], 0), 0, scale)
                    row = (sign * (self._command[i] - limit) + bias) / scale
                    # The command is clipped in any case, so a small excess does no harm.
                    found.append(PlanConstraint(f"{name} {side}", name, row, 10 * TOLERANCE, True))
        return found

    def _set(self, name: str, found: SafeSet, hard: bool) -> PlanConstraint:
        values = self._x[self.plant.index("states", found.variables)]
        return self._backed_off(name, name, found.excess(self.plant, values), hard)

    def box(self) -> tuple[ca.SX, ca.SX]:
        """The bounds on v, in the loop's signals."""
        known, sides = self.known, []
        limits = self.plant.input_limits(self._x, known.view.parameters)
        for (side, sign), limit in zip(SIDES.items(), limits, strict=True):
            entries = []
            for i, (name, own) in enumerate(
                zip(known.inputs, limit[known.chosen].elements(), strict=True)
            ):
                own = np.inf if ca.depends_on(own, self.z) else sign * own
                own -= ca.fmax(sign * self._bias[i], 0)
                entries.append(sign * ca.fmin(own, sign * known.bounds[name, side]))
            sides.append(self.scaled(column(*entries), self.n))
        return sides[0], ca.fmax(*sides)

    def scaled(self, values: Any, first: int = 0) -> Any:
        """States and commands, from the ``first`` on, as scaled deviations."""
        part = slice(first, first + values.shape[0])
        return (values - self.origin[part]) / self.scale[part]

    def _stacked(self, items: list[PlanConstraint]) -> tuple[ca.Function, list[PlanConstraint]]:
        rows = column(*(item.rows for item in items))
        owners = [item for item in items for _ in range(item.rows.numel())]
        return function("rows", [self.z, self.v, self.theta], [rows]), owners

    @cached_property
    def path_rows(self) -> tuple[ca.Function, list[PlanConstraint]]:
        """(z, v, theta) -> the rows at one point, and the constraint of each row."""
        return self._stacked(self.path)

    @cached_property
    def terminal_rows(self) -> tuple[ca.Function, list[PlanConstraint]]:
        """The same for the end of the plan."""
        return self._stacked(self.terminal)

    @cached_property
    def dynamics(self) -> ca.Function:
        """(z, v, theta) -> z'."""
        return function("dynamics", [self.z, self.v, self.theta], [self.rate])

    @cached_property
    def places(self) -> list[list[int]]:
        """The rows that are imposed at each place within a step; at its start, those that jump."""
        rows = self.path_rows[0](self.z, self.v, self.theta).elements()
        jumping = [i for i, row in enumerate(rows) if ca.depends_on(row, self.v)]
        return [jumping] + [list(range(len(rows)))] * (len(POINTS) * self.tuning.elements)

    @cached_property
    def owners(self) -> list[PlanConstraint]:
        """The constraint of each of a step's rows."""
        return [self.path_rows[1][i] for place in self.places for i in place]

    def slack_columns(self, owners: list[PlanConstraint]) -> ca.DM:
        """How far a unit of each group's slack, which costs 1, relaxes each row."""
        groups = list(dict.fromkeys(item.group for item in owners))
        matrix = ca.DM(len(owners), len(groups))
        for i, item in enumerate(owners):
            matrix[i, groups.index(item.group)] = (HARD if item.hard else SOFT) ** -0.5
        return matrix

    def _step_symbols(self) -> tuple[list[ca.SX], list[ca.SX]]:
        points = ca.SX.sym("points", self.width)
        return [self.z, column(points, self.v), self.theta], [self.z, *ca.vertsplit(points, self.n)]

    @cached_property
    def step_rows(self) -> ca.Function:
        """(z at the start, a column of the plan, theta) -> the rows of a step.

        The parabola through a row's three values in an element stays below the greatest of its
        Bernstein coefficients, so bounding those bounds it between the points too.
        """
        arguments, states = self._step_symbols()
        values = [self.path_rows[0](state, self.v, self.theta) for state in states]
        rows = [column(*(values[0][i] for i in self.places[0]))]
        for first in range(0, len(values) - 1, 2):
            start, inner, end = values[first : first + 3]
            rows += [2.25 * inner - start - 0.25 * end, end]
        return function("step_rows", arguments, [column(*rows)])

    @cached_property
    def step_defects(self) -> ca.Function:
        """The same arguments -> the collocation equations."""
        arguments, states = self._step_symbols()
        length, defects = self.tuning.step / self.tuning.elements, []
        for first in range(0, len(states) - 1, 2):
            start, *inner = states[first : first + 3]
            for (a, b), state in zip(SLOPES, inner, strict=True):
                rise = a * (inner[0] - start) + b * (inner[1] - start)
                defects.append(rise - length * self.dynamics(state, self.v, self.theta))
        return function("step_defects", arguments, [column(*defects)])

    def stage_cost(self, z: Any, v: Any, wanted: Any) -> Any:
        """The cost of one step, without that of the move."""
        return square(self.Q, z - wanted[: self.n]) + square(self.R, v - wanted[self.n :])

    def end_of(self, plan: Any) -> Any:
        """z at the end of each step."""
        return plan[self.width - self.n : self.width, :]

    @cached_property
    def assess(self) -> ca.Function:
        """(plan, data) -> summary, by the model alone: the recheck of every back end.

        ``worst`` is the greatest row of each of ``names``. ``beyond`` is the same without the
        back-off, so it is positive where the limit itself is crossed.
        """
        n, m = self.n, self.m
        carried = Layout(z=n, before=m, cost=1, defect=1, rows=len(self.path_rows[1]), box=2 * m)
        state, now = ca.SX.sym("state", carried.size), ca.SX.sym("now", self.width + m)
        wanted, low, high = ca.SX.sym("wanted", n + m), ca.SX.sym("low", m), ca.SX.sym("high", m)
        old, v = carried.split(state), now[self.width :]
        defects, rows = (f(old.z, now, self.theta) for f in (self.step_defects, self.step_rows))
        # A fast mode magnifies its equation's error, by as much as it then shrinks its effect.
        stiffness = ca.diag(ca.jacobian(defects, now)[:, : self.width])
        errors = ca.fabs(defects) / ca.fmax(stiffness, 1)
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

        ends = self.terminal_rows[0](old.z, 0, self.theta)
        values = column(old.rows, ends, old.box).elements()
        items = self.path + self.terminal
        spare = [b for item in items for b in np.broadcast_to(item.back_off, item.rows.numel())]
        spare += [10 * TOLERANCE] * (2 * m)
        names = [item.name for item in self.path_rows[1] + self.terminal_rows[1]] + self.box_names
        own = [[i for i, name in enumerate(names) if name == key] for key in self.names]
        result = self.summary.join(
            cost=old.cost + square(self.P, old.z - wanted[:n]),
            defect=old.defect,
            worst=column(*(peak(*(values[i] for i in rows)) for rows in own)),
            beyond=column(*(peak(*(values[i] - spare[i] for i in rows)) for rows in own)),
        )
        last = function("assess_end", [state, wanted, self.theta], [result])

        plan, data = self.symbols()
        given = self.data.split(data)
        first = ca.vertcat(given.start, given.before, 0, 0, np.full(carried.size - n - m - 2, -1e9))
        many = step.mapaccum(self.N, {"base": -1})
        states = many(first, plan, given.wanted[:, :-1], given.theta, given.low, given.high)
        return function(
            "assess", [plan, data], [last(states[:, -1], given.wanted[:, -1], given.theta)]
        )

    def symbols(self) -> tuple[ca.MX, ca.MX]:
        """New symbols for a plan and for the data."""
        return ca.MX.sym("plan", self.width + self.m, self.N), ca.MX.sym("data", self.data.size)

    @cached_property
    def hard(self) -> list[bool]:
        """Whether each of ``names`` is hard."""
        soft = {item.name for item in self.path if not item.hard}
        return [name not in soft for name in self.names]


def square(weight: ca.DM, value: Any) -> Any:
    """value' weight value."""
    return ca.dot(value, weight @ value)
