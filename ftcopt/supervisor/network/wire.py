"""The simulated network, and the plant supervisor that passes bounds along it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.control.bounded.robust import Bounds
from ftcopt.settings import NonNegative, Settings
from ftcopt.simulation import Run

HUB = "plant supervisor"


class Delays(Settings):
    """The six delays between a failure and the answer to it."""

    detection: NonNegative = 0.0
    """From an announced failure until its unit knows. An observer takes its own time."""
    bound: NonNegative = 0.0
    """For a unit to compute the bound on its outlets."""
    report: NonNegative = 0.0
    """For a message from a unit to the plant supervisor."""
    forward: NonNegative = 0.0
    """For a message from the plant supervisor to a unit."""
    decision: NonNegative = 0.0
    """For a unit to compute its regions and activate a fallback."""
    dead_time: NonNegative = 0.0
    """For the fallback's actuators and sensors to come into effect. It applies once."""


@dataclass(frozen=True)
class Notice:
    """The ``bounds`` of some streams that leave ``source``, after a failure at ``since``."""

    source: str
    bounds: Bounds
    since: float
    doubts: tuple[str, ...] = ()


class Wire:
    """Carries notices. ``targets`` gives the unit that each inlet belongs to."""

    def __init__(
        self,
        targets: Mapping[str, str],
        delays: Delays,
        loss: float,
        lost: list[int],
        timeouts: Mapping[str, float],
    ) -> None:
        self.targets, self.delays, self.timeouts = targets, delays, timeouts
        self.loss, self.lost = loss, set(lost)
        self.receivers: dict[str, Callable[[Run, Notice], None]] = {}
        self.log: list[dict[str, Any]] = []

    def reset(self, run: Run) -> None:
        """Begin a run."""
        self.log, self._random = [], np.random.default_rng([run.scenario.seed, 1])

    def report(self, run: Run, notice: Notice) -> None:
        """Send a unit's notice to the plant supervisor."""
        self._send(run, notice.source, HUB, "report", notice, self._forward)

    def _forward(self, run: Run, notice: Notice) -> None:
        for unit in dict.fromkeys(self.targets[inlet] for inlet in notice.bounds):
            own = {key: pair for key, pair in notice.bounds.items() if self.targets[key] == unit}
            part = Notice(notice.source, own, notice.since, notice.doubts)
            self._send(run, HUB, unit, "forward", part, self.receivers[unit])

    def _send(
        self,
        run: Run,
        sender: str,
        to: str,
        hop: str,
        notice: Notice,
        deliver: Callable[[Run, Notice], None],
    ) -> None:
        lost = bool(self._random.random() < self.loss) or len(self.log) + 1 in self.lost
        entry: dict[str, Any] = {"from": sender, "to": to, "source": notice.source}
        entry |= {"bounds": notice.bounds, "sent": run.time, "arrived": None, "lost": lost}
        self.log.append(entry)

        def arrive(run: Run) -> None:
            entry["arrived"] = run.time
            deliver(run, notice)

        def repeat(run: Run) -> None:
            run.event("resend", f"{sender} has no answer from {to}, and sends its message again")
            self._send(run, sender, to, hop, notice, deliver)

        if lost:
            run.at(run.time + self.timeouts[hop], repeat)
        else:
            run.at(run.time + getattr(self.delays, hop), arrive)

    def continuous_count(self, run: Run) -> int:
        """The messages if each of these streams were sent at every sample from its first on."""
        first: dict[tuple[str, ...], float] = {}
        for entry in self.log:
            first.setdefault((entry["source"], entry["from"], entry["to"]), entry["sent"])
        return sum(int((run.column("t") >= time).sum()) for time in first.values())
