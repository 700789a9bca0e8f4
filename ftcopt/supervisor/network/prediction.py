"""A unit simulates itself under its own laws, for inlets of which it knows only bounds."""

from __future__ import annotations

import contextlib
import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.bounded.robust import Bounds, RobustLyapunov, bound_vector
from ftcopt.errors import DesignError
from ftcopt.plant.unit import UnitPlant
from ftcopt.simulation import Context, View
from ftcopt.simulation.protocol.recovery import Path, Situation, integrator_options, within_limits
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.switching.fallbacks import Laws

CHUNK = 25
MAX_CORNERS = 16
# An envelope has settled once a window of this many time constants adds less than this share to it.
WINDOW, SETTLED, MAX_WINDOWS = 6, 5e-3, 12
# A share of the scale by which a start is moved, so that no path rests on an unstable steady state.
NUDGE = 1e-3

Case = Mapping[str, float]


def corners(bounds: Bounds) -> list[Case]:
    """The extreme combinations of the finite bounds; of many, the outermost and a random choice."""
    spans = {name: pair for name, pair in bounds.items() if np.isfinite(pair).all()}
    sides = np.array(list(itertools.islice(np.ndindex((2,) * len(spans)), MAX_CORNERS)), int)
    if 2 ** len(spans) > MAX_CORNERS:
        sides = np.random.default_rng(0).integers(2, size=sides.shape)
        sides[0], sides[-1] = 0, 1
    return [{name: spans[name][i] for name, i in zip(spans, row, strict=True)} for row in sides]


