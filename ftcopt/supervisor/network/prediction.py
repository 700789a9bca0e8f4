"""A unit simulates itself under its own laws, for inlets of which it knows only bounds.

The envelope of its outlets takes the place of theta_b, defined below Eq. 10 of El-Farra, Gani and
Christofides, AIChE J. 51 (2005) 1665. That bounds a norm; here each outlet has its own interval.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, scaled_map
from ftcopt.control.bounded import RobustLyapunov
from ftcopt.control.bounded.online import robust_commands
from ftcopt.control.bounded.uncertainty import Bounds, bound_signals
from ftcopt.errors import DesignError
from ftcopt.plant.unit import UnitPlant
from ftcopt.simulation import Context
from ftcopt.simulation.protocol.prediction import Command, Path, Predictor, SituationSymbols
from ftcopt.simulation.protocol.recovery import Situation
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.integrate.cvodes import attempt
from ftcopt.supervisor.switching.appraisal import corners

CHUNK = 25
# An envelope has settled once a window of this many time constants adds less than this share to it.
WINDOW, SETTLED, MAX_WINDOWS = 6, 5e-3, 12
# A share of the scale by which a start is moved, so that no path rests on an unstable steady state.
NUDGE = 1e-3

Case = Mapping[str, float]


class UnitPredictor(Predictor):
    """The unit under ``controllers``, of which the first wins an input.

    Sampled laws are held, since a sliding law would stall a continuous integration. ``approximate``
    lists the controllers whose law is only an approximation, or that have none and keep a command.
    The methods take the ``running`` values of the laws' states and of a robust law's ``bounds``.
    """

    plant: UnitPlant

    def __init__(self, context: Context, plant: UnitPlant, controllers: Sequence[str]) -> None:
        known, commands, self.period = SituationSymbols(plant), [], 0.0
        self.approximate, self.bounds = list[str](), dict[str, ca.SX]()
        for name in controllers:
            controller, law = context.controllers[name], None
            if isinstance(controller, RobustLyapunov):
                own = {signal: ca.SX.sym(signal) for signal in bound_signals(plant, name)}
                law = partial(robust_commands, controller, bounds=column(*own.values()))
                self.bounds |= own
            try:
                command = known.command(context.of("controllers", name), law)
            except DesignError:
                inputs = plant.index("inputs", controller.driven(plant))
                commands.append(Command(inputs, known.present[inputs]))
                self.approximate.append(name)
                continue
            commands.append(replace(command, held=not controller.continuous))
            self.approximate += [name] * bool(controller.stand_in)
            self.period = max(self.period, controller.period(plant))
        super().__init__(known, commands)
        shown = column(ca.substitute(outlet_terms(plant), plant.u, self.u), plant.x, self.limited)
        data = column(*self.bounds.values())
        self._step = self.step(data, shown, points=1, tolerance=1e-7, steps=2000)
        self._steps = self._step.mapaccum(CHUNK)

    def _given(self, now: Situation, case: Case, running: Case) -> Array:
        known = self.known.values(replace(now, parameters={**now.parameters, **case}))
        return np.append(known, [running[signal] for signal in self.bounds])

    def _run(self, start: Array, given: Array, step: float, count: int) -> tuple[Array, Array]:
        """The last state, and the outlets, states and limited values before each step; or NaN."""
        steps = self._steps if count == CHUNK else self._step
        found = attempt(steps, start, given, step) if np.isfinite(start).all() else None
        if found is None:
            return start * np.nan, np.full((count, steps.size1_out(1)), np.nan)
        return found[0].full()[:, -1], found[1].full().T[::2]

    def sampled_path(
        self, now: Situation, case: Case, span: float, running: Case
    ) -> tuple[Path, Array]:
        """The path for steady inlets, and its outlets."""
        plant, step = self.plant, self.period or span / (2 * CHUNK)
        whole = int(span / step + 1e-6) if span else 0
        rest = span - whole * step
        plan = [(step, CHUNK)] * (whole // CHUNK) + [(step, 1)] * (whole % CHUNK)
        # The last step has no length: it only shows the end.
        plan += [(rest, 1)] * (rest > 1e-6 * step) + [(0.0, 1)]
        state, given, rows = self.start(now, running), self._given(now, case, running), []
        for length, count in plan:
            state, seen = self._run(state, given, length, count)
            rows.append(seen)
        ends = np.cumsum([len(plant.outlets), len(plant.states)])
        outlets, x, limited = np.hsplit(np.vstack(rows), ends)
        times = np.minimum(np.arange(len(x)) * step, span)
        return Path.checked(plant, now, times, x, limited), outlets

    def envelope(self, starts: Sequence[Situation], bounds: Bounds, running: Case) -> Array:
        """The least and the greatest of each outlet from now on; infinite if it never settles.

        Each start goes with one of the :func:`corners`. Inlets also swing between opposite corners.
        """
        plant, cases = self.plant, corners(bounds)
        slowest, width = plant.scales.slowest, len(plant.outlets)
        trials = [(now, case, case, np.inf) for now, case in zip(starts, cases, strict=True)]
        if len(cases) > 1:
            trials += [(starts[0], cases[0], cases[-1], k * slowest) for k in (1, 3)]
        else:
            trials *= 2
        poles, modes = np.linalg.eig(scaled_map(np.nan_to_num(plant.linearise().A), plant.scales.x))
        nudge = NUDGE * plant.scales.x * modes[:, poles.real.argmax()].real
        moved = (replace(now, x=now.x + (-1) ** i * nudge) for i, (now, *_) in enumerate(trials))
        states = [self.start(now, running) for now in moved]
        given = [[self._given(now, case, running) for case in pair] for now, *pair, _ in trials]
        low = high = plant.call(plant.function([outlet_terms(plant)]), plant.operating_point.x)
        time = 0.0
        step, least = self.period or min(plant.scales.step, slowest / 50), outlet_scales(plant)
        for window in range(1, MAX_WINDOWS + 1):
            before = high - low
            while time < window * WINDOW * slowest:
                times = time + step * np.arange(CHUNK)
                for i, (*_, half) in enumerate(trials):
                    columns = np.array(given[i])[(times / half).astype(int) % 2].T
                    states[i], seen = self._run(states[i], columns, step, CHUNK)
                    low = np.minimum(low, seen[:, :width].min(axis=0))
                    high = np.maximum(high, seen[:, :width].max(axis=0))
                time, step = time + CHUNK * step, self.period or min(1.5 * step, slowest / 20)
            settled = high - low - before <= SETTLED * (high - low + NUDGE * least)
            if (window > 1 and settled.all()) or not np.isfinite(low + high).all():
                break
        return np.where(settled, [low, high], [[-np.inf], [np.inf]]).T


def outlet_terms(plant: UnitPlant) -> ca.SX:
    """The outlets, in the plant's symbols."""
    return column(*(plant.terms[name] for name in plant.outlets))


def outlet_scales(plant: UnitPlant, sizes: Array | None = None) -> Array:
    """How far each outlet moves when the states move by ``sizes``, by default their scales."""
    slopes = ca.fabs(ca.jacobian(outlet_terms(plant), plant.x))
    moved = slopes @ (plant.scales.x if sizes is None else sizes)
    return np.nan_to_num(plant.call(plant.function([moved]), plant.operating_point.x), posinf=0)
