"""An adaptive integrator for stiff equations that is a CasADi graph, and so can become C.

The method is the Rosenbrock pair of order 4(3) of Shampine, ACM Trans. Math. Softw. 8 (1982) 93.
"""

from __future__ import annotations

import casadi as ca

from ftcopt.arrays import Array
from ftcopt.solvers.graphs.building import (
    Layout,
    clip,
    column,
    eliminated,
    function,
    like,
    not_finite,
    until_done,
)

GAMMA = 1 / 2
# For each stage, the weights of the earlier ones in its state and on its right-hand side.
_STATES = ((), (2,), (48 / 25, 6 / 25), (48 / 25, 6 / 25))
_RIGHT = ((), (-8,), (372 / 25, 12 / 5), (-112 / 125, -54 / 125, -2 / 5))
_WEIGHTS, _ERROR = (19 / 9, 1 / 2, 25 / 108, 125 / 108), (17 / 54, 7 / 36, 0, 125 / 108)
# A step below this share of the span has failed.
LEAST_STEP = 1e-13


def rosenbrock_step(x: ca.SX, rate: ca.SX, h: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The state after a step of x' = ``rate``, and its estimated error."""
    slopes = ca.jacobian(rate, x)
    # A slope can be infinite where the rate is not, as that of a root at zero is.
    kept = (ca.if_else(ca.fabs(entry) < 1e300, entry, 0) for entry in slopes.nonzeros())
    matrix = ca.SX.eye(x.numel()) / (GAMMA * h) - ca.SX(slopes.sparsity(), column(*kept))
    stages: list[ca.SX] = []

    def mixed(weights: tuple[float, ...]) -> ca.SX:
        return sum((a * k for a, k in zip(weights, stages, strict=False)), 0 * x)

    for state, right in zip(_STATES, _RIGHT, strict=True):
        pushed = ca.substitute(rate, x, x + mixed(state)) + mixed(right) / h
        stages.append(column(eliminated(matrix, pushed)))
    return x + mixed(_WEIGHTS), mixed(_ERROR)


def watched_flow(
    x: ca.SX,
    p: ca.SX,
    rate: ca.SX,
    scale: Array,
    watched: ca.SX,
    *,
    tolerance: float,
    points: int,
    steps: int,
) -> ca.Function:
    """(start, p, span) -> (the end, the most of each ``watched`` value at the ends of the steps).

    It takes at least ``points`` steps, and tries at most ``steps``. If that is too few, or the
    equations are undefined, the end is NaN. A watched value that is NaN counts as infinite.
    """
    layout = Layout(done=1, share=1, length=1, x=x.numel(), most=watched.numel())
    packed, span = ca.SX.sym("state", layout.size), ca.SX.sym("span")
    now, h = layout.split(packed), ca.SX.sym("h")
    length = ca.fmin(now.length, 1 - now.share)
    # Scaled states spare the elimination, which does not pivot, the plant's units.
    step = rosenbrock_step(x, ca.substitute(rate, x, x * scale) / scale, h)
    end, error = ca.substitute(list(step), [x, h], [now.x / scale, length * span])
    size = ca.norm_2(error / (tolerance * (1 + 1e-3 * ca.fabs(end))))
    size = ca.if_else(not_finite(column(end, size)), 1e6, size)
    seen = ca.if_else(watched <= ca.inf, watched, ca.inf)
    taken, share = size <= 1, now.share + (size <= 1) * length
    following = ca.fmin(length * clip(0.9 * (size + 1e-9) ** -0.25, 0.2, 4), 1 / points)
    after = layout.join(
        done=ca.logic_or(share >= 1 - LEAST_STEP, following < LEAST_STEP),
        share=share,
        length=following,
        x=ca.if_else(taken, end * scale, now.x),
        most=ca.if_else(taken, ca.fmax(now.most, ca.substitute(seen, x, end * scale)), now.most),
    )
    once = function("rosenbrock", [packed, column(p, span)], [after])
    first = layout.join(done=span <= 0, share=span <= 0, length=ca.SX(1 / points), x=x, most=seen)
    begin = function("begin", [x, p, span], [first])
    arrived = now.share >= 1 - LEAST_STEP
    results = [ca.if_else(arrived, now.x, float("nan")), now.most]
    given = like(x, p, span)
    last = until_done(once, steps, begin(*given), ca.vertcat(*given[1:]))
    return ca.Function("watched_flow", given, function("end", [packed], results).call([last]))
