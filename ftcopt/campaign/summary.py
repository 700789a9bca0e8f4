"""The answers of a campaign as data: the ``summary`` of ``campaign.json``."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any

from ftcopt.campaign.judge import CLASSES
from ftcopt.campaign.tally import CRITERIA, RESCUED, Border, Tallies, Tally

STATUSES = ("ok", "diverged", "hung", "crashed", "error")


def proportion(count: int, trials: int, confidence: float) -> dict[str, Any]:
    """A share with its two-sided interval after Clopper and Pearson, which never undercovers."""
    from scipy.special import betaincinv

    tail = (1 - confidence) / 2
    low = betaincinv(count, trials - count + 1, tail) if count else 0.0
    high = betaincinv(count + 1, trials - count, 1 - tail) if count < trials else 1.0
    rate = count / trials if trials else None
    return {"count": count, "of": trials, "rate": rate, "interval": [float(low), float(high)]}


def frequency(count: int, time: float, confidence: float) -> dict[str, Any]:
    """Events per unit of time, with Garwood's interval for a Poisson count."""
    from scipy.special import gammaincinv

    if time <= 0:
        return {"count": count, "of": time, "rate": None, "interval": [0.0, None]}
    tail = (1 - confidence) / 2
    low, high = gammaincinv(count, tail) if count else 0.0, gammaincinv(count + 1, 1 - tail)
    interval = [float(low / time), float(high / time)]
    return {"count": count, "of": time, "rate": count / time, "interval": interval}


def summary_of(tallies: Tallies) -> dict[str, Any]:
    """The figures of the whole campaign, of each design, and of each case under it."""
    plan = tallies.plan
    confidence, designs = plan.settings.confidence, {}
    for i, name in enumerate(plan.designs):
        own = [tally for tally in tallies.all if tally.design == i]
        designs[name] = {
            **_totals(own, confidence),
            "better": tallies.paired[i]["better"],
            "worse": tallies.paired[i]["worse"],
            "cases": {tally.case.name: _case(tally, confidence) for tally in own},
        }
    counts = _counts(tallies.all)
    return {
        "runs": plan.total,
        "search_runs": tallies.searched,
        "seed": plan.settings.seed,
        "confidence": confidence,
        "classes": {name: counts[name] for name in CLASSES},
        "statuses": {name: counts[name] for name in STATUSES},
        "expect": plan.settings.expect,
        "unexpected": counts["unexpected"],
        "as_expected": not counts["unexpected"],
        "warnings": [
            f"{note} in {count:,} of {plan.total + tallies.searched:,} runs, which therefore "
            "say little about that controller."
            for note, count in tallies.notes.items()
        ],
        "designs": designs,
    }


def _counts(tallies: Sequence[Tally]) -> collections.Counter[str]:
    return sum((tally.counts for tally in tallies), collections.Counter())


def _totals(tallies: Sequence[Tally], confidence: float) -> dict[str, Any]:
    counts = _counts(tallies)

    def total(key: str) -> float:
        return sum(tally.sums[key] for tally in tallies)

    def mean(key: str) -> float | None:
        return total(key) / counts[key] if counts[key] else None

    silent = counts["detected"] + counts["late"] + counts["missed"]
    return {
        "runs": sum(tally.runs for tally in tallies),
        "classes": {name: counts[name] for name in CLASSES},
        "safe": counts["safe"],
        "recovered": counts["recovered"],
        "unaided": counts["unaided"],
        "kept_safe": counts["kept safe"],
        "kept_safe_not_recovered": counts[RESCUED],
        "harmed": counts["harmed"],
        "broken_in_search": counts["searched broken"],
        "mean_iae": mean("iae"),
        "mean_time_to_detect": mean("time_to_detect"),
        "missed_alarms": proportion(counts["missed"], silent, confidence),
        "late_alarms": counts["late"],
        "isolated": counts["isolated"],
        "wrongly_isolated": counts["mistaken"],
        "false_alarms": proportion(counts["false"], counts["healthy"], confidence),
        "false_alarms_per_time": frequency(
            counts["timed false"], total("healthy_time"), confidence
        ),
    }


def _case(tally: Tally, confidence: float) -> dict[str, Any]:
    worst = None
    if tally.worst is not None and tally.worst.outcome.least_margin is not None:
        task, outcome = tally.worst
        worst = {"run": task.run, "values": task.values, "class": outcome.category}
    criteria = [name for name in CRITERIA if name != "unaided" or tally.supervised]
    return {
        **_totals([tally], confidence),
        "axis": tally.case.border,
        "holds": {name: tally.holds(name) for name in criteria} if tally.case.border else {},
        "unreached": tally.unreached or None,
        "borders": [_border(border) for border in tally.all_borders()],
        "longest_time_to_detect": tally.slowest_detection,
        "shortest_time_to_violation": tally.least.get("time_to_violation"),
        "shortest_unaided_time_to_violation": tally.least.get("unaided_time_to_violation"),
        "least_margin": tally.worst and tally.worst.outcome.least_margin,
        "nearest_limit": tally.worst and tally.worst.outcome.nearest_limit,
        "worst": worst,
    }


def _border(border: Border) -> dict[str, Any]:
    failed, furthest = border.failed, border.furthest
    return {
        "criterion": border.criterion,
        "from": border.case.origin,
        "towards": border.end,
        "cell": border.cell,
        "held": border.held,
        "failed": failed and border.value(failed),
        "failed_run": failed and failed.task.run,
        "failed_class": failed and failed.outcome.category,
        "failed_values": failed and failed.task.values,
        "cut_short": border.cut_short,
        "runs_without_result": border.lost,
        "holds_again": border.again,
        "furthest_held": furthest and border.value(furthest),
    }
