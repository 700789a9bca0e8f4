"""How long the faults and signals of a scenario go on changing after the end of its run."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.plant.expression import parse
from ftcopt.simulation import Scenario
from ftcopt.simulation.tables import Signal
from ftcopt.solvers.interval.graph import IntervalGraph

# In lengths of the run and its horizon: how far a change is followed, and how far it is looked for.
FOLLOWED, EXAMINED = 20, 1000
CELLS = 4000
# The share of all its movement that a term may have left when it counts as settled.
SETTLED = 1e-5


@dataclass(frozen=True)
class Outlook:
    """The terms ``followed`` settle at these times, by ``end``. The ``frozen`` ones never do."""

    end: float
    followed: dict[str, float]
    frozen: list[str]


def outlook(
    plant: Plant, scenario: Scenario, steered: Collection[str], x: Array, times: Array, tail: float
) -> Outlook:
    """For a run over ``times``. A term that depends on the state is looked at in ``x``."""
    end, step = float(times[-1]), float(times[1] - times[0])
    clock, reach = ca.SX.sym("t"), end + tail
    edges = np.append(end, end + np.geomspace(step / 10, EXAMINED * reach, CELLS))
    followed, frozen = dict[str, float](), list[str]()
    for name, term in _terms(plant, scenario, steered, x, clock):
        if isinstance(term, Signal):
            # The extra sample puts a last jump before the end, and not on it.
            settles = max(turns(term, step), default=-np.inf) + step
        else:
            settles = _settling(clock, term, edges)
        if settles > FOLLOWED * reach and not isinstance(term, Signal):
            frozen.append(name)
        elif settles > end:
            followed[name] = max(settles, followed.get(name, end))
    return Outlook(max(followed.values(), default=end), followed, list(dict.fromkeys(frozen)))


def turns(signal: Signal, step: float) -> list[float]:
    """The times at which a signal given by numbers jumps or bends."""
    starts, values, slopes = signal.pieces(step).T
    steady = (np.diff(values) == 0) & (slopes[1:] == 0) & (slopes[:-1] == 0)
    return starts[1:][~steady].tolist()


def _terms(
    plant: Plant, scenario: Scenario, steered: Collection[str], x: Array, clock: ca.SX
) -> Iterator[tuple[str, Signal | ca.SX]]:
    values = (*plant.parameter_vector(scenario.parameters), *x, clock)
    scope = dict(zip((*plant.parameters, *plant.states, "t"), values, strict=True))
    for name, signal in scenario.signals.items():
        if name not in steered:
            term = signal if isinstance(signal, Signal) else ca.SX(parse(signal).evaluate(scope))
            yield f"the signal {name}", term
    for fault in scenario.faults:
        if fault.place in ("sensor", "controller") or fault.stuck is True:
            continue
        time = ca.fmin(clock, np.inf if fault.until is None else fault.until)
        for text in fault.effects.values():
            size = parse(text).evaluate({**scope, "t": time, "age": ca.fmax(time - fault.at, 0)})
            yield f"the fault in {fault.target}", (clock >= fault.at) * ca.SX(size)


def _settling(clock: ca.SX, term: ca.SX, edges: Array) -> float:
    """The first of the ``edges`` from which the term stays as it is. Bounds miss no pulse."""
    low, high = IntervalGraph(clock, term).enclose(edges[None, :-1], edges[None, 1:]).value.at(0)
    if not np.isfinite([low, high]).all():
        return np.inf
    away = np.maximum(high - low[-1], high[-1] - low)
    moving = np.flatnonzero(away > SETTLED * away.max() + 1e-9 * abs(high[-1]) + 1e-300)
    return float(edges[moving[-1] + 1 if moving.size else 0])
