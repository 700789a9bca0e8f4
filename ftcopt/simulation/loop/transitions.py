"""Decisions as expressions, and the callbacks that only put things into words."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ftcopt.simulation.loop.run import Run

Assignment = tuple[ca.SX | str, Any]
Hearing = Callable[[Mapping[str, Any]], Any]


@dataclass(eq=False)
class Transition:
    """What :meth:`Loop.transition` was given. ``owner`` is the key of the method that added it."""

    guard: ca.SX
    assignments: list[tuple[ca.SX | str, ca.SX]]
    kind: str
    reason: str | Callable[[Run], Any]
    details: dict[str, Any]
    after: Sequence[Transition | Hearing]
    owner: str

    @property
    def fixed(self) -> dict[str, Any]:
        """All that is known of its event before the run."""
        return {"kind": self.kind} | {k: v for k, v in self.details.items() if not callable(v)}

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
                details = {k: v(run) if callable(v) else v for k, v in self.details.items()}
                run.event(self.kind, reason, **details)


class Wording:
    """Marks a callback as one that decides nothing, so that exported code can do without it.

    It may read, warn and add events, which no transition hears. It may set only its ``notes``:
    settings on which no exported signal may depend. The run refuses anything else.
    """

    def __init__(self, callback: Callable[..., Any], *notes: ca.SX) -> None:
        self.callback, self.notes = callback, notes

    def __call__(self, run: Run, *event: Any) -> None:
        with run._wording(self.notes):
            self.callback(run, *event)
