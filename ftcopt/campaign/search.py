"""Chooses further runs: towards the worst case, and by bisection towards each border.

A search is a generator that yields the points it wants and is sent their rows. All searches advance
together, a round at a time, so the workers share their runs and the outcome is always the same.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable
from typing import Any

from ftcopt.campaign.cases import FAULT_AXES
from ftcopt.campaign.plan import RunPlan, RunTask
from ftcopt.campaign.rows import Row
from ftcopt.campaign.settings import is_number, label
from ftcopt.campaign.tally import CRITERIA, Border, Tallies, Tally, margin

Search = Generator[list[RunTask], list[Row], Any]

# A line is tried at the ends of so many equal parts first, since it may hold and fail by turns.
PARTS = 4
MAX_CHANGES = 5
MAX_SEARCH = 100
# How often a border is sought again, after another search has found a nearer failure.
PASSES = 3


def refine(plan: RunPlan, tallies: Tallies, run: Callable[[list[RunTask]], list[Row]]) -> None:
    """Add the runs of all searches to ``tallies``. ``run`` makes them."""
    settings, rounds = plan.settings, _Rounds(plan, tallies, run)
    rounds.drive(
        _worst(
            tally,
            min(tally.runs, MAX_SEARCH) if settings.search is None else settings.search,
            settings.tolerance,
        )
        for tally in tallies.all
    )
    reached: dict[int, float | None] = {}
    for _ in range(PASSES):
        rounds.drive(
            _border(tally, cell, border, settings.tolerance, reached)
            for tally in tallies.all
            for cell, borders in list(tally.borders.items())
            for border in borders
            if id(border) not in reached or reached[id(border)] != _failure(border)
        )


def _failure(border: Border) -> float | None:
    return border.value(border.failed) if border.failed else None


class _Rounds:
    """Numbers the runs that searches ask for, and makes none of them twice."""

    def __init__(self, plan: RunPlan, tallies: Tallies, run: Callable[[list[RunTask]], list[Row]]):
        self._plan, self._tallies, self._run = plan, tallies, run
        self._numbers = itertools.count(plan.total + 1)
        borders = [border for tally in tallies.all for border in tally.all_borders()]
        anchors = (row for border in borders for row in (border.failed, border.furthest) if row)
        self._known = {self._key(row.task): row for row in anchors}

    def _key(self, task: RunTask) -> Any:
        values = (float(v) if is_number(v) else label(v) for v in task.values.values())
        return task.design, task.case, *values, self._plan.cases[task.case].noisy and task.seed

    def drive(self, searches: Iterable[Search]) -> None:
        asking = {search: next(search, None) for search in searches}
        while waiting := {search: tasks for search, tasks in asking.items() if tasks is not None}:
            new: dict[Any, RunTask] = {}
            for task in itertools.chain(*waiting.values()):
                if (key := self._key(task)) not in self._known and key not in new:
                    new[key] = task._replace(run=next(self._numbers))
            for key, row in zip(new, self._run(list(new.values())), strict=True):
                self._known[key] = row
                self._tallies.add(row, searched=True)
            asking = {}
            for search, tasks in waiting.items():
                try:
                    asking[search] = search.send([self._known[self._key(t)] for t in tasks])
                except StopIteration:
                    continue


def _moved(task: RunTask, key: str, value: Any) -> RunTask:
    return task._replace(values=task.values | {key: value})


def _worst(tally: Tally, budget: int, tolerance: float) -> Search:
    """A compass search for the least margin, from the worst run of the sweep and with its noise."""
    best, step, axes = tally.worst, 1.0, tally.case.axes
    if best is None or best.outcome.least_margin is None:
        return
    while budget > 0 and step >= tolerance and tally.free:
        values = best.task.values
        moves = [
            (key, axes[key].at(axes[key].share(values[key]) + sign * step))
            for key in tally.free
            for sign in (1, -1)
        ]
        tasks = [_moved(best.task, *move) for move in moves if move[1] != values[move[0]]][:budget]
        budget -= len(tasks)
        found = min((yield tasks), key=margin, default=best)
        if margin(found) < margin(best) - 1e-9 * max(abs(margin(best)), 1):
            best = found
        else:
            step /= 2


def _border(
    tally: Tally,
    cell: tuple[str, ...],
    border: Border,
    tolerance: float,
    reached: dict[int, float | None],
) -> Search:
    """Bisect the line through the nearest failure, then see whether other settings fail sooner."""
    case, holds = tally.case, CRITERIA[border.criterion]
    key = case.border or ""
    others = [name for name in tally.free if name != key]
    anchor = (border.failed or tally.worst_in[cell]).task
    for _ in range(2 * len(others) + 1):
        held, failed = yield from _line(border, anchor, tolerance)
        reached[id(border)] = failed
        if held is None:
            return
        edge = _moved(anchor, key, held)
        ends = [(name, end) for name in others for end in case.axes[name].ends or ()]
        rows = yield [_moved(edge, name, end) for name, end in ends]
        failures = (row for row in rows if not (row.outcome.lost or holds(row.outcome)))
        if (worse := next(failures, None)) is None:
            return
        anchor = worse.task


def _line(border: Border, anchor: RunTask, tolerance: float) -> Search:
    """Bisect every change of outcome on one line; returns the values on both sides of the first."""
    case, holds = border.case, CRITERIA[border.criterion]
    key = case.border or ""
    axis = case.axes[key]
    # A setting listed in whole numbers, such as a horizon, may take no others.
    whole = key not in FAULT_AXES and all(isinstance(v, int) for v in axis.values or [0.5])

    def between(first: float, second: float, share: float) -> float:
        value = axis.at(axis.share(first) * (1 - share) + axis.share(second) * share)
        return round(value) if whole else value

    origin = round(case.origin) if whole else case.origin
    wanted, line, tried = [border.end], dict[float, bool](), set[float]()
    while wanted:
        rows = yield [_moved(anchor, key, value) for value in wanted]
        tried.update(wanted)
        for value, row in zip(wanted, rows, strict=True):
            if not row.outcome.lost:
                line[value] = holds(row.outcome)
        wanted = []
        if border.failed or len(line) < len(tried) or not all(line.values()):
            wanted = [origin, *(between(origin, border.end, i / PARTS) for i in range(1, PARTS))]
            known = [row for row in (border.failed, border.furthest) if row and len(tried) == 1]
            wanted += map(border.value, known)
        order = sorted(line, key=border.distance)
        changes = [pair for pair in itertools.pairwise(order) if line[pair[0]] != line[pair[1]]]
        for near, far in changes[:MAX_CHANGES]:
            if abs(axis.share(far) - axis.share(near)) > tolerance:
                wanted.append(between(near, far, 0.5))
        wanted = [value for value in dict.fromkeys(wanted) if value not in tried]
    intervals = [(ok, list(values)) for ok, values in itertools.groupby(order, line.__getitem__)]
    real = {value: case.reached(_moved(anchor, key, value).values)[key] for value in order}
    border.again = [(real[values[0]], real[values[-1]]) for ok, values in intervals[1:] if ok]
    failed = next((value for value in order if not line[value]), None)
    return (intervals[0][1][-1] if intervals and intervals[0][0] else None), failed
