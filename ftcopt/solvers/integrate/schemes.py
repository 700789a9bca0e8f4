"""Runge-Kutta schemes, for steps that must be part of a CasADi graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Scheme:
    """An explicit Butcher tableau. ``error`` weighs the slopes for an embedded error estimate.

    Without ``weights``, the last stage lies at the end of the step.
    """

    nodes: Sequence[float]
    stages: Sequence[Sequence[float]]
    weights: Sequence[float] = ()
    error: Sequence[float] = ()

    def step(self, rate: Callable[[Any, float], Any], x: Any, h: Any) -> tuple[Any, Any]:
        """The state after a step of length ``h``, and its estimated error.

        ``rate(state, share)`` is x' at that share of the step. It is called once for each stage.
        """
        slopes: list[Any] = []

        def change(weights: Sequence[float]) -> Any:
            return h * sum(a * k for a, k in zip(weights, slopes, strict=False))

        for node, weights in zip(self.nodes, self.stages, strict=True):
            end = x + change(weights)
            slopes.append(rate(end, node))
        return x + change(self.weights) if self.weights else end, change(self.error)


# Kutta (1901), of order 4.
CLASSIC = Scheme(
    (0, 1 / 2, 1 / 2, 1), ((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
)
# Bogacki and Shampine (1989), of order 3.
BOGACKI_SHAMPINE = Scheme(
    (0, 1 / 2, 3 / 4, 1),
    ((), (1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)),
    error=(-5 / 72, 1 / 12, 1 / 9, -1 / 8),
)
# Dormand and Prince (1980), of order 5.
DORMAND_PRINCE = Scheme(
    (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1),
    (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    error=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
)

# Radau IIA collocation at a third of an element and at its end, of order 3. A row gives the
# element's length times the slope at one point, from the state's increments up to the two points.
RADAU_SLOPES = ((1.5, 0.5), (-4.5, 2.5))
