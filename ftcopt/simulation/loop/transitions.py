"""Decisions as expressions, and the callbacks that only put things into words."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ftcopt.arrays import Array
from ftcopt.simulation.loop.routines import Routine
from ftcopt.simulation.loop.run import Run

Assignment = tuple[ca.SX | str, Any]
Hearing = Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Later:
    """For ``after``: a ``time`` after the transition ``leader``, on or off the sample grid.

    Without a leader it is that time itself. While it waits, the leader does not start it anew.
    """

    time: float
    leader: Transition | None = None


@dataclass(eq=False)
class Transition:
    """What :meth:`Loop.transition` was given. ``owner`` is the key of the method that added it.

    With a ``routine``, its one assignment takes that routine's result.
    """

    guard: ca.SX
    assignments: list[tuple[ca.SX | str, ca.SX]]
    kind: str
    reason: str | Callable[[Run], Any]
    details: dict[str, Any]
    after: Sequence[Transition | Hearing | Later]
    owner: str
    routine: Routine | None = None

    @property
    def fixed(self) -> dict[str, Any]:
        """All that is known of its event before the run."""
        return {"kind": self.kind} | {k: v for k, v in self.details.items() if not callable(v)}

    @property
    def waits(self) -> list[Later]:
        """The times at which it is tried."""
        return [each for each in self.after if isinstance(each, Later)]

    def hears(self, event: Mapping[str, Any]) -> bool:
        """Whether it is tried after this event."""
        return any(callable(test) and test(event) for test in self.after)

    def follows(self, other: Transition) -> bool:
        """Whether it is tried after ``other``."""
        return other in self.after or (bool(other.kind) and self.hears(other.fixed))

    def tell(self, run: Run) -> None:
        """Add its event to the timeline."""
        with run._wording():
            reason = self.reason(run) if callable(self.reason) else self.reason
            if self.kind:
                reason, more = reason if isinstance(reason, tuple) else (reason, {})
                details = {k: v(run) if callable(v) else v for k, v in self.details.items()}
                run.event(self.kind, reason, **details, **more)


class Wording:
    """Marks a callback as one that decides nothing, so that exported code can do without it.

    It may read, warn and add events, which no transition hears. It may set only its ``notes``:
    settings on which no exported signal may depend. The run refuses anything else.
    """

    only_words = True

    def __init__(self, callback: Callable[..., Any], *notes: ca.SX) -> None:
        self.callback, self.notes = callback, notes

    def __call__(self, run: Run, *event: Any) -> None:
        with run._wording(self.notes):
            self.callback(run, *event)


class BetweenSamples:
    """A listener that hears only what happens between samples, which exported code never does."""

    def __init__(self, callback: Callable[[Run, dict[str, Any]], None]) -> None:
        self.callback = callback

    def __call__(self, run: Run, event: dict[str, Any]) -> None:
        if 0 < run.count < len(run.times):
            before, after = run.times[run.count - 1 : run.count + 1]
            if 1e-9 < (run.time - before) / (after - before) < 1 - 1e-9:
                self.callback(run, event)


@dataclass(frozen=True)
class Schedule:
    """The values of a feed, from the numbers and the times of samples.

    They stay as they are from the time ``settled`` on, so export can tabulate them.
    """

    values: Callable[[Array, Array], Any]
    settled: float

    def __call__(self, run: Run) -> Any:
        return self.values(run.data[:, 2], run.times)
