"""The bounded Lyapunov law and its robust form, as plain CasADi expressions.

El-Farra, Gani and Christofides, AIChE J. 51 (2005) 1665, Eqs. 3-5 and 7-11. Each input is measured
in units of the room that it has, so inputs of any units share one bound on their norm.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

# Keeps 0 / 0 and the slope of a square root finite at the set point.
_TINY = 1e-100


def norm(vector: ca.SX) -> ca.SX:
    """The Euclidean norm, with a finite slope at zero."""
    return ca.fabs(vector) if vector.numel() == 1 else ca.sqrt(ca.sumsqr(vector) + _TINY)


@dataclass(frozen=True)
class BoundedLaw:
    """``move`` is added to the steady inputs. V falls within the limits where ``excess`` <= 0.

    ``lg_v`` holds L_g V. Where it vanishes the inputs cannot change V', so the region ends there
    first, often in a thin sliver.
    """

    move: ca.SX
    excess: ca.SX
    lg_v: ca.SX


def bounded_law(alpha: ca.SX, beta: ca.SX, down: Any, up: Any, margin: Any) -> BoundedLaw:
    """Eqs. 3-5, for V' = alpha + beta' move with -down <= move <= up.

    With a = alpha + margin, and b = beta times the room on the side that lowers V,

        move = -room b (a + sqrt(a^2 + |b|^4)) / (|b|^2 (1 + sqrt(1 + |b|^2))).

    Where a <= |b| this keeps the limits and gives V' <= -margin. Elsewhere it is clipped.
    """
    return _law(alpha + margin, 0, beta, down, up)


def robust_law(
    alpha: ca.SX,
    beta: ca.SX,
    down: Any,
    up: Any,
    distance: ca.SX,
    effect: Any,
    *,
    decay: Any,
    caution: Any,
    layer: Any,
) -> BoundedLaw:
    """Eqs. 7-11, for a disturbance that adds at most ``effect`` to V'.

    ``effect`` sums bound * |L_w V| over the disturbances, ``distance`` is |x|, and ``decay``,
    ``caution`` (above 1) and ``layer`` are rho, chi and phi. Any of them may be a symbol. Where the
    printed gain turns negative, and so would raise V, it is zero here.
    """
    cover = decay * distance + caution * effect
    return _law(alpha + cover, cover * layer / (distance + layer), beta, down, up)


def tamed(law: BoundedLaw, nominal: BoundedLaw, slopes: Any) -> BoundedLaw:
    """``law`` with a boundary layer: no move exceeds its entry of ``slopes`` times |L_g V|.

    The robust law jumps from limit to limit where L_g V changes sign, however small the error is.
    No move is cut below that of the ``nominal`` law, on which the stability at rest depends.
    """
    most = ca.fmax(slopes * ca.fabs(law.lg_v), ca.fabs(nominal.move))
    move = ca.if_else(ca.fabs(law.move) > most, ca.sign(law.move) * most, law.move)
    return BoundedLaw(move, law.excess, law.lg_v)


def _law(demand: ca.SX, relief: Any, beta: ca.SX, down: Any, up: Any) -> BoundedLaw:
    beta, down, up = (ca.vec(ca.SX(value)) for value in (beta, down, up))
    room = ca.if_else(beta > 0, down, up)
    if ca.is_equal(down, up, 2):
        room, b = up, up * beta
    else:
        b = down * ca.fmax(beta, 0) + up * ca.fmin(beta, 0)
    square = ca.sumsqr(b)
    root = ca.sqrt(demand**2 + square**2 + _TINY)
    # For a negative demand the sum cancels, so it is taken as a quotient.
    total = ca.if_else(demand < 0, square**2 / (root + ca.fabs(demand)), demand + root)
    gain = ca.fmax(total - relief, 0) / ((square + _TINY**0.5) * (1 + ca.sqrt(1 + square)))
    # The last term lets a NaN through, which the clip would turn into a limit.
    share = ca.fmin(ca.fmax(gain * b, -1), 1) + ca.if_else(root < ca.inf, 0, root)
    return BoundedLaw(-room * share, demand - norm(b), beta)
