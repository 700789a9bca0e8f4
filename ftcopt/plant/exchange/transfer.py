"""A matrix of transfer functions with dead times, as a plant's tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError

Terms = list[tuple[float, str]]


def transfer_tables(
    numerators: Any,
    denominators: Any,
    dead_times: Any,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> dict[str, Any]:
    """The observer form of each element, whose first state is its share of the output.

    The elements of a row that have one denominator share their states. Two copies of an
    integrator would otherwise differ by a mode that no output shows.
    """
    times = _checked(dead_times, (len(outputs), len(inputs)))
    rates: dict[str, Terms] = {}
    values: dict[str, Terms] = {output: [] for output in outputs}
    for i, output in enumerate(outputs):
        shared: dict[tuple[float, ...], list[str]] = {}
        for j, name in enumerate(inputs):
            b, a = (
                np.trim_zeros(np.asarray(part[i][j], dtype=float), "f")
                for part in (numerators, denominators)
            )
            if len(b) > len(a):
                raise InputError(f"the element from {name} to {output} has more zeros than poles")
            if not len(b):
                continue
            b, a = np.pad(b, (len(a) - len(b), 0)) / a[0], a / a[0]
            if tuple(a) not in shared:
                stem = f"{output}_{name}"
                while any(stem == known.partition("[")[0] for known in (*rates, *inputs, *outputs)):
                    stem += "_"
                own = [stem] if len(a) == 2 else [f"{stem}[{k}]" for k in range(1, len(a))]
                for k, state in enumerate(own, 1):
                    rates[state] = [(-a[k], own[0]), *((1.0, later) for later in own[k : k + 1])]
                values[output] += [(1.0, first) for first in own[:1]]
                shared[tuple(a)] = own
            entering = f"delay({name}, {float(times[i, j])!r})" if times[i, j] else name
            values[output].append((b[0], entering))
            for k, state in enumerate(shared[tuple(a)], 1):
                rates[state].append((b[k] - a[k] * b[0], entering))
    return {
        "states": {name: {} for name in rates},
        "inputs": {name: {} for name in inputs},
        "equations": {name: _written(terms) for name, terms in rates.items()},
        "outputs": {name: _written(terms) for name, terms in values.items()},
    }


def _checked(dead_times: Any, shape: tuple[int, int]) -> Array:
    wanted = f"must be one number, or {shape[0]} row(s) of {shape[1]}: a row for each output"
    try:
        times = np.asarray(0 if dead_times is None else dead_times, dtype=float)
    except (TypeError, ValueError):
        raise InputError(wanted, "dead_times") from None
    if times.ndim and np.atleast_2d(times).shape != shape:
        raise InputError(wanted, "dead_times")
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("must be finite and not negative", "dead_times")
    return np.broadcast_to(times, shape)


def _written(terms: Terms) -> str:
    products = (name if size == 1 else f"{float(size)!r} * {name}" for size, name in terms if size)
    return " + ".join(products).replace("+ -", "- ") or "0"
