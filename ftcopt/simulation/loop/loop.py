"""The closed loop as blocks describe it: named signals, states, transitions and callbacks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.simulation.loop.routines import Routine
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.loop.transitions import Assignment, Hearing, Later, Transition, Wording
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.graphs.native import NativeKernel

Callback = Callable[[Run], None]
Cause = Transition | Hearing | Later


@dataclass
class Slot:
    """A symbol, its first value, and its rate or next value."""

    symbol: ca.SX
    start: ca.SX
    change: ca.SX
    scale: Any = 1.0


@dataclass
class Delay:
    """``value`` as it was a while ago. ``fixed`` is a memory that holds (that while, its past).

    ``piece`` is a setting with the polynomial that gives it now; see :func:`polynomial`.
    """

    value: ca.SX
    fixed: ca.SX
    piece: ca.SX
    scale: float


DEGREE = 4
# The error allowed in a step, as a share of the state or of ten scales, whichever is less.
TOLERANCE = 1e-8


def polynomial(piece: Any, time: Any) -> Any:
    """The value of (centre, 1 / half width, coefficients from the highest power down)."""
    share, value = (time - piece[0]) * piece[1], piece[2]
    for i in range(DEGREE):
        value = value * share + piece[3 + i]
    return value


class Loop:
    """Collects the blocks of one closed loop. Every method returns or takes CasADi SX columns.

    Blocks meet through named signals, which may be read before they are written. One loop serves
    many runs, so whatever a block keeps in Python is reset in :meth:`on_start`.
    """

    def __init__(self) -> None:
        self.time = self._clock = ca.SX.sym("t")
        """The time; it advances between samples."""
        self.step = ca.SX.sym("step")
        """The time from this sample to the next."""
        self.count = ca.SX.sym("count")
        """The number of this sample, from 0."""
        self.placeholders: dict[str, ca.SX] = {}
        self.signals: dict[str, ca.SX] = {}
        self.columns: dict[str, str] = {}
        self.states: list[Slot] = []
        self.memories: list[Slot] = []
        self.holds: list[Slot] = []
        self.probes: list[Slot] = []
        self.settings: list[tuple[ca.SX, Array]] = []
        self.feeds: list[tuple[ca.SX, Callable[[Run], Any]]] = []
        self.guards: list[tuple[ca.SX, Callback | Transition]] = []
        self.last_guards: list[tuple[ca.SX, Callback | Transition]] = []
        self.starters: list[Callback] = []
        self.finishers: list[Callback] = []
        self.listeners: list[Callable[[Run, dict[str, Any]], None]] = []
        self.watched: dict[str, tuple[ca.SX, float, float, float]] = {}
        self.errors: dict[str, ca.SX] = {}
        self.delays: list[Delay] = []
        self.residuals: list[Slot] = []
        self._slots: dict[int, Slot] = {}
        # The key of the method that is connecting, and that of each callback and feed by its id.
        self._owner = ""
        self._owners: dict[int, str] = {}
        self._tolerance = TOLERANCE
        # Estimates, each with an error that their noise would drown, in units of the tolerance.
        self._leeway: list[tuple[ca.SX, Any]] = []
        # For export: holds with a time at which a rate may have a kink.
        self._kinks: list[ca.SX] = []
        # Kernels whose functions the loop's graph calls too, so that one library can serve both.
        self._kernels: list[NativeKernel] = []

    def read(self, *names: str) -> ca.SX:
        """The signals with these names, stacked."""
        for name in names:
            if name not in self.placeholders:
                self.placeholders[name] = ca.SX.sym(name)
        return column(*(self.placeholders[name] for name in names))

    def has(self, name: str) -> bool:
        """Whether a block connected so far writes this signal."""
        return name in self.signals

    def write(self, name: str, value: Any, unit: str = "", *, record: bool = True) -> None:
        """Define a scalar signal. A recorded one becomes a column of the results."""
        if name in self.signals:
            raise InputError(f"two parts of the study both make the signal {name!r}; rename one")
        self.read(name)
        self.signals[name] = _sized(value, 1, name)
        if record:
            self.columns[name] = unit

    def state(self, start: Any, scale: Any = 1.0) -> ca.SX:
        """A continuous state; give it a :meth:`rate`. ``start`` may be an expression of signals.

        ``scale`` is the size of a change that matters, against which its error is held.
        """
        return self._add(self.states, start, lambda symbol: 0 * symbol, scale)

    def algebraic(self, start: Any, scale: Any = 1.0) -> ca.SX:
        """A variable that an equation fixes; give it as its :meth:`rate` the term that is zero.

        ``start`` must solve that equation.
        """
        symbol = self.state(start, scale)
        self.residuals += self.states[-1:] if symbol.numel() else []
        return symbol

    def delay(self, value: Any, time: Any, past: Any, scale: float = 1.0) -> ca.SX:
        """The scalar ``value`` as it was ``time`` ago; before the run it was ``past``."""
        fixed, piece = self.memory(column(time, past)), self.setting(np.zeros(DEGREE + 3))
        self.delays.append(Delay(_sized(value, 1, "a delayed value"), fixed, piece, scale))
        return fixed[1] + polynomial(piece, self._clock)

    def memory(self, start: Any) -> ca.SX:
        """A sampled state; give it an :meth:`update`. At a sample it is the value before that."""
        return self._add(self.memories, start, lambda symbol: symbol)

    def hold(self, value: Any, every: int = 1) -> ca.SX:
        """``value`` taken at each ``every``-th sample and held until the next."""
        if every > 1:
            last = self.memory(np.zeros(column(value).numel()))
            value = ca.if_else(self.tick(every), value, last)
            self.update(last, value)
        return self._add(self.holds, value, lambda _: column(value))

    def tick(self, every: int) -> ca.SX:
        """1 at each ``every``-th sample, else 0."""
        return ca.fmod(self.count, every) == 0 if every > 1 else ca.SX(1)

    def probe(self, value: Any) -> ca.SX:
        """A handle by which a callback reads any expression, with ``run.get``."""
        return self._add(self.probes, value, lambda _: column(value))

    def rate(self, state: ca.SX, value: Any) -> None:
        """Set the time derivative of a state."""
        if state.numel():
            self._slots[state[0].element_hash()].change = _sized(value, state.numel(), "a rate")

    def update(self, memory: ca.SX, value: Any) -> None:
        """Set the value that a memory takes after each sample."""
        self.rate(memory, value)

    def setting(self, value: Any, name: str = "", *, record: bool = False) -> ca.SX:
        """A value that only transitions and ``run.set`` change. With a name it is a signal too."""
        default = np.array(value, dtype=float).ravel(order="F")
        symbol = ca.SX.sym(name or f"setting_{len(self.settings)}", default.size)
        self.settings.append((symbol, default))
        if name:
            self.write(name, symbol, record=record)
        return symbol

    def feed(self, size: int, values: Callable[[Run], Any]) -> ca.SX:
        """Data known in advance: ``values(run)`` has a row for each of ``run.times``."""
        symbol = ca.SX.sym(f"feed_{len(self.feeds)}", size)
        self._owners[id(values)] = self._owner
        self.feeds.append((symbol, values))
        return symbol

    def transition(
        self,
        guard: Any,
        assignments: Iterable[Assignment] = (),
        event: str = "",
        reason: str | Callable[[Run], Any] = "",
        *,
        after: Cause | Sequence[Cause] = (),
        **details: Any,
    ) -> Transition:
        """A decision that can be exported: where ``guard`` is not zero, assign and add an event.

        ``assignments`` are pairs of a setting (or its name), state or memory, and an expression.
        All are worked out before any is stored, and only if the guard holds. They count for this
        sample. Transitions and callbacks take turns in the order of connection, each at most once
        a sample, and each sees what those before it did. A guard that is NaN holds.

        ``event`` is the kind of the event, if there is one. Its ``reason`` and each of its
        ``details`` may be a function of the run, which is called after the assignments. It may
        read and warn, but set nothing: exported code has only the kind and the fixed details.
        A ``reason`` may also return a pair, of the text and a dictionary of further details.

        With ``after``, the guard is tried not at each sample, but straight after each of these
        transitions, or after each event that passes this test of its kind and fixed details::

            tripped = loop.setting(0, "supervisor.tripped", record=True)
            hot = (loop.read("T.measured") > 400) * (1 - tripped)
            trip = loop.transition(hot, [(tripped, 1)], "decision", "T is above 400")
            loop.transition(1, [(integral, 0)], after=trip)
            loop.transition(1, [(armed, 1)], after=lambda event: event["kind"] == "alarm")
        """
        made = Transition(
            _sized(guard, 1, "a guard"),
            [(target, column(value)) for target, value in assignments],
            event,
            reason,
            details,
            list(after) if isinstance(after, Sequence) else [after],
            self._owner,
        )
        self.guards.append((made.guard, made))
        return made

    def wake_when(self, condition: Any, callback: Callback) -> None:
        """Call Python at each sample at which ``condition`` is not zero.

        Callbacks run in the order of connection, at most once a sample, and before the sample
        takes effect: what they set counts for it. The loop runs fastest while nothing wakes.
        A callback cannot be exported; a :meth:`transition` can.
        """
        self._owners[id(callback)] = self._owner
        self.guards.append((_sized(condition, 1, "a condition"), callback))

    def on_start(self, callback: Callback) -> None:
        """Call Python before each run. It may change settings, but signals have no value yet."""
        self._owners[id(callback)] = self._owner
        self.starters.append(callback)

    def on_event(self, callback: Callable[[Run, dict[str, Any]], None]) -> None:
        """Call Python at each event, with the event."""
        self._owners[id(callback)] = self._owner
        self.listeners.append(callback)

    def on_finish(self, callback: Callback) -> None:
        """Call Python after each run, also one that diverged."""
        self.finishers.append(callback)

    def watch(
        self, name: str, value: ca.SX, scale: float, low: float = -np.inf, high: float = np.inf
    ) -> None:
        """Follow the extremes of ``value`` between samples too, and report passing a limit."""
        self.watched[name] = (value, scale, low, high)

    def integrate_error(self, name: str, error: ca.SX) -> None:
        """Accumulate the integral of |error|."""
        self.errors[name] = error

    def _add(
        self, slots: list[Slot], start: Any, change: Callable[[ca.SX], ca.SX], scale: Any = 1.0
    ) -> ca.SX:
        first = column(start)
        # With a name of its own for each symbol, `shared` need not rename them.
        symbol = ca.SX.sym(f"z_{len(self._slots)}", first.numel())
        if first.numel():
            slot = Slot(symbol, first, column(change(symbol)), np.full(first.numel(), scale))
            slots.append(slot)
            self._slots[symbol[0].element_hash()] = slot
        return symbol


def call(
    loop: Loop, guard: Any, result: ca.SX, routine: Routine, after: Cause | Sequence[Cause] = ()
) -> Transition:
    """A transition that stores the result of a routine in the setting ``result``."""
    past = routine.past
    known = (action.routine for _, action in loop.guards if isinstance(action, Transition))
    if past and not any(other and other.past is past for other in known):
        loop.read(*past.names)
        if not set(past.names) <= set(loop.columns):
            loop.guards.insert(0, (ca.SX(1), Wording(past.keep)))
    made = loop.transition(guard, [(result, 0)], after=after)
    made.routine = routine
    return made


def _sized(value: Any, size: int, what: str) -> ca.SX:
    result = column(value)
    if result.numel() != size:
        raise InputError(f"{what} must have {size} entries, not {result.numel()}")
    return result
