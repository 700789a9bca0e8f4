"""Which variable a controller holds where the user names none."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ftcopt.errors import listed
from ftcopt.plant import Plant
from ftcopt.simulation import Context


def judged(context: Context) -> list[str]:
    """The variables that are named under [recovery], each also as its sensor or its state."""
    names = context._named_bands
    pairs = [(state, output) for state, (output, _, _) in context.plant.direct.items()]
    twins = [name for pair in pairs if set(pair) & set(names) for name in pair]
    return list(dict.fromkeys((*names, *twins)))


def by_preference(plant: Plant, first: Sequence[str]) -> list[str]:
    """Wanted values, outputs and states in this order, but those in ``first`` before all others."""
    names = dict.fromkeys((*plant.tables.operating_point.wanted, *plant.outputs, *plant.states))
    held = (name for name in names if name in (*plant.outputs, *plant.states))
    return sorted(held, key=lambda name: name not in first)


def warn_if_unjudged(context: Context, held: Iterable[str], key: str) -> None:
    """Warn where a controller with every input holds nothing that recovery is judged by."""
    names, held, plant = judged(context), list(held), context.plant
    alone = len(context.controllers[context.name].driven(plant)) == len(plant.inputs)
    if names and alone and not set(held) & set(names):
        context.warn(
            f"it holds {listed(held)}, but recovery is judged by {listed(context._named_bands)}; "
            f"choose what it holds with {key}"
        )
