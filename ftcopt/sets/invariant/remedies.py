"""What would give a set where none is found: each demand on it is eased in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.invariant.boxes import BoxSearch, Demands
from ftcopt.sets.reach.easing import MOST_RANGES, SHARES, largest_share

# From a share: the words for that change, and the demands with it.
Easing = Callable[[float], tuple[str, Demands]]
Test = Callable[[Demands], bool]


def remedies(
    loop: ClosedLoop, boxes: BoxSearch, demands: Demands, hopeful: Test, works: Test
) -> str:
    """A sentence on the single changes with which a search ``works``. Each has been tried.

    ``hopeful`` is a quicker test, which says where to begin.
    """

    def remedy(easing: Easing) -> str:
        most = largest_share(lambda share: hopeful(easing(share)[1])) or 0.0
        trials = (easing(share) for share in SHARES if share <= most)
        return next((words for words, eased in trials if works(eased)), "")

    easings = list(_easings(loop, boxes, demands))
    found = list(filter(None, map(remedy, easings)))
    if found:
        return f"Any one of these gives a set: {'; '.join(found)}"
    tried = "No smaller range, sensor error or sample time was enough by itself. " * bool(easings)
    return f"{tried}Try another controller, or kind = 'admissible'"


def _easings(loop: ClosedLoop, boxes: BoxSearch, demands: Demands) -> Iterator[Easing]:
    def narrower(i: int, share: float) -> tuple[str, Demands]:
        less = demands.ranges.copy()
        centre = np.clip(loop.nominal[i], *less[:, i])
        less[:, i] = centre + share * (less[:, i] - centre)
        words = f"{loop.uncertain[i]} within {less[0, i] + 0.0:.4g} to {less[1, i]:.4g}"
        return words, replace(demands, ranges=less)

    def sensors(share: float) -> tuple[str, Demands]:
        errors = ", ".join(f"{name} {share * most:.3g}" for name, most in boxes.errors.items())
        return f"sensor errors of at most {errors}", replace(demands, errors=share)

    def faster(share: float) -> tuple[str, Demands]:
        words = f"a sample time of {share * boxes.hold:.4g} with the same gains"
        return words, replace(demands, hold=share)

    varying = np.flatnonzero(loop.lower < loop.upper)[:MOST_RANGES]
    yield from (partial(narrower, int(i)) for i in varying)
    yield from [sensors] if boxes.errors else []
    yield from [faster] if boxes.hold and (boxes.reads or boxes.loose) else []
