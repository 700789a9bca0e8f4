"""A whole log as the source of a loop."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.memory import release_memory
from ftcopt.monitoring.source import Source, held
from ftcopt.simulation import Loop, Run
from ftcopt.study.study import Study

# From this many rows on, it pays to hold the log in memory only once.
LONG = 200_000


class Recording(Source):
    """Feeds ``values`` at ``times``, to runs over any stretch of them.

    A run keeps every column that it is fed, so none is fed that repeats another, is constant, or
    is ``unread``. The rows that are ``between`` an output's readings count as no reading.
    """

    def __init__(
        self,
        study: Study,
        times: Array,
        values: dict[str, Array],
        stepped: Collection[str],
        between: Mapping[str, np.ndarray],
    ) -> None:
        super().__init__(study, list(values), stepped)
        self.times, self.values, self.between = times, values, between
        self.unread: Collection[str] = ()

    def detach(self, run: Run) -> None:
        """Free what a finished run was fed, which takes as much room as its results."""
        for name, own in self.values.items():
            if np.may_share_memory(own, run.data):
                keys = {f"{name}.measured", f"{name}.command"} & set(run.columns)
                twins = [run.column(key) for key in keys if np.array_equal(run.column(key), own)]
                self.values[name] = twins[0] if twins else own.copy()
        run.data = run.data[:0].copy()

    def _first(self, run: Run) -> Array:
        row, columns = np.searchsorted(self.times, run.times[0]), self.values.values()
        return np.tile(
            [own[row] if np.isfinite(own[row]) else held(own)[row] for own in columns], 3
        )

    def _feeds(self, loop: Loop) -> list[tuple[ca.SX, ca.SX, ca.SX]]:
        feeds, complete = [], {}
        for name, joined in zip(self.signals, self.joined, strict=True):
            own = self.values[name]
            gaps = np.isnan(own).any() or np.any(self.between.get(name, False))
            if name in self.unread or not (gaps or np.ptp(own)):
                constant = loop.setting(np.nan_to_num(own[0]))
                feeds.append((constant, ca.SX(0), constant))
                continue
            last = value = self._fed(loop, partial(self._known, name))
            if not gaps:
                complete[name] = last
            elif name in self.study.plant.outputs:
                value = self._fed(loop, partial(self._readings, name))
            slope = self._fed(loop, partial(self._slopes, name)) if joined else ca.SX(0)
            feeds.append((value, slope, last))

        def share(run: Run) -> None:
            if len(run.times) == len(self.times) > LONG and not self.unread:
                self.values.update({name: run.fed(feed)[:, 0] for name, feed in complete.items()})
                release_memory()

        loop.on_start(share)
        return feeds

    def _known(self, name: str) -> Array:
        return held(self.values[name])

    def _readings(self, name: str) -> Array:
        return np.where(self.between.get(name, False), np.nan, self.values[name])

    def _slopes(self, name: str) -> Array:
        slopes = np.diff(self.values[name], append=self.values[name][-1])
        slopes[:-1] /= np.diff(self.times)
        return np.nan_to_num(slopes, copy=False)

    def _fed(self, loop: Loop, column: Callable[[], Array]) -> ca.SX:
        kept: list[Array] = []

        def stretch(run: Run) -> Array:
            if len(run.times) == len(self.times):
                return column()
            # Between outages there may be many short runs, which share one column.
            kept[:] = kept or [column()]
            first = int(np.searchsorted(self.times, run.times[0]))
            return kept[0][first : first + len(run.times)]

        return loop.feed(1, stretch)
