"""One step of FLMPC: map the input limits along the prediction, solve the QP, choose a command."""

from __future__ import annotations

import time
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.flmpc.design import Linear, predicts_limits
from ftcopt.control.nmpc.step import BACKUP, NEVER, OLD_PLAN, PLAN
from ftcopt.control.predictive.exhibits import packed
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import affine_fields, lie_derivative
from ftcopt.simulation import View
from ftcopt.solvers.graphs.building import Layout, column, eliminated, function, not_finite, peak
from ftcopt.solvers.graphs.kernel import Kernel
from ftcopt.solvers.optimise.feasible_directions import NAME, feasible_directions
from ftcopt.solvers.optimise.qp import FAILED, OPTIMAL, STATUSES, TOLERANCE, qp_function
from ftcopt.solvers.record import SolverRecord

if TYPE_CHECKING:
    from ftcopt.control.flmpc.kind import Flmpc

NEWTON_STEPS = 6
# The longest of those steps, in scales.
NEWTON_REACH = 5.0
# `age` counts the steps since the last good solve, `changed` is set when the source of the command
# changes, and `unmapped` counts the later moves for which no predicted state was found.
REPORTED = (
    *("count", "status", "iterations", "cost", "residual"),
    *("binding", "source", "changed", "age", "unmapped"),
)


def _clip(value: Any, low: Any, high: Any) -> ca.SX:
    return ca.fmax(ca.fmin(value, high), low)


