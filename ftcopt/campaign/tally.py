"""Sums up rows one at a time, in memory that does not grow with their number."""

from __future__ import annotations

import collections
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ftcopt.campaign.cases import Case
from ftcopt.campaign.judge import Outcome
from ftcopt.campaign.plan import RunPlan
from ftcopt.campaign.rows import Row
from ftcopt.campaign.settings import label

# What may hold up to a border. A run that diverged or hung holds none of them.
CRITERIA: dict[str, Callable[[Outcome], bool]] = {
    "safe": lambda outcome: outcome.verdict == "safe",
    "recovered": lambda outcome: bool(outcome.recovered),
    "unaided": lambda outcome: outcome.unaided == "safe",
}
_DECIDED = {
    "safe": "time_to_violation",
    "recovered": "time_to_recover",
    "unaided": "unaided_time_to_violation",
}
# The share of the time from onset to the end after which a run counts as decided late.
LATE = 0.75
# Up to this many points of a grid, apart from the border's own axis, each get their own borders.
MAX_LINES = 25
MAX_DOTS = 6000
# Of the runs that are safe but not recovered, those that would have broken a limit unaided.
RESCUED = "rescued"
_BINS = 4096


@dataclass
class Border:
    """How far one criterion holds from a case's origin towards ``end``, at the grid point ``cell``.

    ``failed`` is the nearest run that broke it and ``furthest`` the furthest that kept it.
    ``again`` lists the intervals beyond the border where it held on the line that was bisected.
    ``lost`` counts the runs that gave no result, which neither keep nor break it.
    """

    case: Case
    criterion: str
    end: float
    cell: dict[str, Any]
    failed: Row | None = None
    furthest: Row | None = None
    again: list[tuple[float, float]] = field(default_factory=list)
    lost: int = 0
    _held: dict[float, float] = field(default_factory=dict)

    def value(self, row: Row) -> float:
        """Where a run lies on the axis: at the size that its fault reached, or at the origin."""
        value = self.case.reached(row.task.values)[self.case.border or ""]
        return value if self.distance(value) >= 0 else self.case.origin

    def distance(self, value: float) -> float:
        """How far a value lies from the origin towards the end; negative on the other side."""
        return (value - self.case.origin) / (self.end - self.case.origin)

    def add(self, row: Row, exact: bool) -> None:
        """Take in a run. Of those that are not ``exact``, only the furthest in a bin is kept."""
        axis, values = self.case.border or "", row.task.values
        if self.distance(values[axis]) < 0:
            return
        if row.outcome.lost:
            self.lost += 1
            return
        value = self.case.reached(values)[axis]
        distance = self.distance(value)
        if not CRITERIA[self.criterion](row.outcome):
            if self.failed is None or distance < self.distance(self.value(self.failed)):
                self.failed = row
            return
        if distance < 0:
            return
        key = -distance if exact else int(distance * _BINS)
        if key not in self._held or distance > self.distance(self._held[key]):
            self._held[key] = value
            if self.furthest is None or distance > self.distance(self.value(self.furthest)):
                self.furthest = row

    @property
    def cut_short(self) -> bool:
        """Whether the runs at the border were decided so late that longer ones may move it."""
        row = self.furthest if self.criterion == "recovered" else self.failed
        if row is None or self.failed is None:
            return False
        table = self.case.scenario(row.task.values, row.task.seed)
        first = min((fault.get("at", 0.0) for fault in table.get("faults", ())), default=0.0)
        left = table["duration"] - row.task.values.get("onset", first)
        return (getattr(row.outcome, _DECIDED[self.criterion]) or 0.0) > LATE * left

    @property
    def held(self) -> float | None:
        """The furthest value tried up to which no run failed; None if the nearest did."""
        limit = self.distance(self.value(self.failed)) if self.failed else math.inf
        before = [value for value in self._held.values() if self.distance(value) < limit]
        return max(before, key=self.distance, default=None)


