"""What one run has taught a switching supervisor."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ftcopt.supervisor.switching.decision import Decision


@dataclass
class Memory:
    """``turn`` rises with each decision, and voids older timers. ``news`` awaits an answer.

    ``promised`` has the decision behind each guaranteed switch, by its time and controller.
    """

    active: str | None
    pending: str | None = None
    dropped: list[str] = field(default_factory=list)
    resort: str | None = None
    shut_down: bool = False
    turn: int = 0
    announced: Counter[tuple[str, str]] = field(default_factory=Counter)
    isolated: dict[tuple[str, str], str] = field(default_factory=dict)
    latest: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    suspects: dict[str, list[str]] = field(default_factory=dict)
    down: set[str] = field(default_factory=set)
    failures: Counter[str] = field(default_factory=Counter)
    trusted_from: dict[str, float] = field(default_factory=dict)
    news: list[dict[str, Any]] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    promised: dict[tuple[float, str], Decision | None] = field(default_factory=dict)

    def note(self, event: dict[str, Any]) -> bool:
        """Take in an announcement or an observer's verdict. Returns whether it was one."""
        places = [(k, event[k]) for k in ("controller", "actuator", "sensor") if event.get(k)]
        if event["kind"] in ("fault", "repair") and event.get("announced") and places:
            self.announced[places[0]] += 1 if event["kind"] == "fault" else -1
        elif event["kind"] == "isolated":
            observer = event.get("observer", "")
            for place in self.latest.get(observer, ()) if event.get("revised") else ():
                self.isolated.pop(place, None)
            self.latest[observer] = [place for place in places if place not in self.isolated]
            self.isolated |= dict.fromkeys(places, observer)
            self.suspects[observer] = list(event.get("candidates") or ())
        else:
            return False
        self.news.append(event)
        return True

    def answered(self, now: float) -> tuple[str, float]:
        """Forget the news. Returns its causes in words, and the time since their first onset."""
        news, self.news = self.news, []
        faults = [event for event in news if event["kind"] != "repair"]
        onset = min((e["onset"] for e in faults if e.get("onset") is not None), default=now)
        return "; ".join(event["reason"] for event in faults or news), max(now - onset, 0.0)