class FlmpcStep:
    """Maps (signals, memory) to the next memory. ``backup`` is the gain for when no plan is left.

    The signals are in the plant's units. Of a command, ``gain`` * command + ``bias`` arrives; ``u``
    holds the inputs that it does not drive, ``low`` and ``high`` limits set while running,
    ``drift`` the rate that the model does not explain, and ``wanted`` the outputs' set points.
    """

    def __init__(
        self, settings: Flmpc, plant: Plant, linear: Linear, backup: Any, purpose: str = "FLMPC"
    ) -> None:
        self.settings, self.plant, self.linear, self.purpose = settings, plant, linear, purpose
        self.chosen = plant.index("inputs", linear.form.inputs)
        self.every, self._backup = settings.every(plant), ca.DM(np.array(backup))
        self.names = [f"{name} {side}" for name in linear.form.inputs for side in ("min", "max")]
        n, k, m = len(plant.states), len(self.chosen), linear.moves
        sizes = dict(zip("xufwp", (symbol.numel() for symbol in plant.symbols), strict=True))
        own = dict.fromkeys(("gain", "bias", "low", "high", "wanted", "u_set"), k)
        self.signals = Layout(count=1, **sizes, drift=n, x_set=n, **own)
        self.memory = Layout(
            **dict.fromkeys(REPORTED, 1), command=k, e=len(linear.A), v=(k, m), plan=(k, m)
        )
        self.blank = np.zeros(self.memory.size)
        self.blank[0] = NEVER
        self._signals = ca.SX.sym("signals", self.signals.size)
        self._memory = ca.SX.sym("memory", self.memory.size)
        self._now, self._old = self.signals.split(self._signals), self.memory.split(self._memory)
        self._derive()

    def gather(self, view: View, count: Any = 0, **known: Any) -> ca.SX:
        """The signals of a view, for a healthy plant but for the parts given as ``known``."""
        plant, form, k = self.plant, self.linear.form, len(self.chosen)
        outputs = plant.function([form.coordinates[self.linear.heads]])
        parts = vars(view) | {
            "count": count,
            "p": plant.parameter_vector(view.parameters),
            "drift": np.zeros(len(plant.states)),
            "gain": np.ones(k),
            "bias": np.zeros(k),
            "low": np.full(k, -np.inf),
            "high": np.full(k, np.inf),
            "wanted": plant.call(outputs, view.x_set, view.u_set) - known.pop("offsets", 0),
            "u_set": view.u_set[self.chosen],
        }
        return self.signals.join(
            **{key: ca.SX(known.get(key, parts[key])) for key in self.signals.at}
        )

    def healthy(self, x: Any, count: int = 0) -> Array:
        """The signals at ``x`` and the sample ``count``, with all else at the operating point."""
        point, none = self.plant.operating_point, column()
        x_set, u_set, f, w = column(point.x), column(point.u), 0 * self.plant.f, 0 * self.plant.w
        view = View(column(x), none, u_set, x_set, none, u_set, f, w)
        return ca.evalf(self.gather(view, count)).full().ravel()

    def _derive(self) -> None:
        """Functions of (state, signals): e with its slope, v = c + D u with the limits, and x'."""
        plant, linear, form, now = self.plant, self.linear, self.linear.form, self._now
        field, G = affine_fields(plant, form.inputs)
        field, links, tops, gains = field + now.drift, [], [], []
        for i, (head, degree) in enumerate(zip(linear.heads, form.degrees, strict=True)):
            links.append(form.coordinates[head] - now.wanted[i])
            for _ in range(degree - 1):
                links.append(lie_derivative(links[-1], field, plant.x))
            tops.append(linear.top[i] * lie_derivative(links[-1], field, plant.x))
            gains.append(linear.top[i] * lie_derivative(links[-1], G, plant.x))
        e = column(*links) / form.scale
        self._inner = plant.index("states", form.internal)
        self._outer = [i for i in range(len(plant.states)) if i not in self._inner]
        slope = ca.jacobian(e, plant.x[self._outer]) @ ca.diag(plant.scales.x[self._outer])
        parameters = {name: plant.terms[name] for name in plant.parameters}
        low, high = (ca.SX(side)[self.chosen] for side in plant.input_limits(plant.x, parameters))
        offset, D = ca.DM(linear.low) @ e + column(*tops), ca.vertcat(*gains)
        rate = field + G @ ca.solve(D, (v := ca.SX.sym("v", len(tops))) - offset)

        def made(name: str, results: list[ca.SX], *more: ca.SX) -> ca.Function:
            known = column(now.u, now.f, now.w, now.p)
            results = ca.substitute(results, [column(*plant.symbols[1:])], [known])
            return function(name, [plant.x, self._signals, *more], results)

        self._chains = made("chains", [e, slope])
        self._fields = made("fields", [offset, D, low, high])
        if self._inner:
            inner = rate[self._inner]
            self._hidden = made("hidden", [inner, ca.jacobian(inner, plant.x[self._inner])], v)

    def _at(self, x: ca.SX) -> SimpleNamespace:
        """At a state: v = c + D u, the limits of the command, and those of the u that arrives."""
        now, (c, D, least, most) = self._now, self._fields(x, self._signals)
        low, high = _clip(now.low, least, most), _clip(now.high, least, most)
        ends = [ca.if_else(now.gain == 0, 0, now.gain * end) + now.bias for end in (low, high)]
        # A bias acts within the actuator's limits.
        ends = [ca.if_else(now.gain == 1, _clip(end, least, most), end) for end in ends]
        reach = {"least": ca.fmin(*ends), "most": ca.fmax(*ends)}
        return SimpleNamespace(c=c, D=D, low=low, high=high, **reach)

    def _command(self, at: SimpleNamespace, v: ca.SX) -> ca.SX:
        now = self._now
        asked = (ca.solve(at.D, v - at.c) - now.bias) / now.gain
        asked = ca.if_else(now.gain == 0, now.u_set, asked)
        return ca.if_else(ca.fabs(asked) <= np.inf, _clip(asked, at.low, at.high), asked)

    def _reserve(self, at: SimpleNamespace) -> ca.SX:
        now = self._now
        law = now.u_set + self._backup @ (now.x - now.x_set)
        law = ca.if_else(now.gain == 0, law, (law - now.bias) / now.gain)
        return _clip(ca.if_else(not_finite(law), now.u_set, law), at.low, at.high)

    def _predicted(self, x: ca.SX, v: ca.SX, e: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The state a sample after ``x`` whose chains are ``e``, and whether it was found."""
        x, scale, h = ca.SX(x), self.plant.scales.x[self._outer], self.linear.period
        side = ca.det(self._chains(x, self._signals)[1])
        if self._inner:
            # An implicit step, since stable zero dynamics may be much faster than the sampling.
            rate, slope = self._hidden(x, self._signals, v)
            x[self._inner] += eliminated(ca.SX.eye(len(self._inner)) - h * slope, h * rate)
        for _ in range(NEWTON_STEPS):
            value, slope = self._chains(x, self._signals)
            move = ca.solve(slope, e - value)
            x[self._outer] += scale * move * ca.fmin(1, NEWTON_REACH / ca.norm_inf(move))
        value, slope = self._chains(x, self._signals)
        near = peak(ca.fabs(e - value)) < 1e-4 * (1 + ca.norm_inf(e))
        return x, near * (ca.det(slope) * side > 0)

    @cached_property
    def _problem(self) -> SimpleNamespace:
        linear, now, old = self.linear, self._now, self._old
        k, m = len(self.chosen), linear.moves
        running = now.count - old.count <= self.every
        warm = running * (old.source != BACKUP)
        before = ca.if_else(warm, old.v[:, 0], 0)
        first = e = self._chains(now.x, self._signals)[0]
        x, places, found, unmapped = now.x, [self._at(now.x)], ca.SX(1), ca.SX(0)
        predicts = predicts_limits(self.settings, self.plant, linear)
        for j in range(1, m):
            at = places[-1]
            if predicts:
                v = ca.if_else(warm, old.v[:, j], 0)
                e = ca.DM(linear.A) @ e + ca.DM(linear.B) @ v
                x, near = self._predicted(x, v, e)
                new = self._at(x)
                sound = (ca.det(new.D) * ca.det(at.D) > 0) * (not_finite(new.c) == 0)
                found *= near * sound
                unmapped += 1 - found
                kept = {key: ca.if_else(found, vars(new)[key], a) for key, a in vars(at).items()}
                at = SimpleNamespace(**kept)
            places.append(at)
        rows, lower, upper = [], [], []
        for j, at in enumerate(places):
            inverse = ca.inv(at.D)
            row, idle = inverse @ ca.DM(linear.T[k * j : k * j + k]), inverse @ (before - at.c)
            length = ca.sqrt(ca.sum2(row**2))
            rows.append(ca.diag(1 / length) @ row)
            lower.append((at.least - idle) / length)
            upper.append((at.most - idle) / length)
        s = column(first, before)
        data = [ca.DM(linear.G) @ s, ca.vertcat(*rows), column(*lower), column(*upper)]
        flags = {"running": running, "warm": warm, "unmapped": unmapped}
        return SimpleNamespace(s=s, places=places, data=data, **flags)

    @cached_property
    def qp(self) -> ca.Function:
        """(signals, memory) -> (g, A, lower, upper): minimise w'w / 2 + g'w with A w in between."""
        return function("flmpc_qp", [self._signals, self._memory], self._problem.data)

    def _next(self, w: ca.SX, status: ca.SX, iterations: Any, residual: ca.SX) -> ca.SX:
        linear, p, now, old = self.linear, self._problem, self._now, self._old
        (g, A, lower, upper), (k, m), n = p.data, old.v.shape, len(linear.A)
        v = ca.repmat(p.s[n:], 1, m) + ca.reshape(ca.DM(linear.T) @ w, k, m)
        plan = ca.horzcat(*(self._command(at, v[:, j]) for j, at in enumerate(p.places)))
        status = ca.if_else((status == OPTIMAL) * not_finite(column(v, plan)), FAILED, status)
        good, age = status == OPTIMAL, p.running * old.age + 1
        source = ca.if_else(good, PLAN, ca.if_else(p.warm * (age < m), OLD_PLAN, BACKUP))
        later = [*range(1, m), m - 1]
        plan, at = ca.if_else(good, plan, old.plan[:, later]), p.places[0]
        command = ca.if_else(
            source == BACKUP, self._reserve(at), _clip(plan[:, 0], at.low, at.high)
        )
        rooms = [ca.reshape(room, k, m) for room in (A @ w - lower, upper - A @ w)]
        flags = [ca.mmin(room[i, :]) < TOLERANCE for i in range(k) for room in rooms]
        cost = linear.size * (ca.sumsqr(w + g) + ca.bilin(linear.rest, p.s, p.s))
        return self.memory.join(
            count=now.count,
            status=status,
            iterations=iterations,
            cost=ca.if_else(good, cost, 0),
            residual=ca.fmin(residual, 1e300),
            binding=ca.if_else(good, packed(flags), 0),
            source=source,
            changed=source != p.running * old.source,
            age=ca.if_else(good, 0, age),
            unmapped=p.unmapped,
            command=command,
            e=ca.if_else(good, p.s[:n], old.e),
            v=ca.if_else(good, v, old.v[:, later]),
            plan=plan,
        )

    @cached_property
    def whole(self) -> ca.Function:
        """(signals, memory) -> memory, by DAQP."""
        g, A, lower, upper = self._problem.data
        size = g.numel()
        solve = qp_function(size, size, diagonal=True)
        w, _, _, status, residual = solve(ca.SX.eye(size), g, A, lower, upper, -np.inf, np.inf)
        return function(
            "flmpc", [self._signals, self._memory], [self._next(w, status, 1, residual)]
        )

    @cached_property
    def law(self) -> ca.Function:
        """(signals, memory) -> the commands now, for the v of that memory's step."""
        now, old, at = self._now, self._old, self._at(self._now.x)
        command = _clip(old.command, at.low, at.high)
        if self.settings.continuous or self.settings.updates > 1:
            fresh = self._command(at, old.v[:, 0])
            command = ca.if_else((old.source == PLAN) * (not_finite(fresh) == 0), fresh, command)
        # While it is off it offers the backup law, so whatever switches it on finds nothing stale.
        command = ca.if_else(now.count - old.count < self.every, command, self._reserve(at))
        return function("flmpc_law", [self._signals, self._memory], [command])

    def explicit(self, signals: ca.SX, before: ca.SX) -> list[ca.SX]:
        """(commands, the v that they bring about) for a controller blind to later limits."""
        v, at = ca.SX.sym("v", before.numel()), self._at(self._now.x)
        e = self._chains(self._now.x, self._signals)[0]
        command = ca.solve(at.D, v - ca.DM(self.linear.K) @ column(e, v) - at.c)
        applied = at.c + at.D @ _clip(command, at.low, at.high)
        return function("explicit", [self._signals, v], [command, applied]).call([signals, before])

    @cached_property
    def _kernels(self) -> list[Kernel]:
        if self.settings.solver == "daqp":
            return [Kernel(self.whole, [None, None])]
        w, told = ca.SX.sym("w", len(self.linear.T)), ca.SX.sym("told", 3)
        given = [self._signals, self._memory, column(w, told)]
        prepare = Kernel(self.qp, [None, None])
        finish = function("finish", given, [self._next(w, *told.elements())])
        return [prepare, Kernel(finish, [*prepare.arguments, None])]

    def __call__(self, signals: Array, memory: Array) -> tuple[Array, SolverRecord]:
        """The next memory, valid until the next call. The record times the whole step."""
        first, *others = self._kernels
        began = time.perf_counter()
        first.arguments[0][:], first.arguments[1][:] = signals, memory
        results = first()
        for finish in others:
            finish.arguments[2][:] = self._descend(*results)
            results = finish()
        seconds, [after] = time.perf_counter() - began, results
        return after, self.record(after[1], after[2], after[4], seconds)

    def _descend(self, g: Array, flat: Array, lower: Array, upper: Array) -> list[float]:
        A, start = flat.reshape(len(g), -1).T, np.full(len(g), np.nan)
        with np.errstate(invalid="ignore"):
            # The middle of each interval is feasible; of an open one, the point nearest no move.
            middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, 0)
            if np.isfinite(flat).all() and np.linalg.det(A):
                start = np.linalg.solve(A, np.clip(middle, lower, upper))
        rows, bounds = np.vstack([A, -A]), np.append(upper, -lower)
        most = self.settings.iterations
        found = feasible_directions(np.eye(len(g)), g, rows, bounds, start, iterations=most)
        record = found.record
        return [*found.x, STATUSES.index(record.status), record.iterations, record.residual or 0.0]

    def record(
        self,
        status: float,
        iterations: float,
        residual: float,
        seconds: float,
        solves: int = 1,
        purpose: str = "",
    ) -> SolverRecord:
        """The record of ``solves`` steps."""
        size, solver = len(self.linear.T), "DAQP" if self.settings.solver == "daqp" else NAME
        effort = (size, 2 * size, int(iterations), seconds, float(residual), solves)
        return SolverRecord(purpose or self.purpose, "QP", solver, STATUSES[int(status)], *effort)