class Tally:
    """The figures of one case under one design.

    ``counts`` and ``sums`` are of the sweep alone, since a search chooses its runs for being bad.
    The extremes and the borders take in every run. ``unreached`` has the least and the greatest
    size at which a run that kept its limits ended before its fault had grown.
    """

    def __init__(self, plan: RunPlan, design: int, case: int) -> None:
        self.design, self.index, self.case = design, case, plan.cases[case]
        self.runs = 0
        self.counts: collections.Counter[str] = collections.Counter()
        self.sums: dict[str, float] = collections.defaultdict(float)
        self.least: dict[str, float] = {}
        self.slowest_detection: float | None = None
        self.worst: Row | None = None
        self.unreached: list[float] = []
        self.borders: dict[tuple[str, ...], list[Border]] = {}
        self.worst_in: dict[tuple[str, ...], Row] = {}
        self.dots: dict[str, list[tuple[int, int, Row]]] = collections.defaultdict(list)
        self._room = max(min(MAX_DOTS // len(plan.cases) // len(plan.designs), 600), 10)
        self._expect = set(plan.settings.expect)
        self.supervised = "supervisor" in plan.studies[design][case].tables
        axes, border = self.case.axes, self.case.border
        grid = [key for key, axis in axes.items() if key != border and axis.count > 1]
        self.lines = grid if math.prod(axes[key].count for key in grid) <= MAX_LINES else []
        self.free = [key for key, axis in axes.items() if axis.divisible and key not in self.lines]

    def add(self, row: Row, searched: bool = False) -> None:
        """Take in a run of the sweep, or one that a search has asked for."""
        outcome, values = row.outcome, row.task.values
        for key in ("time_to_violation", "unaided_time_to_violation"):
            if (time := getattr(outcome, key)) is not None:
                self.least[key] = min(time, self.least.get(key, math.inf))
        if outcome.time_to_detect is not None:
            self.slowest_detection = max(outcome.time_to_detect, self.slowest_detection or 0.0)
        if self.worst is None or margin(row) < margin(self.worst):
            self.worst = row
        if outcome.verdict == "safe" and (reached := self.case.reached(values)) is not values:
            sizes = [*self.unreached, reached["size"]]
            self.unreached = [min(sizes), max(sizes)]
        if self._expect:
            recovery = "recovered" if outcome.recovered else "not-recovered"
            met = outcome.verdict and self._expect <= {outcome.verdict, recovery}
            self.counts["unexpected"] += not met
        if self.case.border is not None:
            cell = tuple(label(values[key]) for key in self.lines)
            if cell not in self.borders:
                self.borders[cell] = self._borders({key: values[key] for key in self.lines})
            if cell not in self.worst_in or margin(row) < margin(self.worst_in[cell]):
                self.worst_in[cell] = row
            for border in self.borders[cell]:
                border.add(row, searched)
        if searched:
            self.counts[f"searched {outcome.category}"] += 1
        else:
            self._count(row)

    def _borders(self, cell: dict[str, Any]) -> list[Border]:
        case = self.case
        return [
            Border(case, criterion, end, cell)
            for criterion in CRITERIA
            if criterion != "unaided" or self.supervised
            for end in case.axes[case.border or ""].ends or ()
            if end != case.origin
        ]

    def _count(self, row: Row) -> None:
        outcome, counts = row.outcome, self.counts
        self.runs += 1
        counts[outcome.category] += 1
        counts[outcome.status] += 1
        verdicts = (outcome.verdict, outcome.unaided)
        for name, holds in CRITERIA.items():
            counts[name] += holds(outcome)
        counts["kept safe"] += verdicts == ("safe", "violated")
        counts["harmed"] += verdicts == ("violated", "safe")
        if outcome.detection is not None:
            counts[outcome.detection] += 1
        if outcome.isolated is not None and self.case.fault:
            counts["isolated" if outcome.isolated == self.case.target else "mistaken"] += 1
        if outcome.healthy_time or outcome.false_alarm:
            counts["healthy"] += 1
            counts["false"] += bool(outcome.false_alarm)
            counts["timed false"] += bool(outcome.false_alarm) and outcome.healthy_time is not None
        for key in ("healthy_time", "time_to_detect", "iae"):
            if (value := getattr(outcome, key)) is not None:
                self.sums[key] += value
                counts[key] += 1
        rescued = outcome.category == "not-recovered" and verdicts[1] == "violated"
        counts[RESCUED] += rescued
        dots = self.dots[RESCUED if rescued else outcome.category]
        # A multiplicative hash of the seed picks the runs to draw, the same ones for each design.
        rank = row.task.seed * 2654435761 % 2**32
        push = heapq.heappush if len(dots) < self._room else heapq.heappushpop
        push(dots, (rank, row.task.run, row))

    def all_borders(self) -> list[Border]:
        """Its borders, at every point of the grid."""
        return [border for borders in self.borders.values() for border in borders]

    def holds(self, criterion: str) -> tuple[float, float] | None:
        """The interval around the origin in which no run failed; None if there is none."""
        low = high = self.case.origin
        found = [border for border in self.all_borders() if border.criterion == criterion]
        reached = False
        for end in {border.end for border in found}:
            side = [border for border in found if border.end == end]
            held = [border.held for border in side if border.failed]
            if not held:
                tried = [value for border in side if (value := border.held) is not None]
                held = [max(tried, key=side[0].distance)] if tried else []
            values = [value for value in held if value is not None]
            at_origin = (b.failed and b.value(b.failed) == self.case.origin for b in side)
            if any(at_origin):
                return None
            if values and len(values) == len(held):
                reach, reached = min(values, key=side[0].distance), True
                low, high = min(low, reach), max(high, reach)
        return (low, high) if reached else None


def margin(row: Row) -> float:
    """A run's least margin; infinite if it has none."""
    return math.inf if row.outcome.least_margin is None else row.outcome.least_margin


class Tallies:
    """The tally of every design and case, and how each design fares against the first."""

    def __init__(self, plan: RunPlan) -> None:
        self.plan = plan
        self.by_design = [
            [Tally(plan, design, case) for case in range(len(plan.cases))]
            for design in range(len(plan.designs))
        ]
        self.all = [tally for same in zip(*self.by_design, strict=True) for tally in same]
        self.all = [tally for tally in self.all if plan.counts[tally.index]]
        self.paired: list[collections.Counter[str]] = [collections.Counter() for _ in plan.designs]
        self.trouble: dict[tuple[str, str], list[int]] = {}
        self.searched = 0
        self.notes: collections.Counter[str] = collections.Counter()
        self._first: int | None = None

    def add(self, row: Row, searched: bool = False) -> None:
        """Take in a run. Those of the sweep must come in order."""
        task, outcome = row
        self.by_design[task.design][task.case].add(row, searched)
        if outcome.status != "ok":
            note = outcome.note or ""
            if (outcome.status, note) not in self.trouble and len(self.trouble) >= 20:
                note = "other causes"
            self.trouble.setdefault((outcome.status, note), [task.run, 0])[1] += 1
        elif outcome.note:
            self.notes[outcome.note] += 1
        if searched:
            self.searched += 1
            return
        grade = CRITERIA["safe"](outcome) + CRITERIA["recovered"](outcome)
        if task.design == 0:
            self._first = None if outcome.lost else grade
        elif self._first is not None and not outcome.lost and grade != self._first:
            self.paired[task.design]["better" if grade > self._first else "worse"] += 1