class Rehearsal:
    """The unit under ``controllers``, of which the first wins an input.

    Sampled laws are held, since a sliding law would stall a continuous integration. A controller
    with no explicit law is listed in ``lawless``; it keeps its command, or a law stands in for it.
    """

    def __init__(self, context: Context, plant: UnitPlant, controllers: Sequence[str]) -> None:
        self.plant, self.lawless = plant, list[str]()
        bounds = ca.SX.sym("bounds", len(bound_vector(plant, {})))
        held: list[tuple[ca.SX, ca.SX]] = []
        periods = [0.0]

        def command(name: str, view: View) -> ca.SX:
            controller, own = context.controllers[name], context.of("controllers", name)
            try:
                if isinstance(controller, RobustLyapunov):
                    value = controller.law(own, view, bounds)
                else:
                    value = controller.commands(own, view)
            except DesignError:
                self.lawless.append(name)
                return view.u[plant.index("inputs", controller.driven(plant))]
            if controller.stand_in:
                self.lawless.append(name)
            if controller.continuous:
                return value
            periods.append(controller.period(plant))
            held.append((ca.SX.sym("held", value.numel()), value))
            return held[-1][0]

        self.laws = laws = Laws(context, controllers, command)
        self.period, self._scale = max(periods), laws.scale
        symbols, values = (column(*(pair[i] for pair in held)) for i in (0, 1))
        step = ca.SX.sym("step")
        given = column(laws.fixed, bounds, step)
        ode = ca.substitute(laws.rate, laws.x, laws.x * laws.scale) * step / laws.scale
        problem = {"x": laws.x, "p": column(given, symbols), "ode": ode}
        flow = ca.integrator("flow", "cvodes", problem, 0, 1, integrator_options(1e-7, 2000))
        outlets = column(*(plant.terms[name] for name in plant.outlets))
        seen = column(laws.limited, ca.substitute(outlets, plant.u, laws.u))
        look = ca.Function("look", [laws.x, given], [values, ca.substitute(seen, symbols, values)])
        x, p = ca.MX.sym("x", laws.x.numel()), ca.MX.sym("p", given.numel())
        commands, shown = look(x, p)
        after = flow(x0=x / laws.scale, p=ca.vertcat(p, commands))["xf"] * laws.scale
        self._look, self._step = look, ca.Function("step", [x, p], [after, shown])
        self._steps = self._step.mapaccum(CHUNK)

    def _given(self, now: Situation, case: Case, tuning: Array, step: float) -> Array:
        known = self.laws.known(replace(now, parameters={**now.parameters, **case}))
        return np.concatenate([known, tuning, [step]])

    def _run(self, start: Array, given: Array, count: int = CHUNK) -> tuple[Array, Array]:
        """The states after each step, and the limited values and outlets before it; or NaN."""
        if np.isfinite(start).all():
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                states, seen = (self._steps if count == CHUNK else self._step)(start, given)
                return states.full().T, seen.full().T
        width = len(self.plant.limits) + len(self.plant.outlets)
        return np.full((count, len(start)), np.nan), np.full((count, width), np.nan)

    def _start(self, now: Situation, memory: Mapping[str, float]) -> Array:
        own = self.laws.first(now)
        return np.append(now.x, [memory.get(name, value) for name, value in own.items()])

    def path(
        self, now: Situation, case: Case, span: float, tuning: Array, memory: Mapping[str, float]
    ) -> tuple[Path, Array]:
        """The path for steady inlets, and its outlets. ``tuning`` is a robust law's bounds."""
        step = self.period or span / (2 * CHUNK)
        whole = int(span / step + 1e-6) if span else 0
        rest = span - whole * step
        plan = [(CHUNK, step)] * (whole // CHUNK) + [(1, step)] * (whole % CHUNK)
        plan += [(1, rest)] * (rest > 1e-6 * step)
        states, seen = [self._start(now, memory)[None]], []
        for count, length in plan:
            found = self._run(states[-1][-1], self._given(now, case, tuning, length), count)
            states.append(found[0])
            seen.append(found[1])
        seen.append(self._look(states[-1][-1], self._given(now, case, tuning, 0))[1].full().T)
        x, limits = np.vstack(states)[:, : len(now.x)], len(self.plant.limits)
        values = np.vstack(seen).reshape(len(x), -1)
        kept = within_limits(self.plant, values[:, :limits]) & np.isfinite(x).all(axis=1)
        times = np.minimum(np.arange(len(x)) * step, span)
        return Path(times, x, np.logical_and.accumulate(kept)), values[:, limits:]

    def envelope(
        self,
        starts: Sequence[Situation],
        bounds: Bounds,
        tuning: Array,
        memory: Mapping[str, float],
    ) -> Array:
        """The least and the greatest of each outlet from now on; infinite if it never settles.

        Each start goes with one of the :func:`corners`. Inlets also swing between opposite corners.
        """
        plant, cases = self.plant, corners(bounds)
        slowest, limits = plant.scales.slowest, len(plant.limits)
        trials = [(now, case, case, np.inf) for now, case in zip(starts, cases, strict=True)]
        if len(cases) > 1:
            trials += [(starts[0], cases[0], cases[-1], k * slowest) for k in (1, 3)]
        else:
            trials *= 2
        scaled = np.nan_to_num(plant.linearise().A) * plant.scales.x / plant.scales.x[:, None]
        poles, modes = np.linalg.eig(scaled)
        nudge = NUDGE * plant.scales.x * modes[:, poles.real.argmax()].real
        states = [
            self._start(replace(now, x=now.x + (-1) ** i * nudge), memory)
            for i, (now, *_) in enumerate(trials)
        ]
        given = [[self._given(now, case, tuning, 0) for case in pair] for now, *pair, _ in trials]
        steady = steady_outlets(plant)
        low, high, time = steady.copy(), steady.copy(), 0.0
        step, least = self.period or min(plant.scales.step, slowest / 50), outlet_scales(plant)
        for window in range(1, MAX_WINDOWS + 1):
            before = high - low
            while time < window * WINDOW * slowest:
                times = time + step * np.arange(CHUNK)
                for i, (*_, half) in enumerate(trials):
                    columns = np.array(given[i])[(times / half).astype(int) % 2].T
                    columns[-1] = step
                    path, seen = self._run(states[i], columns)
                    states[i] = path[-1]
                    low = np.minimum(low, seen[:, limits:].min(axis=0))
                    high = np.maximum(high, seen[:, limits:].max(axis=0))
                time, step = time + CHUNK * step, self.period or min(1.5 * step, slowest / 20)
            settled = high - low - before <= SETTLED * (high - low + NUDGE * least)
            if (window > 1 and settled.all()) or not np.isfinite(low + high).all():
                break
        return np.where(settled, [low, high], [[-np.inf], [np.inf]]).T


def steady_outlets(plant: UnitPlant) -> Array:
    """The outlets at the operating point."""
    function = plant.function([plant.terms[name] for name in plant.outlets])
    return plant.call(function, plant.operating_point.x)


def outlet_scales(plant: UnitPlant, sizes: Array | None = None) -> Array:
    """How far each outlet moves when the states move by ``sizes``, by default their scales."""
    outlets = column(*(plant.terms[name] for name in plant.outlets))
    moved = ca.fabs(ca.jacobian(outlets, plant.x)) @ (plant.scales.x if sizes is None else sizes)
    return np.nan_to_num(plant.call(plant.function([moved]), plant.operating_point.x), posinf=0)
