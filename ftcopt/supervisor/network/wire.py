"""The simulated network, and the plant supervisor that passes bounds along it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftcopt.control.bounded.uncertainty import Bounds
from ftcopt.simulation import Run
from ftcopt.supervisor.network.settings import NetworkSettings

HUB = "plant supervisor"


@dataclass(frozen=True)
class Notice:
    """The ``bounds`` of some streams that leave ``source``, after a failure at ``since``."""

    source: str
    bounds: Bounds
    since: float
    doubts: tuple[str, ...] = ()


@dataclass
class Message:
    """One attempt to pass a notice over one link. ``arrived`` is None until it does."""

    sender: str
    to: str
    notice: Notice
    sent: float
    latency: float
    lost: bool
    arrived: float | None = None

    def stored(self) -> dict[str, Any]:
        """As the summary holds it."""
        route = {"from": self.sender, "to": self.to, "source": self.notice.source}
        times = {"sent": self.sent, "arrived": self.arrived}
        return route | {"bounds": self.notice.bounds, **times, "lost": self.lost}


class Wire:
    """Carries notices from a unit to the plant supervisor, and on to the units that it feeds."""

    def __init__(self, settings: NetworkSettings, sample_time: float) -> None:
        self.settings, self.delays, self._sample_time = settings, settings.delays, sample_time
        self._fed = {inlet: name for name, unit in settings.layout.items() for inlet in unit.inlets}
        self.receivers: dict[str, Callable[[Run, Notice], None]] = {}
        self.log: list[Message] = []

    def reset(self, run: Run) -> None:
        """Begin a run."""
        self.log, self._random = [], np.random.default_rng([run.scenario.seed, 1])

    def _forward(self, run: Run, notice: Notice) -> None:
        for unit in dict.fromkeys(self._fed[inlet] for inlet in notice.bounds):
            own = {key: pair for key, pair in notice.bounds.items() if self._fed[key] == unit}
            self.send(run, HUB, unit, replace(notice, bounds=own))

    def send(self, run: Run, sender: str, to: str, notice: Notice) -> None:
        """Send a notice over one link, again and again until it is not lost."""
        settings, latency = self.settings, self.delays.report if to == HUB else self.delays.forward
        lost = bool(self._random.random() < settings.loss) or len(self.log) + 1 in settings.lost
        self.log.append(message := Message(sender, to, notice, run.time, latency, lost))

        def arrive(run: Run) -> None:
            message.arrived = run.time
            (self._forward if to == HUB else self.receivers[to])(run, notice)

        def repeat(run: Run) -> None:
            run.event("resend", f"{sender} has no answer from {to}, and sends its message again")
            self.send(run, sender, to, notice)

        timeout = settings.resend_after or max(2 * latency, self._sample_time)
        run.at(run.time + (timeout if lost else latency), repeat if lost else arrive)

    def continuous_count(self, run: Run) -> int:
        """The messages if each of these streams were sent at every sample from its first on."""
        first: dict[tuple[str, ...], float] = {}
        for entry in self.log:
            first.setdefault((entry.notice.source, entry.sender, entry.to), entry.sent)
        return sum(int((run.column("t") >= time).sum()) for time in first.values())
