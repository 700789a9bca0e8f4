"""The one prediction of the plant from a :class:`Situation`, under given commands."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.plant.effects import delivered
from ftcopt.plant.symbolic import limit_bounds
from ftcopt.simulation.protocol.method import Context
from ftcopt.simulation.protocol.recovery import Situation
from ftcopt.simulation.protocol.view import LawState, View
from ftcopt.solvers.graphs.building import clip, column, function, like, peak
from ftcopt.solvers.integrate.cvodes import Trajectories, flow
from ftcopt.solvers.integrate.rosenbrock import watched_flow
from ftcopt.solvers.interval.graph import IntervalGraph

# Where a limit may hide between two points of a path: how many gaps are refined, and how often.
MOST_GAPS, REFINEMENTS = 3, 2
# In samples, the lag with which an actuator that has a rate limit closes the last of its gap.
CLOSING = 0.1
# The share of its scale by which a limit may seem passed, and the most steps of a path in a graph.
ROUNDING, STEPS = 1e-8, 4000


def limit_excess(plant: Plant, values: Array, parameters: Mapping[str, float]) -> Array:
    """For rows of the limited values: how many scales each lies beyond its limits."""
    low, high = np.array([(limit.min, limit.max) for limit in plant.limits]).reshape(-1, 2).T
    if parameters and plant.limits:
        low, high = map(np.ravel, limit_bounds(plant, parameters))
    return np.maximum(low - values, values - high) / plant.scales.limits - ROUNDING


def within_limits(plant: Plant, values: Array, parameters: Mapping[str, float]) -> np.ndarray:
    """For rows of the limited values: whether each row keeps all the safety limits."""
    return np.asarray((limit_excess(plant, values, parameters) <= 0).all(axis=1))


@dataclass(frozen=True)
class Path:
    """A prediction. ``safe`` tells, for each time, whether every limit has held until then."""

    times: Array
    states: Array
    safe: np.ndarray

    @classmethod
    def checked(
        cls, plant: Plant, now: Situation, times: Array, states: Array, limited: Array
    ) -> Path:
        """The path with these states and limited values, a row for each time."""
        kept = within_limits(plant, limited, now.parameters) & np.isfinite(states).all(axis=1)
        return cls(times, states, np.logical_and.accumulate(kept))


@dataclass(frozen=True)
class Command:
    """What one law asks of the ``inputs`` at these positions; ``held`` if it is sampled."""

    inputs: list[int]
    value: ca.SX
    held: bool = False
    states: Mapping[str, LawState] = field(default_factory=dict)


class SituationSymbols:
    """A situation as symbols, to write commands in. ``present`` holds the commands as they are."""

    def __init__(self, plant: Plant) -> None:
        self.plant, (x, u, f, w, p) = plant, plant.symbols
        self.present, self.gain, self.bias, u_set = (ca.SX.sym("u", u.numel()) for _ in range(4))
        x_set = ca.SX.sym("x_set", x.numel())
        self.vector = column(u, f, w, p, self.present, self.gain, self.bias, x_set, u_set)
        parameters = {name: plant.terms[name] for name in plant.parameters}
        y, y_set = plant.measure(x, u, f, w, parameters), plant.measure(x_set, u_set)
        self.view = View(x, y, u, x_set, y_set, u_set, f, w, parameters)

    def values(self, now: Situation) -> Any:
        """``vector`` in a situation, of numbers or of symbols.

        A failed actuator goes on delivering what it does now.
        """
        failed, p = now.gain == 0, self.plant.parameter_vector(now.parameters)
        where, stack = (ca.if_else, ca.vcat) if isinstance(now.u, ca.SX) else (np.where, np.hstack)
        present = where(failed, now.u, (now.u - now.bias) / where(failed, 1, now.gain))
        actuators = (present, now.gain, where(failed, now.u, now.bias))
        return stack([now.u, now.f, now.w, p, *actuators, now.x_set, now.u_set])

    def command(self, context: Context, law: Callable[..., ca.SX] | None = None) -> Command:
        """The continuous command of the controller of ``context``, or of ``law`` in its place.

        As in the design of a set, it takes faults, disturbances and parameters to be nominal.
        """
        controller, plant = context.controllers[context.name], self.plant
        nominal = {"f": column(0 * plant.f), "w": column(0 * plant.w), "parameters": {}}
        view = replace(self.view, **nominal, states={})
        value = (law or controller.commands)(context, view)
        states = {f"{context.name}.{key}": state for key, state in view.states.items()}
        return Command(plant.index("inputs", controller.driven(plant)), value, states=states)


class Predictor:
    """The plant under ``commands``, of which the first wins an input. Other inputs keep theirs.

    Its state is the plant's, followed by the ``law_states``. ``u`` is what arrives at the plant,
    and ``limited`` holds the values that the safety limits bound. With ``slewing``, the last of
    the ``law_states`` are the positions ``INPUT.sent`` of the actuators that have a rate limit.
    """

    def __init__(
        self, known: SituationSymbols, commands: Sequence[Command] = (), slewing: bool = False
    ) -> None:
        self.known, self.plant = known, known.plant
        plant, parameters = known.plant, known.view.parameters
        asked, self._held, self._sampled = ca.SX(known.present), column(), column()
        for command in reversed(commands):
            value = command.value
            if command.held:
                value = ca.SX.sym("held", value.numel())
                self._held = column(self._held, value)
                self._sampled = column(self._sampled, command.value)
            asked[command.inputs] = value
        sent = plant.saturate(plant.x, asked, parameters)
        self.law_states = {key: state for each in commands for key, state in each.states.items()}
        for name, rate in plant.ode.rates.items() if slewing else ():
            i, position = plant.inputs.index(name), ca.SX.sym(name)
            speed = clip((sent[i] - position) / (CLOSING * plant.sample_time), -rate, rate)
            state = LawState(position, known.present[i], plant.scales.u[i], speed)
            self.law_states[f"{name}.sent"], sent[i] = state, position
        self.u = delivered(plant, plant.x, sent, known.gain, known.bias, parameters)
        point = (plant.x, self.u, plant.f, plant.w, parameters)
        self.limited = column(plant.limited(*point))
        own = self.law_states.values()
        self._x = column(plant.x, *(state.symbol for state in own))
        self._rate = column(plant.derivative(*point), *(state.rate for state in own))
        self._scale = np.append(plant.scales.x, [state.scale for state in own])
        self._start = function("start", [plant.x, known.vector], [column(*(s.start for s in own))])

    def start(self, now: Situation, running: Mapping[str, Any]) -> Any:
        """The whole state. The states of the laws start afresh, unless they are ``running``."""
        if not self.law_states:
            return now.x
        fresh = self._start(now.x, self.known.values(now))
        laws = list(map(running.get, self.law_states, fresh.elements()))
        return column(now.x, *laws) if isinstance(fresh, ca.SX) else np.append(now.x, laws)

    def watched_flow(self, watched: ca.SX, tolerance: float, *data: ca.SX) -> ca.Function:
        """:meth:`path` as a graph: (state, the situation's values and ``data``, span) -> (the end,
        the most by which a limit is passed on the way and the most of each ``watched`` value)."""
        plant = self.plant
        low, high = (column(side) for side in limit_bounds(plant, self.known.view.parameters))
        beyond = (gap / plant.scales.limits for gap in (low - self.limited, self.limited - high))
        seen = column(peak(*beyond) - ROUNDING if plant.limits else -1, watched)
        problem = self._x, column(self.known.vector, *data), self._rate, self._scale, seen
        return watched_flow(*problem, tolerance=tolerance, points=Trajectories.POINTS, steps=STEPS)

    @cached_property
    def _continuous(self) -> tuple[Trajectories, ca.Function]:
        arguments = [self._x, self.known.vector]
        limited = ca.Function("limited", arguments, [column(0, self.limited)])
        return Trajectories(self._x, self.known.vector, self._rate, self._scale), limited

    @cached_property
    def _between(self) -> tuple[ca.Function, IntervalGraph]:
        arguments = [self._x, self.known.vector]
        graph = IntervalGraph(column(*arguments), self.limited)
        return function("rate", arguments, [self._rate]), graph

    def path(self, now: Situation, span: float, refinements: int = REFINEMENTS) -> Path:
        """The path over ``span`` from the whole state ``now.x``, where no command is held."""
        (solve, limited), known = self._continuous, self.known.values(now)
        states = solve(now.x, known, span) if span > 0 else now.x[None, :]
        times, values = np.linspace(0, span, len(states)), limited(states.T, known).full().T
        path = Path.checked(self.plant, now, times, states, values[:, 1:])
        for k in self._doubtful_gaps(now, path) if refinements else ():
            if not self.path(replace(now, x=states[k]), times[1], refinements - 1).safe[-1]:
                path.safe[k + 1 :] = False
                break
        return path

    def limited_at(self, x: Array, now: Situation) -> Array:
        """The limited values at the whole state ``x``."""
        return self._continuous[1](x, self.known.values(now)).full().ravel()[1:]

    def _doubtful_gaps(self, now: Situation, path: Path) -> list[int]:
        """The gaps between safe points in which bounds allow the worst crossings, in order.

        A gap's box holds its ends, and where their tangents are at its middle.
        """
        x = path.states[path.safe].T
        if x.shape[1] < 2 or not self.plant.limits:
            return []
        (rate, graph), known = self._between, self.known.values(now)
        lead = rate(x, known).full() * path.times[1] / 2
        points = np.array([x[:, :-1], x[:, 1:], (x + lead)[:, :-1], (x - lead)[:, 1:]])
        fixed = np.tile(known[:, None], x.shape[1] - 1)
        found = graph.bound(*(np.vstack([end, fixed]) for end in (points.min(0), points.max(0))))
        with np.errstate(invalid="ignore"):
            excess = limit_excess(self.plant, np.array(found).transpose(0, 2, 1), now.parameters)
        worst = np.nan_to_num(excess, nan=np.inf).max(axis=(0, 2))
        return sorted(int(k) for k in np.argsort(-worst)[:MOST_GAPS] if worst[k] > 0)

    def step(
        self, data: ca.SX, shown: ca.SX, *, points: int, tolerance: float, steps: int
    ) -> ca.Function:
        """(state, given, span) -> the state after one hold of the commands, and ``shown`` in it.

        ``given`` holds the situation's values and then the ``data`` that the commands depend on.
        ``shown`` has a column for the start, and one for each of the evenly spaced ``points``.
        """
        given = column(self.known.vector, data)
        fixed, shares = column(given, self._held), np.arange(1, points + 1) / points
        solve = flow(self._x, fixed, self._rate, self._scale, shares, tolerance, steps)
        x, values, span = like(self._x, given, column(0))
        sampled = function("sampled", [self._x, given], [self._sampled])
        held = ca.vertcat(values, sampled(x, values))
        path = ca.horzcat(x, solve(x, held, span))
        seen = function("shown", [self._x, fixed], [shown])(path, held)
        return ca.Function("step", [x, values, span], [path[:, -1], seen])
