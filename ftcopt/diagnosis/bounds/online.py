"""The ``bounds`` observer in the loop: its signals and its events."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.diagnosis.bounds.equations import Tracking
from ftcopt.diagnosis.bounds.exhibits import enclosure_chart
from ftcopt.errors import listed
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.loop import call
from ftcopt.simulation.loop.routines import Routine, Store
from ftcopt.simulation.scenario.actuators import SAMPLES_ONLY
from ftcopt.simulation.scenario.sensors import ARRIVED
from ftcopt.solvers.graphs.control import some

FITS_AGAIN = "the readings fit a healthy plant again"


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
        self._logged = loop.has(f"{(*plant.outputs, '')[0]}.known") and not loop.has(SAMPLES_ONLY)
        detects = alarm and bool(plant.faults or model.assumptions.lost)
        self._tracking = tracking = Tracking(model, self._logged, detects)
        self._result = loop.setting(tracking.first_result())
        now, size = tracking.result.split(self._result), model.coordinates.size
        for signal, value in zip(box_signals(self.name, model), now.box.elements(), strict=True):
            loop.write(signal, value, record=False)
        system = model.system
        ends = {x: (-now.box[size + i], now.box[i]) for i, x in enumerate(system.states)}
        ends |= {z: (now.solved[2 * i], now.solved[2 * i + 1]) for i, z in enumerate(system.solved)}
        for state, (low, high) in ends.items():
            unit = plant.units[state]
            for suffix, value in (("", (low + high) / 2), (".low", low), (".high", high)):
                loop.write(f"{self.name}.{state}{suffix}", value, unit)
        valid = loop.setting(1, f"{self.name}.bounds.valid")

        commands = loop.read(*(f"{name}.command" for name in plant.inputs))
        last = loop.memory(plant.operating_point.u)
        loop.update(last, commands)
        # Only a command that stayed as it was at the sample is known between samples.
        strayed = loop.state(np.zeros(len(plant.inputs)), 1e30)
        loop.rate(strayed, ca.if_else(commands == last, 0, 1))
        low = high = ca.if_else(strayed != 0, np.nan, last)
        if self._logged:
            # A log's inputs are joined by straight lines.
            low, high = (
                ca.if_else(side, last, commands) for side in (last < commands, last > commands)
            )
        given = tracking.given.join(
            time=loop.time, readings=self._readings(loop), low=low, high=high
        )
        routine = Routine(tracking.function, Store(tracking.first_store), given)
        step = call(loop, 1 if restart else valid, self._result, routine)
        self._loose = loop.setting(np.zeros(len(plant.inputs)))
        changes = [(strayed, 0), (self._loose, strayed)]
        loop.transition(some(strayed != 0), changes, reason=self._warn_of_strays, after=step)
        for guard, changes, kind, reason in (
            (valid * some(now.failure), [(valid, 0)], "assumption-broken", self._why_broken),
            (now.alarm > 0, [], "alarm", self._why_alarmed),
            (now.alarm < 0, [], "alarm-over", lambda _: f"{self.name}: {FITS_AGAIN}"),
        ):
            loop.transition(guard, changes, kind, reason, after=step, observer=self.name)
        self._broken: float | None = None
        loop.on_start(self._start)
        loop.on_finish(self._finish)

    def _readings(self, loop: Loop) -> ca.SX:
        """NaN where there is no new one. What an analyser holds says nothing new."""
        plant = self.model.plant
        readings = loop.read(*(f"{name}.measured" for name in plant.outputs))
        for i in plant.index("outputs", [y for y in plant.outputs if y in plant.ode.periods]):
            signals = (f"{plant.outputs[i]}.{word}" for word in (ARRIVED, "fresh"))
            fresh = next((loop.read(name) for name in signals if loop.has(name)), ca.SX(0))
            if self._logged:
                # Only a change tells when a logged reading came.
                loop.update(held := loop.memory(np.nan), readings[i])
                fresh *= ca.fabs(readings[i] - held) > 0
            readings[i] = ca.if_else(fresh, readings[i], np.nan)
        return readings

    def _warn_of_strays(self, run: Run) -> None:
        if not self._logged:
            names = listed(np.array(self.model.plant.inputs)[run.get(self._loose) != 0])
            run.warn(
                f"{self.name} allows for any value of {names} between samples, where it was not "
                "held. Sampled controllers give tighter bounds."
            )

    def _unexplained(self, run: Run, part: str) -> list[str]:
        flags = run.get(self._result)[self._tracking.result.at[part]]
        return [name for name, flag in zip(self.model.plant.outputs, flags, strict=False) if flag]

    def _why_broken(self, run: Run) -> str:
        cause = "the bounds have grown until the equations cannot be bounded within them"
        if names := self._unexplained(run, "failure"):
            cause = f"no state within the assumptions explains the readings of {listed(names)}"
        self._broken = run.time
        run.warn(f"From t = {run.time:.6g} on, {self.name} guarantees nothing: {cause}.")
        return f"{self.name}: {cause}"

    def _why_alarmed(self, run: Run) -> str:
        names = listed(self._unexplained(run, "misfits"))
        return f"{self.name}: no healthy plant explains the readings of {names}"

    def _start(self, run: Run) -> None:
        self._broken = None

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
