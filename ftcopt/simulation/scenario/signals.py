"""Signals of a scenario. Their numbers are settings of the loop, so one loop serves many runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant.expression import parse
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.tables import Scenario, Signal
from ftcopt.solvers.graphs.walking import exposed


def adjustable(
    loop: Loop, scenario: Scenario, text: Callable[[Scenario], Any], scope: Mapping[str, Any]
) -> ca.SX:
    """The expression ``text(scenario)``, whose numbers each run takes from its own scenario."""
    expression = parse(text(scenario))
    numbers = loop.setting(expression.numbers)
    loop.on_start(lambda run: run.set(numbers, parse(text(run.scenario)).numbers))
    return exposed(expression.evaluate(scope, numbers))


def connect_signal(
    loop: Loop, scenario: Scenario, name: str, scope: Mapping[str, Any], step: float
) -> ca.SX:
    """The signal ``name``. One given by numbers turns at its exact times, on or off the grid."""
    if not isinstance(scenario.signals[name], Signal):
        return adjustable(loop, scenario, lambda given: given.signals[name], scope)
    piece = loop.setting(np.zeros(3))

    def turn(pieces: Array, index: int, run: Run) -> None:
        run.set(piece, pieces[index])
        if index + 1 < len(pieces):
            run.at(pieces[index + 1, 0], partial(turn, pieces, index + 1))

    def start(run: Run) -> None:
        signal: Any = run.scenario.signals[name]
        pieces = signal.pieces(step)
        # Python need not wake where a held value stays as it was.
        same = (pieces[1:, 1:] == pieces[:-1, 1:]).all(axis=1) & (pieces[1:, 2] == 0)
        turn(pieces[np.append(True, ~same)], 0, run)

    loop.on_start(start)
    return piece[1] + piece[2] * (loop.time - piece[0])


def signal_at(signal: Signal | str, scope: Mapping[str, Any], step: float) -> ca.SX:
    """The signal as one expression of the time ``scope["t"]``, for an optimiser."""
    if not isinstance(signal, Signal):
        return parse(signal).evaluate(scope)
    starts, values, slopes = signal.pieces(step).T
    # An element of a collocation that ends on a jump belongs wholly to the piece before it.
    turns = ca.SX(starts[1:] + 1e-6 * step)
    return ca.pw_const(scope["t"], turns, values + slopes * (scope["t"] - starts))
