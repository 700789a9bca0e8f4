"""Tries the tunings that ftcopt chose itself on the nonlinear plant, and warns of poor ones.

There are two trials: the healthy plant with noise, and a run that went badly with those controllers
off. Both use the loop that is already built where they can, since building costs the most.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.noise import QUIET
from ftcopt.errors import listed
from ftcopt.plant import Plant
from ftcopt.report.data.text import quantity
from ftcopt.simulation import Run, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.protocol.parts import Parts
from ftcopt.simulation.scenario.noise import output_noise
from ftcopt.simulation.tables import Noise

# The length of the healthy trial, in the samples of the slowest controller that is tried.
SAMPLES = 100
# The standard deviation of an input, as a share of its scale, from which it counts as restless.
RESTLESS = 3 * QUIET
# A run that keeps its limits is worse than no control once its errors are this many times larger.
WORSE = 1.25
NEVER = 1e300


@dataclass(frozen=True)
class Tryout:
    """``engine`` gives the loop of a scenario on a plant: the model, or the ``simulated`` one.

    ``known`` keeps the findings on the healthy plant from run to run.
    """

    parts: Parts
    simulated: Plant
    engine: Callable[[Scenario, Plant], Engine]
    known: dict[str, list[str]]

    def warn(self, run: Run, bands: Mapping[str, float], recovered: bool) -> None:
        """Warn of each controller that acted in ``run`` with a default tuning that is poor."""
        names = [
            name
            for name, controller in self.parts.settings["controllers"].items()
            if controller._tuned_by_default() and run.column(f"{name}.running").any()
        ]
        first = [name for name in names if run.column(f"{name}.running")[0]]
        groups = [first] * bool(first) + [[name] for name in names if name not in first]
        if noise := self._sensor_noise(run.scenario):
            for group in groups:
                if (key := repr((group, noise, bands))) not in self.known:
                    self.known[key] = list(self._healthy(run.scenario, group, noise, bands))
                for sentence in self.known[key]:
                    run.warn(sentence)
        if first and not recovered and (finding := self._uncontrolled(run, first, bands)):
            run.warn(
                f"With its default tuning, {listed(first)} does worse here than no control: "
                f"{finding}. {self._remedy(first)}"
            )

    def _sensor_noise(self, scenario: Scenario) -> dict[str, Noise]:
        """The scenario's, else that under [diagnosis]. No law can be blamed for any other."""
        plant = self.parts.plant
        for table in (scenario.noise, self.parts.stated_noise):
            if output_noise(plant, table).any():
                return {
                    name: noise.model_copy(update={"process": 0.0})
                    for name, noise in table.items()
                    if name in plant.outputs
                }
        return {}

    def _run(
        self, engine: Engine, scenario: Scenario, times: Array, names: Sequence[str], on: bool
    ) -> Run:
        def switch(run: Run) -> None:
            for name in names:
                run.set(f"{name}.active", on)
                run.set(f"{name}.rank", 1)

        return engine.simulate(times, scenario, detailed=False, prepare=switch)

    def _healthy(
        self,
        scenario: Scenario,
        names: Sequence[str],
        noise: dict[str, Noise],
        bands: Mapping[str, float],
    ) -> Iterator[str]:
        plant, controllers = self.parts.plant, self.parts.settings["controllers"]
        if "no steady state" in plant.ode.features:
            return
        count = SAMPLES * max(controllers[name].every(plant) for name in names)
        times = plant.sample_time * np.arange(count + 1)
        # Faults that never come leave the loop the same as the scenario's own.
        faults = scenario.faults if self.simulated is plant else []
        never = [fault.model_copy(update={"at": NEVER, "until": None}) for fault in faults]
        calm = Scenario(noise=noise, supervised=scenario.supervised, stop_at_limit=True)
        calm = calm.model_copy(update={"faults": never})
        engine = self.engine(calm, plant)
        run = self._run(engine, calm, times, names, True)
        if not all(run.column(f"{name}.running").all() for name in names):
            return
        if signs := self._signs(run, None, names, bands):
            # A controller may move the plant on purpose, to keep clear of a limit or within a set.
            silent = calm.model_copy(update={"noise": dict.fromkeys(noise, Noise())})
            quiet = self._run(engine, silent, times, names, True)
            signs = [] if quiet.count < len(times) else self._signs(run, quiet, names, bands)
        if signs:
            stated = "" if self.parts.noise.any() else " State the noise under [diagnosis]."
            yield (
                f"The default tuning of {listed(names)} is poor: on the healthy plant, sensor "
                f"noise alone {' and '.join(dict.fromkeys(signs))}.{stated} {self._remedy(names)}"
            )

    def _signs(
        self, run: Run, quiet: Run | None, names: Sequence[str], bands: Mapping[str, float]
    ) -> list[str]:
        """What is wrong in a healthy run, beside one without noise or else beside its start."""
        plant, controllers, signs = self.parts.plant, self.parts.settings["controllers"], []

        def stray(name: str) -> Array:
            values = run.column(name)
            apart = values - (quiet.column(name)[: run.count] if quiet else values[0])
            # An observer's first estimates scatter more, which says nothing of the tuning.
            return apart[len(apart) // 4 :]

        for name in (u for key in names for u in controllers[key].driven(plant)):
            if stray(name).std() > RESTLESS * plant.scales.named[name]:
                ends = np.sort(run.column(name))[[0, -1]].tolist()
                low, high = (quantity(end, plant.units[name], 3) for end in ends)
                signs.append(f"swings {name} from {low} to {high}")
        signs += [f"takes {item['variable']} over its limit" for item in run.violations[:1]]
        if left := [name for name, band in bands.items() if np.abs(stray(name)).max() > band]:
            signs.append(f"takes {listed(left)} out of the recovery band")
        if run.stopped:
            signs.append(f"stops the run, as {run.stopped.reason}")
        return signs

    def _uncontrolled(self, run: Run, names: Sequence[str], bands: Mapping[str, float]) -> str:
        """How the run is worse than it is with these controllers off; empty if it is not."""
        scenario, plant = run.scenario, self.parts.plant
        # No tuning answers for a false reading, and an idle input follows no set point.
        if scenario.setpoints or any(f.place in ("sensor", "controller") for f in scenario.faults):
            return ""
        if any(u in scenario.signals for u in plant.inputs):
            return ""
        idle = scenario.model_copy(update={"stop_at_limit": True})
        alone = self._run(self.engine(idle, self.simulated), idle, run.times, names, False)
        if alone.violations or alone.stopped or any(e["kind"] == "switch" for e in alone.events):
            return ""
        for first in run.violations[:1]:
            name, unit = first["variable"], plant.units.get(first["variable"], "")
            worst, other = first["worst"], alone.extremes[name][first["side"] == "max"]
            return (
                f"{name} reaches {quantity(worst, unit, 4)}, and with the inputs left alone only "
                f"{quantity(other, unit, 4)}"
            )
        if run.stopped:
            return "with the inputs left alone, the run keeps its limits to the end"
        # A controller that was given stricter limits or a set may give up the set point for them.
        own = [self.parts.settings["controllers"][name] for name in names]
        if any(getattr(controller, key, None) for controller in own for key in ("limits", "sets")):
            return ""
        if all(run.iae[name] > WORSE * alone.iae[name] for name in bands):
            return f"with the inputs left alone, {listed(bands)} stays nearer to the set point"
        return ""

    def _remedy(self, names: Sequence[str]) -> str:
        controllers = self.parts.settings["controllers"]
        keys = dict.fromkeys(key for name in names for key in controllers[name]._tuning_keys)
        return f"Set {' or '.join(keys)}, or choose another kind."
