"""The tables of a campaign's report."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ftcopt.campaign.cases import Case
from ftcopt.campaign.judge import CLASSES
from ftcopt.campaign.maps import CRITERION_NAMES, axis_name, coverage_maps
from ftcopt.campaign.settings import Axis
from ftcopt.campaign.tally import Tallies, Tally
from ftcopt.exhibits import Exhibit, Table
from ftcopt.report.data.text import labelled, quantity, text

# The tables that the command line and a notebook show too.
HEADLINES = (
    "Coverage",
    "Failure modes and effects",
    "Designs compared",
    "Runs that did not finish",
)
MAX_TABLE_ROWS = 300
_MARKS = {
    "*": ("holds_again", "Not monotone: it holds again further out; see the table of borders."),
    "†": ("cut_short", "Decided near the end of the run, so longer runs may move this border."),
    "‡": (
        "runs_without_result",
        "Runs that crashed or raised an error are left out, so the range may hide "
        "a failure or end too soon.",
    ),
}
_UNREACHED = (
    "§ In some runs the fault was still growing at the end or at its repair. They count with the "
    "size that they reached, which may break a limit if it lasts. Lengthen the runs, or leave "
    "duration out."
)

Entry = Mapping[str, Any]


class Exhibits:
    """Puts a campaign's ``summary`` into words and pictures."""

    def __init__(self, tallies: Tallies, summary: Entry) -> None:
        self.tallies, self.plan, self.summary = tallies, tallies.plan, summary
        self.plant = self.plan.study.plant
        self.several = len(self.plan.designs) > 1
        self.supervised = any(tally.supervised for tally in tallies.all)
        self.marks: set[str] = set()
        self.keys = ["case", "design"] if self.several else ["case"]

    def all(self) -> list[Exhibit]:
        """Every exhibit that has something to say."""
        tables = [self.coverage(), self.fmea(), self.trouble(), *self.comparison()]
        later = [self.borders(), self.worst(), self.alarms(), self.cases()]
        return [
            *(t for t in tables if t.rows),
            *coverage_maps(self.tallies),
            *(t for t in later if t.rows),
        ]

    def entries(self) -> Iterator[tuple[list[str], Tally, Entry]]:
        """For each case and design: the cells that name it, its tally and its figures."""
        for tally in self.tallies.all:
            design = self.plan.designs[tally.design]
            entry = self.summary["designs"][design]["cases"][tally.case.name]
            yield [tally.case.name, design][: len(self.keys)], tally, entry

    def timed(self, name: str) -> str:
        """A heading with the unit of time."""
        return labelled(name, self.plant.time_unit)

    def point(self, case: Case, values: Entry, without: str | None = None) -> str | None:
        """The values of the axes that vary, in words."""
        keys = [key for key in case.varied if key != without]
        return ", ".join(f"{key} = {text(values[key])}" for key in keys) or None

    def coverage(self) -> Table:
        """How many runs fall into each class."""
        totals, designs = self.summary["classes"], self.summary["designs"].values()
        hidden = () if self.supervised else ("saved", "needless")
        names = [n for n in CLASSES if n not in hidden and (n != "no-verdict" or totals[n])]
        rows = [
            [*cells, entry["runs"], *(entry["classes"][name] for name in names)]
            for cells, _, entry in self.entries()
        ]
        notes = [f"{self.plan.total:,} runs with seed {self.summary['seed']}."]
        if self.supervised:
            notes.append(
                "Where the supervisor switched, the run was repeated without it: the backup saved "
                "the run if the repeat broke a limit or did not recover."
            )
        for key, words in (
            ("kept_safe", "Runs that kept their limits only because the supervisor switched"),
            ("kept_safe_not_recovered", "Of those, counted as not recovered"),
            ("harmed", "Runs that broke a limit only because the supervisor switched"),
            ("broken_in_search", "Further runs that broke a limit in the searches"),
        ):
            if count := sum(design[key] for design in designs):
                notes.append(f"{words}: {count:,}.")
        for case, count in zip(self.plan.cases, self.plan.counts, strict=True):
            if count < case.cells:
                part = f"{count:,} of the {case.cells:,} points of its grid" if count else "no run"
                notes.append(f"Too few runs: {case.name} got {part}.")
        for cells, _, entry in self.entries():
            if entry["unreached"]:
                sizes = " to ".join(dict.fromkeys(map(text, entry["unreached"])))
                notes.append(
                    f"Runs too short: in some of {', '.join(cells)} the fault reached only {sizes}."
                )
        if (asked := self.plan.settings.runs or 0) > sum(self.plan.counts):
            notes.append(f"The grids have fewer points than the {asked:,} runs asked for.")
        notes += [f"Warning: {sentence}" for sentence in self.summary["warnings"]]
        if self.summary["unexpected"]:
            expected = " and ".join(self.summary["expect"])
            notes.append(
                f"Runs that are not {expected}, as expected: {self.summary['unexpected']}."
            )
        return Table(
            HEADLINES[0],
            [*self.keys, "runs", *(CLASSES[name] for name in names)],
            rows,
            " ".join(notes),
        )

    def held_range(self, entry: Entry, criterion: str) -> str:
        """The part of the border's axis in which a criterion held, or else in how many runs."""
        return self._range(entry, criterion) + " §" * bool(entry["unreached"])

    def _range(self, entry: Entry, criterion: str) -> str:
        if criterion not in entry["holds"]:
            return f"{entry[criterion]} of {entry['runs']} runs"
        found = entry["holds"][criterion]
        own = [border for border in entry["borders"] if border["criterion"] == criterion]
        words = f"{text(found[0])} to {text(found[1])}" if found else "none"
        failed = [border["failed"] for border in own if border["failed"] is not None]
        if failed and not found and own[0]["from"] not in failed:
            nearest = min(failed, key=lambda value: abs(value - own[0]["from"]))
            return f"fails at {text(nearest)}; none nearer tried"
        if (
            not failed
            and entry["unreached"]
            and any(b["furthest_held"] != b["towards"] for b in own)
        ):
            tried = (
                f"{words} (no more was reached)" if found else "no size in the range was reached"
            )
        else:
            tried = f"{words} (all tried)"
        marks = [mark for mark, (key, _) in _MARKS.items() if any(b[key] for b in own)]
        if not (failed or marks):
            return tried
        if not (failed or found):
            words = "unknown"
        self.marks.update(marks)
        return " ".join([words, *marks])

    def fmea(self) -> Table:
        """A row for each kind of fault."""
        criteria = [name for name in CRITERION_NAMES if name != "unaided" or self.supervised]
        times = {
            "longest_time_to_detect": "longest time to detect",
            "shortest_time_to_violation": "shortest time to violation",
        }
        if self.supervised:
            times["shortest_unaided_time_to_violation"] = "the same unaided"
        rows = [
            [
                *cells,
                tally.case.border and axis_name(self.plant, tally.case, tally.case.border),
                *(self.held_range(entry, name) for name in criteria),
                *(entry[key] for key in times),
                _margin(entry),
            ]
            for cells, tally, entry in self.entries()
        ]
        heads = [
            *(CRITERION_NAMES[name] for name in criteria),
            *map(self.timed, times.values()),
            "least margin",
        ]
        caption = (
            "Each range reaches from the healthy value to the last before any run failed"
            + ("" if self.plan.settings.refine else ", and was not bisected")
            + ". This is sampled evidence, and holds for the length of the runs. Times count from "
            "onset; a margin is in the scale of its variable, and negative beyond the limit."
        )
        caption += "".join(f" {mark} {_MARKS[mark][1]}" for mark in sorted(self.marks))
        if any(tally.unreached for tally in self.tallies.all):
            caption += f" {_UNREACHED}"
        return Table(HEADLINES[1], [*self.keys, "axis", *heads], rows, caption)

    def comparison(self) -> list[Table]:
        """The designs side by side."""
        if not self.several:
            return []
        designs = self.summary["designs"]
        first = next(iter(designs))
        figures = {
            "safe": "runs that kept their limits",
            "recovered": "runs that recovered",
            "better": "runs that ended better than under the first",
            "worse": "runs that ended worse than under the first",
            "mean_iae": self.timed("mean IAE of the states, in scales"),
            "mean_time_to_detect": self.timed("mean time to detect"),
        }
        rows = [[words, *(d[key] for d in designs.values())] for key, words in figures.items()]
        for case in self.plan.cases:
            if case.name in designs[first]["cases"]:
                entries = [design["cases"][case.name] for design in designs.values()]
                kept = [self.held_range(entry, "safe") for entry in entries]
                rows.append([f"{case.name}: limits kept", *kept])
                rows.append([f"{case.name}: least margin", *map(_margin, entries)])
        rows = [row for row in rows if any(cell is not None for cell in row[1:])]
        caption = (
            f"Each design met the same {sum(self.plan.counts):,} faults and the same noise. To "
            "recover is better than to stay safe, which is better than to break a limit."
        )
        return [Table(HEADLINES[2], ["", *designs], rows, caption)]

    def trouble(self) -> Table:
        """Runs that diverged, hung or crashed."""
        rows = [[*cause, count, run] for cause, (run, count) in self.tallies.trouble.items()]
        caption = (
            "None of them counts as having kept its limits. Those of the searches are included."
        )
        return Table(HEADLINES[3], ["status", "cause", "runs", "first run"], rows, caption)

    def borders(self) -> Table:
        """Each border between a run that held and one that did not."""
        rows = []
        for cells, tally, entry in self.entries():
            case = tally.case
            for border in entry["borders"]:
                if border["failed"] is not None:
                    again = [f"{text(a)} to {text(b)}" for a, b in border["holds_again"]]
                    rows.append(
                        [
                            *cells,
                            CRITERION_NAMES[border["criterion"]],
                            axis_name(self.plant, case, case.border or ""),
                            *(border[key] for key in ("held", "failed", "failed_run")),
                            self.point(case, border["failed_values"], case.border),
                            ", ".join(again) or None,
                            border["furthest_held"],
                        ]
                    )
        heads = ["criterion", "axis", "held at", "failed at", "in run", "with", "holds again"]
        caption = (
            "The failure nearest to the healthy value, with the other axes as they were in that "
            "run. The last column is the furthest value that held in any run."
        )
        if len(rows) > MAX_TABLE_ROWS:
            caption += f" All {len(rows):,} borders are in campaign.json."
        return Table("Borders", [*self.keys, *heads, "at best"], rows[:MAX_TABLE_ROWS], caption)

    def worst(self) -> Table:
        """The run with the least margin in each case."""
        rows = [
            [*cells, worst["run"], _margin(entry), CLASSES[worst["class"]]]
            + [self.point(tally.case, worst["values"])]
            for cells, tally, entry in self.entries()
            if (worst := entry["worst"])
        ]
        caption = (
            "The worst that was found; a worse may exist. To see a run as an ordinary scenario, "
            f"add --row RUN to the campaign's command. The searches begin at "
            f"run {self.plan.total + 1}."
        )
        columns = [*self.keys, "run", "least margin", "class", "with"]
        return Table("Worst cases", columns, rows, caption)

    def alarms(self) -> Table:
        """Missed and false alarms, of the designs that can raise one."""

        def rate(found: Entry, percent: bool = True) -> str | None:
            if found["rate"] is None:
                return None
            scale, unit = (100, "%") if percent else (1, "")
            value, low, high = (scale * x for x in (found["rate"], *found["interval"]))
            words = f"{quantity(value, unit, 3)} ({text(low, 3)} to {text(high, 3)})"
            return f"{found['count']} of {found['of']}: {words}" if percent else words

        def cells(entry: Entry) -> list[Any]:
            return [
                rate(entry["missed_alarms"]),
                *(entry[key] for key in ("late_alarms", "isolated", "wrongly_isolated")),
                entry["mean_time_to_detect"],
                rate(entry["false_alarms"]),
                rate(entry["false_alarms_per_time"], percent=False),
            ]

        rows = []
        for i, (name, design) in enumerate(self.summary["designs"].items()):
            raised = design["false_alarms"]["count"] or design["mean_time_to_detect"] is not None
            if raised or any(study.spec.observers for study in self.plan.studies[i]):
                named = [*design["cases"].items(), ("all", design)] if design["cases"] else []
                rows += [[key, name][: len(self.keys)] + cells(entry) for key, entry in named]
        heads = ["missed", "late", "isolated", "wrongly isolated"]
        heads += [self.timed("mean time to detect")]
        heads += ["runs with a false alarm", f"false alarms per {self.plant.time_unit or 'time'}"]
        caption = (
            f"In brackets, {100 * self.summary['confidence']:g} % confidence intervals. A fault is "
            "missed if no alarm follows it, however small it is; an alarm is late if a limit was "
            "broken first, and false if it comes before any fault or the run without the fault has "
            "raised one by then too. Time in a muted start-up or after an alarm is not counted."
        )
        if quiet := [case.name for case in self.plan.cases if not case.noisy]:
            which = "No case has" if len(quiet) == len(self.plan.cases) else "Not every case has"
            caption += f" {which} noise, without which false alarms are understated."
        return Table("Missed and false alarms", [*self.keys, *heads], rows, caption)

    def cases(self) -> Table:
        """What was varied."""
        rows = [
            [
                case.name,
                "; ".join(
                    f"{axis_name(self.plant, case, k)}: {_values(a)}" for k, a in case.axes.items()
                )
                or None,
                text(case.base["duration"]) + " or more" * (case.settle is not None),
                case.noisy,
            ]
            for case in self.plan.cases
        ]
        columns = ["case", "axes", self.timed("duration"), "noise"]
        return Table("What was varied", columns, rows, "All else is as in the case's scenario.")


def _margin(entry: Entry) -> str | None:
    if entry["least_margin"] is None:
        return None
    return f"{entry['nearest_limit']}: {text(round(entry['least_margin'], 8), 4)}"


def _values(axis: Axis) -> str:
    listed: Sequence[Any] | None = axis.values
    if listed or not axis.divisible:
        return text(listed or axis.min)
    how = "sampled" if axis.sampled else f"{axis.points} points"
    return f"{text(axis.min)} to {text(axis.max)}, {how}" + " in the logarithm" * axis.log
