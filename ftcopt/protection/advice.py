"""Why a mode cannot be protected, and the changes to the plant that were found to protect it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ftcopt.errors import FtcoptError
from ftcopt.plant.expression import parse
from ftcopt.protection.backups import Backups
from ftcopt.protection.diagnosis import readings
from ftcopt.protection.modes import Mode
from ftcopt.protection.scheme import Scheme
from ftcopt.protection.search import Outcomes, Search
from ftcopt.protection.sensors import measuring, with_sensors
from ftcopt.protection.settings import Addition
from ftcopt.protection.today import Tables, rounded
from ftcopt.report.data.text import quantity

# The factors tried on an actuator's travel, the most sensors tried, and the samples that a faster
# loop gets within the time that there is.
TRAVELS, SENSORS, SAMPLES = (1.5, 3.0), 3, 20


@dataclass
class Advice:
    """Why the mode is lost, and what ``helps``."""

    cause: str
    helps: list[str] = field(default_factory=list)


class Adviser:
    """Tries single changes on the modes that are lost, each with trips on readings alone."""

    def __init__(self, backups: Backups, outcomes: Outcomes) -> None:
        self.backups, self.survey, self.outcomes = backups, backups.survey, outcomes
        self.today, self.plant = backups.today, backups.plant
        self.lost = [
            replace(mode, trials=[trial])
            for mode in self.survey.modes
            for trial in [t for t in mode.trials if not outcomes[t].safe][:1]
        ]
        self.advice: dict[str, Advice] = {}

    def advise(self, offered: Mapping[str, Addition]) -> dict[str, Advice]:
        """The advice for each mode that is lost, by its name."""
        unseen, quick, weak = [], [], []
        lost = [mode.trials[0] for mode in self.lost if not self.survey.tried(mode.trials[0]).safe]
        saved = set(filter(self.backups.can_save, lost))
        self.survey.last_chances([trial for trial in lost if trial not in saved])
        for mode in self.lost:
            [trial] = mode.trials
            alone = self.survey.tried(trial)
            if alone.safe:
                self.advice[mode.name] = Advice("the protection itself makes it cross the limit")
                continue
            if alone.ended - trial.onset < SAMPLES * self.plant.sample_time + 2 * self.today.delay:
                quick.append(mode)
            if trial in saved:
                unseen.append(mode)
                cause = "a backup could save it, but no trip was found that starts it in time and "
                cause += "does no harm in another mode"
            else:
                weak.append(mode)
                cause = "no backup that was tried saves it, even if it starts at once"
                if self.survey.last_chances([trial])[0].status == "too-late":
                    cause = "no use of the remaining actuators was found that keeps the limits"
            self.advice[mode.name] = Advice(cause)
        for name in self._sensors(unseen, offered):
            value = offered[name].value
            words = (
                f"a further sensor on {value}" if name.endswith("_added") else f"the sensor {name}"
            )
            self._try(words, with_sensors(self.today, {name: offered[name]}), unseen)
        if quick:
            self._faster(quick)
        for name in self.backups.used[0]:
            for side in ("max", "min"):
                left = [mode for mode in weak if not _sticks(mode, name)]
                for words, changes in self._wider(name, side):
                    left = self._try(words, changes, left)
        for mode in self.survey.modes:
            if mode.name in self.advice:
                self.advice[mode.name].helps += self._borne(mode)
        return self.advice

    def _borne(self, mode: Mode) -> list[str]:
        """The largest share of its size up to which the scheme does protect the mode."""
        lead, sized = mode.trials[0], [trial for trial in mode.trials if trial.share]
        least = min((trial.share for trial in sized if not self.outcomes[trial].safe), default=0)
        borne = [trial for trial in sized if trial.share < least]
        if not borne or self.outcomes[lead].safe:
            return []
        best = max(borne, key=lambda trial: trial.share)
        [(effect, size)] = best.scenario.faults[0].effects.items()
        what = {"stuck": "stuck at", "value": "a value of"}.get(effect, f"a {effect} of")
        return [f"keeping the failure to {best.share:.0%} of this size ({what} {float(size):.4g})"]

    def _sensors(self, modes: Sequence[Mode], offered: Mapping[str, Addition]) -> list[str]:
        """Those on the variables whose limits are crossed come first, and then the cheapest."""
        crossed = (self.survey.tried(mode.trials[0]).hazard[0] for mode in modes)
        limited = {measuring(self.plant, name) for name in crossed}
        names = sorted(offered, key=lambda n: (offered[n].value not in limited, offered[n].cost))
        if self.today.settings.sensors is None:
            names = [name for name in names if offered[name].value in limited]
        return names[:SENSORS] if modes else []

    def _faster(self, modes: Sequence[Mode]) -> None:
        times = [self.survey.tried(m.trials[0]).ended - m.trials[0].onset for m in modes]
        step = max(min(*times, 4 * self.plant.sample_time) / SAMPLES, self.plant.sample_time / 50)
        step = self.plant.sample_time / math.ceil(self.plant.sample_time / step)
        words = f"a sample time of {quantity(step, self.plant.time_unit, 3)}"
        left = self._try(words, {"sample_time": step}, modes)
        if self.today.delay:
            self._try(f"{words} and no delay", {"sample_time": step}, left, delay=0.0)

    def _wider(self, name: str, side: str) -> Iterator[tuple[str, Tables]]:
        plant, i = self.plant, self.plant.inputs.index(name)
        end = plant.input_limits(plant.operating_point.x)[side == "max"][i]
        steady, text = plant.operating_point.u[i], getattr(plant.tables.inputs[name], side)
        # A limit of zero is mostly one of nature, as that of a flow is.
        for factor in TRAVELS if math.isfinite(end) and end else ():
            # An actuator that rests on its limit has no travel to that side, so its scale serves.
            travel = end - steady or plant.scales.u[i] * (1 if side == "max" else -1)
            wider = rounded(end + (factor - 1) * travel, travel)
            wider = wider if wider * end > 0 else 0.0
            limit = f"({text}) + {wider - end:.9g}" if parse(text).names else wider
            # The scale stays, so that no default tuning changes.
            table = {side: limit, "scale": float(plant.scales.u[i])}
            amounts = (quantity(float(value), plant.units[name], 4) for value in (wider, end))
            yield (
                f"a {side}imum of {name} of {' instead of '.join(amounts)}",
                {"inputs": {name: table}},
            )

    def _try(
        self, words: str, changes: Tables, modes: Sequence[Mode], **settings: float
    ) -> list[Mode]:
        """Note for which of the modes a change helps; returns the others."""
        helped = set()
        with contextlib.suppress(FtcoptError):
            other = self.survey.changed(changes, modes, **settings) if modes else None
            if other is not None and all(other.tried(trial).safe for trial in other.healthy):
                found = Search(Backups(other), Scheme(other.today.delay), readings(other), (), True)
                outcomes = found.run(thorough=False).outcomes
                helped = {mode.name for mode in other.modes if outcomes[mode.trials[0]].safe}
        for name in helped:
            self.advice[name].helps.append(words)
        return [mode for mode in modes if mode.name not in helped]


def _sticks(mode: Mode, actuator: str) -> bool:
    return any(fault.actuator == actuator and fault.stuck for fault in mode.faults)
