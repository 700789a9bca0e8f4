"""The failure modes of a plant, and the runs by which each is tried."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ftcopt.analysis.physical_limit.outlook import outlook
from ftcopt.errors import unknown
from ftcopt.plant.expression import parse
from ftcopt.protection.today import UNTRIED, Today, rounded, unique
from ftcopt.report.data.text import quantity
from ftcopt.simulation import Fault, Scenario
from ftcopt.simulation.tables import Signal

# A smaller fault is often the harder one, as it shows later. So each is tried at these shares too.
SHARES = (0.75, 0.5, 0.25)
# A bias that is to matter exceeds the distance to the limit by this factor.
BEYOND = 1.25
# A sensor freezes on a reading that is off by this many standard deviations of its noise.
FROZEN = 2


@dataclass(eq=False)
class Trial:
    """One run. Its fault begins at ``onset``, and from ``settled`` on nothing changes.

    That is None if something never settles; the run then keeps its duration. ``load`` holds its
    disturbances and parameters, and ``share`` its size, 0 if it grows slowly. A ``quiet`` trial is
    one in which no backup may start. A ``late`` fault comes well after its load.
    """

    scenario: Scenario
    onset: float
    settled: float | None
    load: Mapping[str, float] = field(default_factory=dict)
    share: float = 1.0
    own: bool = False
    quiet: bool = False
    late: bool = False

    @property
    def note(self) -> str:
        """How it differs from its mode as that is worded."""
        size = f"at {self.share:.0%} of that size" if self.share else "when it grows slowly"
        load = "with " + ", ".join(f"{name} at {value:.4g}" for name, value in self.load.items())
        late = ["when it comes later"] * self.late
        return ", ".join([size] * (self.share != 1) + late + [load] * bool(self.load))


@dataclass(eq=False)
class Mode:
    """One way to fail. Each of ``forms`` is a fault at its full size, and ``lesser`` by share."""

    name: str
    words: str
    forms: list[Fault] = field(default_factory=list)
    lesser: dict[float, Fault] = field(default_factory=dict)
    trials: list[Trial] = field(default_factory=list)

    @property
    def faults(self) -> list[Fault]:
        """What fails in it."""
        return self.trials[0].scenario.faults

    def described(self, trial: Trial) -> str:
        """One of its trials in words."""
        return self.words + (f", {trial.note}" if trial.note else "")


class Modes:
    """Lists the modes of ``today``'s loop."""

    def __init__(self, today: Today) -> None:
        self.today, self.plant = today, today.plant

    def generated(self) -> list[Mode]:
        """Each declared fault, actuator, sensor and loop, in every way that it can fail."""
        found = [*self._faults(), *self._actuators(), *self._sensors()]
        for name in self.today.running:
            words = f"The controller {name} is lost, and its actuators go to their steady values"
            found.append(Mode(f"{name}-lost", words, [Fault(at=self.today.onset, controller=name)]))
        taken = set(self.today.origin.spec.scenarios)
        for mode in found:
            mode.name = unique(mode.name[:190], taken)
            taken.add(mode.name)
        for name in self.today.settings.skip:
            if name not in taken:
                raise unknown("mode", name, sorted(taken), "protect.skip")
        return [mode for mode in found if mode.name not in self.today.settings.skip]

    def _sized(
        self, name: str, words: str, part: Mapping[str, Any], effect: str, well: float, ill: float
    ) -> Mode:
        def fault(size: Any) -> Fault:
            return Fault(at=self.today.onset, **part, **{effect: size})

        lesser = {share: fault(float(f"{well + share * (ill - well):.9g}")) for share in SHARES}
        ramp = f"{ill - well:+.9g} * min(age / {self.today.span:g}, 1)"
        lesser[0] = fault(f"{well:.9g} {ramp[0]} {ramp[1:]}" if well else ramp.lstrip("+"))
        return Mode(name, words, [fault(ill)], lesser)

    def _amount(self, value: float, name: str) -> str:
        return quantity(float(value), self.plant.units[name], 4)

    def _faults(self) -> Iterator[Mode]:
        for name in self.plant.faults:
            ends = [end for end in dict.fromkeys(self.plant.ranges[name]) if end]
            for end in ends:
                side = "" if len(ends) == 1 else "-high" if end == max(ends) else "-low"
                words = f"The fault {name} jumps to {self._amount(end, name)}"
                yield self._sized(name + side, words, {"fault": name}, "value", 0.0, end)

    def _actuators(self) -> Iterator[Mode]:
        plant, point, weak = self.plant, self.plant.operating_point, self.today.settings.weak
        driven = {name for names in self.today.running.values() for name in names}
        rows = zip(plant.inputs, point.u, plant.scales.u, *plant.input_limits(point.x), strict=True)
        for name, steady, scale, low, high in rows:
            part: dict[str, Any] = {"actuator": name}
            for side, end, sign in (("high", high, 1), ("low", low, -1)):
                what = {1: "its maximum", -1: "its minimum"}[sign] + ", "
                if not math.isfinite(end):
                    end, what = steady + sign * scale, ""
                if abs(end - steady) > 1e-6 * scale:
                    words = f"The actuator {name} sticks at {what}{self._amount(end, name)}"
                    yield self._sized(f"{name}-stuck-{side}", words, part, "stuck", steady, end)
            if name in driven:
                frozen = Fault(at=self.today.onset, stuck=True, **part)
                yield Mode(f"{name}-stuck", f"The actuator {name} sticks where it is", [frozen])
            if name in driven or abs(steady) > 1e-6 * scale:
                words = f"The actuator {name} delivers only {weak:.0%} of its command"
                yield self._sized(f"{name}-weak", words, part, "gain", 1.0, weak)

    def _sensors(self) -> Iterator[Mode]:
        plant, today = self.plant, self.today
        for name, steady in zip(plant.outputs, plant.measure(plant.operating_point.x), strict=True):
            part: dict[str, Any] = {"sensor": name}
            for side, sign in (("high", 1), ("low", -1)):
                size = today.settings.bias.get(name) or self._bias(name, steady, sign)
                off = f"{self._amount(size, name)} too {side}"
                words = f"The sensor {name} reads {off}"
                mode = self._sized(f"{name}-reads-{side}", words, part, "bias", 0.0, sign * size)
                # A drift is a mode of its own, as few sets of sensors can show it.
                over = quantity(today.span, plant.time_unit, 3)
                words = f"The sensor {name} drifts until, after {over}, it reads {off}"
                drift = Mode(f"{name}-drifts-{side}", words, [mode.lesser.pop(0)])
                yield from (mode, drift)
            error = FROZEN * today.noise[name].spread(steady)
            forms = [Fault(at=today.onset, stuck=steady + e, **part) for e in (error, -error)]
            yield Mode(f"{name}-frozen", f"The sensor {name} freezes", forms)

    def _bias(self, name: str, steady: float, sign: int) -> float:
        """A loop on a sensor that reads high drives the true value down, so that limit counts."""
        plant = self.plant
        lines = {y: (x, gain, offset) for x, (y, gain, offset) in plant.direct.items()}
        value = plant.tables.outputs[name].value.strip() if plant.tables.outputs else name
        state, gain, offset = lines.get(name, (value, 1.0, 0.0))
        ends = [end for item in plant.limits if item.name == state for end in (item.min, item.max)]
        rooms = [sign * (steady - (gain * end + offset)) for end in ends if math.isfinite(end)]
        size = BEYOND * max([0.0, *rooms]) or plant.scales.y[plant.outputs.index(name)]
        return rounded(size, size)

    def trial(
        self, faults: list[Fault], load: Mapping[str, float], seed: int, share: float = 1.0
    ) -> Trial:
        """A run in which the ``load`` of the disturbances comes on together with the faults."""
        today = self.today
        signals: dict[str, Any] = {
            name: Signal(times=[0, today.onset], values=[0, load.get(name, 0)])
            for name in self.plant.disturbances
        }
        ranged = today.origin.spec.assumptions.parameters
        parameters = {name: load.get(name, self.plant.parameters[name]) for name in ranged}
        scenario = Scenario(
            faults=faults, signals=signals, parameters=parameters, noise=today.noise, seed=seed
        )
        growing = any("age" in str(size) for fault in faults for size in fault.effects.values())
        settled = today.onset + growing * today.span
        return Trial(scenario, today.onset, settled, load, share, quiet=not faults)

    def later(self, trial: Trial, seed: int) -> Trial:
        """The trial with other noise, and with its fault at another moment, well after its load."""
        step = self.plant.sample_time
        wait = step * (self.today.span // (2 * step) + 1)
        onset = rounded(trial.onset + wait, step, 9)
        faults = [fault.model_copy(update={"at": onset}) for fault in trial.scenario.faults]
        scenario = trial.scenario.model_copy(update={"faults": faults, "seed": seed})
        settled = trial.settled and trial.settled + wait
        return replace(trial, scenario=scenario, onset=onset, settled=settled, late=True)

    def swing(self, load: Mapping[str, float], seed: int) -> Trial:
        """A healthy run in which the disturbances go to ``load``, and then to their other ends."""
        trial, turn = self.trial([], load, seed), self.today.onset + self.today.span
        for name in trial.scenario.signals:
            first = load.get(name, 0)
            values = [0, first, sum(self.plant.ranges[name]) - first]
            trial.scenario.signals[name] = Signal(times=[0, trial.onset, turn], values=values)
        trial.settled = turn
        return trial

    def own(self) -> list[Mode]:
        """The study's own scenarios."""
        study, found = self.today.origin, []
        for name in study.spec.scenarios:
            if name in self.today.settings.skip:
                continue
            variant, _, plant = study.resolve(name)
            given = Scenario.model_validate(self.today.tables["scenarios"][name])
            times = given.times(variant.plant.sample_time, variant.plant.scales.slowest)
            ahead = outlook(plant, given, (), 1.1 * plant.operating_point.x, times, self.today.span)
            unsettled = ahead.frozen or any(_drifts(fault) for fault in given.faults)
            items: list[Any] = [*given.faults, *given.setpoints]
            changes = [time for item in items for time in (item.at, item.until)]
            settled = max([0.0, *ahead.followed.values(), *(t for t in changes if t)])
            kept = {key: value for key, value in given.set.items() if _is_tried(key)}
            update = {"duration": float(times[-1]), "supervised": True, "set": kept}
            trial = Trial(
                given.model_copy(update=update),
                min((fault.at for fault in given.faults), default=0.0),
                None if unsettled else settled,
                own=True,
                quiet=not given.faults or "recovered" in given.expect,
            )
            failing = " and ".join(f"the {fault.place} {fault.target}" for fault in given.faults)
            words = given.description or (f"a failure of {failing}" if failing else "nothing fails")
            words = f"Your scenario {name}: {words}"
            found.append(Mode(name, words, trials=[trial]))
        return found


def _drifts(fault: Fault) -> bool:
    """Whether a sensor's error is no constant, which the outlook for the plant leaves aside."""
    sizes = [size for size in fault.effects.values() if size is not True]
    return fault.place == "sensor" and any(parse(size).names for size in sizes)


def _is_tried(key: str) -> bool:
    return key.partition(".")[0] not in UNTRIED
