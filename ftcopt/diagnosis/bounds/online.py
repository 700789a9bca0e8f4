"""The ``bounds`` observer as it runs: at each sample it predicts its box, and cuts it."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.diagnosis.bounds.exhibits import enclosure_chart
from ftcopt.diagnosis.bounds.trail import Commands, Trail
from ftcopt.errors import listed
from ftcopt.sets.reach.flow import Lost
from ftcopt.simulation import Context, Loop, Run
from ftcopt.solvers.graphs.building import column

# An alarm ends this many time constants after its last finding, if the later half had none.
CALM = 5
# An actuator with no limit is taken to be within this many scales of its rest when a log begins.
UNKNOWN = 100


def box_signals(name: str, model: Enclosing) -> list[str]:
    """The signals that hold the observer's box, as upper bounds on (z, -z)."""
    return [f"{name}.box.{k}" for k in range(2 * model.coordinates.size)]


class Tracker:
    """Writes ``NAME.X.low``, ``NAME.X.high`` and their middle ``NAME.X`` for each state.

    Once an assumption is broken, ``NAME.bounds.valid`` is 0 for good, and they are only a guess.
    """

    def __init__(
        self, context: Context, loop: Loop, model: Enclosing, alarm: bool, restart: bool
    ) -> None:
        self.name, self.model, plant = context.name, model, context.plant
        self._detects = alarm and bool(plant.faults or model.assumptions.lost)
        self._box, size = loop.setting(model.first), model.coordinates.size
        for signal, value in zip(box_signals(self.name, model), self._box.elements(), strict=True):
            loop.write(signal, value, record=False)
        system = model.system
        self._solved = loop.setting(self._solved_in(model.first))
        ends = {x: (-self._box[size + i], self._box[i]) for i, x in enumerate(system.states)}
        ends |= {
            z: (self._solved[2 * i], self._solved[2 * i + 1]) for i, z in enumerate(system.solved)
        }
        for state, (low, high) in ends.items():
            unit = plant.units[state]
            for suffix, value in (("", (low + high) / 2), (".low", low), (".high", high)):
                loop.write(f"{self.name}.{state}{suffix}", value, unit)
        self._valid = loop.setting(1, f"{self.name}.bounds.valid")

        commands = loop.read(*(f"{name}.command" for name in plant.inputs))
        last = loop.memory(plant.operating_point.u)
        loop.update(last, commands)
        # Only a command that stayed as it was at the sample is known between samples.
        strayed = loop.state(np.zeros(len(plant.inputs)), 1e30)
        loop.rate(strayed, ca.if_else(commands == last, 0, 1))
        self._strayed, self._logged = strayed, loop.has(f"{(*plant.outputs, '')[0]}.known")
        readings = loop.read(*(f"{name}.measured" for name in plant.outputs))
        for i, name in enumerate(plant.outputs):
            # What an analyser holds says nothing new.
            if name in plant.ode.periods:
                fresh = loop.read(f"{name}.fresh") if loop.has(f"{name}.fresh") else ca.SX(0)
                if self._logged:
                    # Only a change tells when a logged reading came.
                    loop.update(held := loop.memory(np.nan), readings[i])
                    fresh *= ca.fabs(readings[i] - held) > 0
                readings[i] = ca.if_else(fresh, readings[i], np.nan)
        self._seen = loop.probe(readings)
        self._commands = loop.probe(column(last, commands if self._logged else last))
        loop.on_start(self._start)
        loop.wake_when(1 if restart else self._valid, self._sample)
        loop.on_finish(self._finish)

    def _solved_in(self, box: Array) -> Array:
        model = self.model
        return model.solved(box, model.unknowns()) if model.system.solved else np.zeros(2)

    def _start(self, run: Run) -> None:
        model, plant = self.model, self.model.plant
        # A log does not tell what was sent before it began, nor where that took the actuators.
        self._sent = Commands(model, None if self._logged else plant.operating_point.u)
        self._trail, self._healthy = Trail(self._sent), Trail(self._sent, healthy=True)
        if self._logged and model.system.slews.size:
            anywhere = np.outer([-UNKNOWN, UNKNOWN], model.system.scale[len(model.system.states) :])
            resting = model.system.extended(plant.operating_point.x)[len(model.system.states) :]
            low, high = np.array(plant.input_limits(plant.operating_point.x))[
                :, plant.index("inputs", model.system.origins[len(model.system.states) :])
            ]
            positions = np.clip(resting + anywhere, low, high)
            first = model.box_of(model.assumptions.first_box(plant), positions)
            self._trail.box = self._healthy.box = first
        self._before: float | None = None
        self._alarmed: float | None = None
        self._broken: float | None = None

    def _applied(self, run: Run) -> Array:
        """The least and the greatest command of each input since the last sample, or NaN."""
        ends = np.sort(run.get(self._commands).reshape(2, -1), axis=0)
        if (strayed := run.get(self._strayed) != 0).any():
            run.set(self._strayed, 0)
        # A log's inputs are joined by straight lines.
        if strayed.any() and not self._logged:
            names = listed(np.array(self.model.plant.inputs)[strayed])
            run.warn(
                f"{self.name} allows for any value of {names} between samples, where it was not "
                "held. Sampled controllers give tighter bounds."
            )
            ends[:, strayed] = np.nan
        return ends

    def _advanced(self, trail: Trail, time: float, readings: Array) -> str:
        """Why there is no next box, if there is not."""
        try:
            unexplained = trail.advance(time, readings)
        except Lost:
            return "the bounds have grown until the equations cannot be bounded within them"
        cause = f"no state within the assumptions explains the readings of {listed(unexplained)}"
        return cause if unexplained else ""

    def _sample(self, run: Run) -> None:
        applied, readings = self._applied(run), run.get(self._seen)
        self._sent.forget(run.time if self._before is None else self._before)
        if self._before is not None:
            self._sent.add(self._before, applied)
        self._before = run.time
        if cause := self._advanced(self._trail, run.time, readings):
            self._trail.restart(run.time, self._restarted(self._trail.box, readings))
        box = self._trail.box
        if cause and self._broken is None:
            self._broken = run.time
            run.set(self._valid, 0)
            run.warn(f"From t = {run.time:.6g} on, {self.name} guarantees nothing: {cause}.")
            run.event("assumption-broken", f"{self.name}: {cause}", observer=self.name)
        run.set(self._box, box)
        run.set(self._solved, self._solved_in(box))
        if self._detects:
            self._detect(run, box, readings)

    def _restarted(self, box: Array, readings: Array) -> Array:
        """A small box near the last that fits the readings, so that there is still an estimate."""
        model, (high, low) = self.model, np.split(box, 2)
        centre = np.append(high - low, low - high) / 2
        for width in np.geomspace(1e-3, 1e3, 13):
            wider = centre + width * model.flow.scale
            found, unexplained = model.corrected(wider, readings, model.unknowns())
            if not unexplained:
                return found
        return centre

    def _detect(self, run: Run, box: Array, readings: Array) -> None:
        """The same bounds without faults hold a healthy plant, so an empty box proves a fault."""
        calm = CALM * self.model.plant.scales.slowest
        if self._alarmed is not None and run.time - self._alarmed < calm / 2:
            # So soon after a finding, another would change nothing.
            self._healthy.restart(run.time, box)
            return
        cause = self._advanced(self._healthy, run.time, readings)
        if cause:
            self._healthy.restart(run.time, box)
        if cause.startswith("no state"):
            if self._alarmed is None:
                reason = cause.replace("no state within the assumptions", "no healthy plant")
                run.event("alarm", f"{self.name}: {reason}", observer=self.name)
            self._alarmed = run.time
        elif self._alarmed is not None and run.time - self._alarmed > calm:
            self._alarmed = None
            run.event(
                "alarm-over",
                f"{self.name}: the readings fit a healthy plant again",
                observer=self.name,
            )

    def _finish(self, run: Run) -> None:
        system = self.model.system
        widths = {
            state: float(
                np.mean(
                    run.column(f"{self.name}.{state}.high") - run.column(f"{self.name}.{state}.low")
                )
            )
            for state in ((*system.states, *system.solved) if run.count and run.detailed else ())
        }
        run.results[self.name] = {"assumption_broken": self._broken, "mean_widths": widths}
        if widths:
            run.show(enclosure_chart(self.name, self.model.plant, run))
