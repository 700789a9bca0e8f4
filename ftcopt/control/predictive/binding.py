"""Which limits bound a controller's plans and when, and what more room would have gained.

A limit's multiplier is the slope of the plan's cost by that limit, so it gives the gain from a
small relaxation without solving again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.predictive.step import FLAGS, PLAN
from ftcopt.exhibits import Table
from ftcopt.plant import Plant

# Gaps below this share of the run do not end a period.
BRIEF = 0.02
MOST_PERIODS, MOST_LIMITS = 3, 12
# The room that is quoted, in scales. It shrinks until the gain is small enough for a slope to tell.
ROOM, MOST_GAIN, LEAST_GAIN = 0.01, 0.2, 1e-5


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the plans of ``solves`` steps touched, in these ``periods``.

    Of those, ``crossed`` could not keep it. ``price`` is the cost that a unit more room would have
    saved, summed over the ``priced`` plans, and ``cost`` is their whole cost. ``scale`` is that of
    the limit, in its own unit.
    """

    name: str
    solves: int
    periods: list[tuple[float, float]]
    crossed: int
    off_target: int
    priced: int
    price: float
    cost: float
    scale: float

    def figures(self) -> dict[str, Any]:
        """Its entry in the summary."""
        keys = ("solves", "periods", "crossed", "priced", "price", "cost")
        return {key: getattr(self, key) for key in keys}


def flagged(masks: Array, index: int) -> np.ndarray:
    """Whether each packed mask has the flag of the constraint at ``index``."""
    return np.nan_to_num(masks).astype(np.int64) >> min(index, FLAGS - 1) & 1 == 1


def binding_limits(
    plant: Plant, names: Sequence[str], solves: Mapping[str, Array], prices: Array
) -> list[BindingLimit]:
    """The limits that bound, the dearest first. ``prices`` are per scale, summed over the run."""
    t, found, none = solves["t"], [], np.zeros(len(solves["t"]))
    for i, (name, price) in enumerate(zip(names, prices.tolist(), strict=True)):
        on = flagged(solves["binding"], i) & (solves["source"] == PLAN)
        # The last flag stands for all further limits, so only a price shows which of them bound.
        if not on.any() or (len(names) > FLAGS and i >= FLAGS - 1 and price <= 0):
            continue
        priced, scale = on & (solves["priced"] > 0), _sized(plant, name)[0]
        counts = (
            int((on & flagged(solves.get("crossed", none), i)).sum()),
            int((on & (solves.get("missed", none) > 0)).sum()),
            int(priced.sum()),
        )
        worth = price / scale, float(solves["cost"][priced].sum()), scale
        found.append(BindingLimit(name, int(on.sum()), _periods(t, on), *counts, *worth))
    return sorted(found, key=lambda item: (-item.crossed, -item.price * item.scale, -item.solves))


def _sized(plant: Plant, name: str) -> tuple[float, str]:
    """The scale of a constraint, and its unit. That of a rate limit is the limit itself."""
    variable, _, side = name.rpartition(" ")
    if name.startswith(("set ", "terminal set ")) and variable not in plant.scales.named:
        return 1.0, "of the states' scales"
    unit = plant.units.get(variable, "")
    if side == "rate":
        return plant.ode.rates[variable], f"{unit} per {plant.time_unit or 'unit of time'}".strip()
    return plant.scales.named[variable], unit


def _periods(t: Array, on: np.ndarray) -> list[tuple[float, float]]:
    at = np.flatnonzero(on)
    ends = np.flatnonzero((np.diff(at) > 1) & (np.diff(t[at]) > BRIEF * np.ptp(t)))
    firsts, lasts = t[at[np.append(0, ends + 1)]], t[at[np.append(ends, -1)]]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def binding_table(name: str, plant: Plant, limits: Sequence[BindingLimit], steps: int) -> Table:
    """Those limits in words."""
    rows = [
        [item.name, _when(item, plant.time_unit, steps), _gain(item, plant)]
        for item in limits[:MOST_LIMITS]
    ]
    caption = (
        "A limit binds when a plan touches it anywhere on the horizon. A gain comes from the "
        "multipliers, so it holds for a small change, with each plan starting where it did."
    )
    if more := len(limits[MOST_LIMITS:]):
        caption += f" summary.json has {more} more."
    return Table(f"{name}: limits that bound", ["limit", "when", "with more room"], rows, caption)


def _when(item: BindingLimit, unit: str, steps: int) -> str:
    spans = [
        f"from {first:.4g} to {last:.4g}" if last > first else f"at {first:.4g}"
        for first, last in item.periods[:MOST_PERIODS]
    ]
    words = f"{', '.join(spans)} {unit}".strip()
    if later := item.periods[MOST_PERIODS:]:
        words += f", and at times until {later[-1][1]:.4g} {unit}".rstrip()
    return f"{words}: {item.solves} of {steps} plans"


def _gain(item: BindingLimit, plant: Plant) -> str:
    said = []
    if item.crossed:
        said.append(f"{item.crossed} plans could not keep it.")
    if item.priced and item.cost > 0:
        room = float(f"{ROOM * item.scale:.1g}")
        while item.price * room > MOST_GAIN * item.cost:
            room /= 10
        change = f"Relaxing it by {room:.1g} {_sized(plant, item.name)[1]}".strip()
        which = "those plans" if item.priced == item.solves else f"{item.priced} of its plans"
        gain = item.price * room / item.cost
        lower = f"lower the cost of {which} by {100 * gain:.2g} %"
        hardly = f"hardly change the cost of {which}"
        said.append(f"{change} would {lower if gain >= LEAST_GAIN else hardly}.")
    if item.off_target:
        said.append(
            f"For {item.off_target} plans the set point was out of reach. More room may bring the "
            "target nearer to it, which no multiplier of a plan shows."
        )
    return " ".join(said) or "No figure: its plans were giving way on a soft limit."
