"""What would give a certificate where there is none: each assumption is eased in turn."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.sets.reach.easing import MOST_RANGES, largest_share

# From a share: the words for that change, the model with it, and the delay.
Easing = Callable[[float], tuple[str, Enclosing, float]]


def remedies(model: Enclosing, delay: float, works: Callable[[Enclosing, float], bool]) -> str:
    """A sentence on the single changes with which the design ``works``. Each has been tried."""

    def helps(easing: Easing, share: float) -> bool:
        return works(*easing(share)[1:])

    easings = _easings(model, delay)
    found = [one(share)[0] for one in easings if (share := largest_share(partial(helps, one)))]
    if not found:
        return (
            "No smaller range, sensor error, delay or sample time is enough by itself. Try a "
            "stronger backup, or a further sensor."
        )
    return f"Any one of these would do: {'; '.join(found)}."


def _easings(model: Enclosing, delay: float) -> Iterator[Easing]:
    plant, ranges = model.plant, model.system.ranges
    names = list(model.assumptions.ranges(plant))

    def narrower(i: int) -> Easing:
        def eased(share: float) -> tuple[str, Enclosing, float]:
            centre, less = plant.parameters.get(names[i], 0.0), ranges.copy()
            less[:, i] = centre + share * (ranges[:, i] - centre)
            words = f"{names[i]} within {less[0, i] + 0.0:.4g} to {less[1, i]:.4g}"
            return words, model.eased(ranges=less), delay

        return eased

    def sensors(share: float) -> tuple[str, Enclosing, float]:
        errors = ", ".join(f"{n} {share * e:.3g}" for n, e in model.assumptions.noise.items())
        return f"sensor errors of at most {errors}", model.eased(errors=share * model.errors), delay

    def start(share: float) -> tuple[str, Enclosing, float]:
        x = plant.operating_point.x
        box = x + share * (model.assumptions.first_box(plant) - x)
        first = model.box_of(box)
        return (
            f"a start {share:.0%} as far from the operating point",
            model.eased(first=first),
            delay,
        )

    def sooner(share: float) -> tuple[str, Enclosing, float]:
        less = math.floor(share * delay / model.step + 1e-9) * model.step
        return f"a delay of {less:.4g}", model, less

    def faster(share: float) -> tuple[str, Enclosing, float]:
        step = share * model.step
        return f"a sample time of {step:.4g}", model.eased(step=step), delay

    yield from map(narrower, np.flatnonzero(ranges[0] < ranges[1])[:MOST_RANGES])
    yield from [sensors] if any(model.assumptions.noise.values()) else []
    yield from [start] if model.assumptions.start else []
    yield from [sooner] if delay else []
    yield faster
