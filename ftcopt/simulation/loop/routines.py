"""Large calculations within a transition, with a memory that the loop need not carry."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.loop.run import Run


class Store:
    """Numbers that only routines change. Each run starts with the ``first``."""

    def __init__(self, first: Callable[[], Any]) -> None:
        self._first = first

    @cached_property
    def first(self) -> Array:
        """Made when it is first needed, since most runs never call some routines."""
        return np.array(self._first(), dtype=float).ravel()

    @cached_property
    def values(self) -> Array:
        """As they are now. Wording may read them."""
        return self.first.copy()

    def reset(self) -> None:
        """Begin a run."""
        if "values" in vars(self):
            self.values[:] = self.first


@dataclass(eq=False)
class Past:
    """Signals at the last ``length`` samples. A row is (count, time, the step before, values)."""

    names: Sequence[str]
    length: int
    _unrecorded: deque[list[float]] = field(default_factory=deque)

    def keep(self, run: Run) -> None:
        """Note the signals that the run does not record."""
        self._unrecorded.append([run[name] for name in self.names if name not in run.columns])
        if len(self._unrecorded) > self.length:
            self._unrecorded.popleft()

    def rows(self, run: Run, count: int, now: float) -> Array:
        """The last ``count`` rows, of which the last is that of this sample, number ``now``."""
        count = min(count, self.length, run.count + 1)
        first, own = run.count + 1 - count, [n for n in self.names if n not in run.columns]
        kept = np.array(list(self._unrecorded)[-count:]).reshape(count if own else 0, len(own))
        columns = [
            kept[:, own.index(name)]
            if name in own
            else np.append(run.column(name)[first:], run[name])
            for name in self.names
        ]
        places = np.arange(first, run.count + 1)
        times, before = run.times[places], run.times[np.maximum(places - 1, 0)]
        return np.column_stack([now - run.count + places, times, times - before, *columns])


@dataclass(eq=False)
class Routine:
    """``build()`` is a function (store, given) -> (store, result), which may branch and loop.

    With a ``past`` it has a row of that as a third argument. It is then called for each of the
    last ``given[0]`` samples in turn, which end with the present one.
    """

    build: Callable[[], ca.Function]
    store: Store
    given: ca.SX
    past: Past | None = None
    worth_compiling: bool = True

    @cached_property
    def function(self) -> ca.Function:
        """Built when it is first called."""
        return self.build()
