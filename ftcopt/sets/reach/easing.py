"""How far one assumption must be eased for a design to work."""

from __future__ import annotations

from collections.abc import Callable

# The shares of an assumption that are tried. If the least does not help, the others are skipped.
SHARES = (0.8, 0.6, 0.4, 0.2, 0.05)
MOST_RANGES = 6


def largest_share(works: Callable[[float], bool]) -> float | None:
    """A share that has been tried and ``works``, found by bisection; None if the least fails."""
    low, high = -1, len(SHARES) - 1
    if not works(SHARES[high]):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if works(SHARES[middle]) else (middle, high)
    return SHARES[high]
