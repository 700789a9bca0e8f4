"""The prediction of a fault, and its comparison with the critical fault function.

Ranjan and Kravaris, J. Process Control (2024) 103329. The margin is their Eq. 24, in
``SafeSet.margin``, and the critical time is Eq. 27, in ``nominal``. Their Eq. 35 has its inequality
reversed; nothing here rests on it. They take faults to be positive, and here each sign has a table.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np


def regression_slope(window: ca.SX, step: float) -> ca.SX:
    """The m of Eq. 31: the slope of the least-squares line through evenly spaced samples."""
    offsets = np.arange(window.numel()) - (window.numel() - 1) / 2
    return ca.dot(ca.DM(offsets / (offsets @ offsets * step)), window)


def predicted_fault(estimate: ca.SX, slope: ca.SX, lead: float) -> ca.SX:
    """Eqs. 31 and 33, where ``lead`` is the observer's lag 1 / alpha plus the horizon p."""
    return estimate + lead * slope


def beyond_critical(
    predicted: ca.SX, age: ca.SX, pairs: Sequence[Sequence[float]], slack: float
) -> tuple[ca.SX, ca.SX]:
    """Eq. 38, and the size passed. By Eq. 37 each size applies up to its time, and none later."""
    critical, passed = ca.SX(0), ca.SX(0)
    for sign in (1, -1):
        level: Any = np.inf
        for size, time in sorted(pairs, key=lambda pair: -pair[1]):
            if sign * size > 0:
                level = ca.if_else(age <= time + slack, sign * size, level)
        above = (age > 0) * (sign * predicted > ca.SX(level))
        critical, passed = critical + above, ca.if_else(above, sign * level, passed)
    return critical, passed
