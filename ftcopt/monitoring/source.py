"""Measurements from outside as the source of a loop, in place of a simulated plant."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.monitoring.analysers import connect_analyser
from ftcopt.simulation import Controller, Loop, Run, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.protocol.assembly import assemble
from ftcopt.simulation.scenario.actuators import connect_commands
from ftcopt.study.study import Study

# No sensor is taken to be better than this share of its scale.
LEAST_NOISE = 1e-3
# Readings within this many standard deviations of the operating point are taken to be at it.
AT_REST = 5.0


def held(values: Array) -> Array:
    """Each missing value replaced by the last known one; before the first, by that."""
    if (known := np.isfinite(values)).all():
        return values
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def with_observer(study: Study) -> Study:
    """A study without any observer gets a Kalman filter, so that there is something to say."""
    if study.parts.settings["observers"]:
        return study
    return study.with_overrides({"observers.estimator": {"kind": "kalman"}})


def sampled_inputs(study: Study) -> list[str]:
    """The inputs whose commands change at samples only."""
    controllers = study.parts.settings["controllers"].values()
    return [name for c in controllers if not c.continuous for name in c.driven(study.plant)]


class Source:
    """Feeds ``signals``: outputs, inputs, and any disturbances and set points.

    A row of the feed is (values, slopes to the next sample, last known values). Values are joined
    by straight lines, but set points, analysers and the ``stepped`` inputs are held. ``noise`` is
    that of each output, and ``stored`` says that the rows are those of a simulation.
    """

    def __init__(self, study: Study, signals: Sequence[str], stepped: Collection[str]) -> None:
        self.study, self.signals, plant = study, list(signals), study.plant
        self.controllers: Mapping[str, Controller] = study.parts.settings["controllers"]
        moving = {*plant.outputs, *plant.inputs, *plant.disturbances} - {
            *stepped,
            *plant.ode.periods,
        }
        self.joined = np.array([name in moving for name in signals])
        self.rows: Array | None = None
        self.feed = self.clock = ca.SX()
        self.noise = np.maximum(study.parts.noise, LEAST_NOISE * plant.scales.y)
        self.stored = False

    def past(self, time: float, row: Array) -> Array:
        """The inputs before a first ``row``, which fill the dead times and place slow actuators.

        A plant that starts at its operating point had those of that point; any other, its first.
        """
        plant = self.study.plant
        first = dict(zip(self.signals, row[2 * len(self.signals) :], strict=True))
        away = np.abs(
            [first[name] for name in plant.outputs] - plant.measure(plant.operating_point.x)
        )
        if (self.stored and time == 0) or not (away > AT_REST * self.noise).any():
            return plant.operating_point.u
        return np.array([first[name] for name in plant.inputs])

    def _feeds(self, loop: Loop) -> list[tuple[ca.SX, ca.SX, ca.SX]]:
        """The value, the slope and the last known value of each signal."""
        size = len(self.signals)
        feed = self.feed = loop.feed(
            3 * size,
            lambda run: np.zeros((len(run.times), 3 * size)) if self.rows is None else self.rows,
        )
        return [(feed[i], feed[i + size], feed[i + 2 * size]) for i in range(size)]

    def _first(self, run: Run) -> Array:
        """A run's first row of the feed."""
        return run.fed(self.feed)[0]

    def write(self, loop: Loop) -> None:
        """Write the signals. A reading is NaN in a gap; everything else keeps its last value."""
        plant, feeds = self.study.plant, self._feeds(loop)
        self.clock = loop.feed(1, lambda run: run.times)
        since = loop.time - self.clock
        for name, (value, slope, last) in zip(self.signals, feeds, strict=True):
            unit = plant.units[name.partition(".")[0]]
            if name in plant.ode.periods:
                connect_analyser(loop, plant, name, value, last)
            elif name in plant.outputs:
                loop.write(f"{name}.measured", value + slope * since, unit)
                loop.write(f"{name}.known", last + slope * since, record=False)
            if name in plant.inputs:
                loop.write(f"{name}.command", last + slope * since, unit)
                loop.write(f"{name}.idle", last, record=False)
            elif name not in plant.outputs:
                loop.write(name if "." in name else f"announced.{name}", last + slope * since, unit)
        if plant.ode.dead_times or plant.ode.rates or plant.ode.algebraic:
            past = loop.setting(plant.operating_point.u)
            for name, value in zip(plant.inputs, past.elements(), strict=True):
                loop.write(f"{name}.past", value, record=False)

            def start(run: Run) -> None:
                run.set(past, self.past(run.times[0], self._first(run)))

            loop.on_start(start)
        connect_commands(loop, plant, plant.operating_point.x)

    def engine(self, scenario: Scenario) -> Engine:
        """The observers and the supervisor on this source. No command of theirs has any effect."""
        parts = self.study.parts
        # A law's own states may be variables of a watched set, so plain laws run along.
        silent = [
            n for n, c in self.controllers.items() if type(c).connect is not Controller.connect
        ]

        def source(loop: Loop) -> None:
            self.write(loop)
            for name, controller in self.controllers.items():
                loop.write(f"{name}.working", 1, record=False)
                loop.write(f"{name}.failed", 0, record=False)
                for target in controller.driven(parts.plant) if name in silent else ():
                    loop.write(f"{name}.{target}", loop.read(f"{target}.idle"), record=False)

        skipped = [("controllers", n) for n in silent] + [
            ("analyses", n) for n in parts.settings["analyses"]
        ]
        return assemble(parts, scenario, source, skipped, self.study.file)[0]
