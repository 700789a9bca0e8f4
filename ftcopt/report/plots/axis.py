"""An axis: its range, its round ticks, and where a value lies on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.report.plots.drawing import extent

LARGEST = 1e300


@dataclass(frozen=True)
class PlotAxis:
    """From ``low`` to ``high``, which on a logarithmic axis are exponents of ten."""

    low: float
    high: float
    log: bool = False

    @classmethod
    def around(
        cls, data: Sequence[Array], log: bool, given: Sequence[float | None] | None, pad: float
    ) -> PlotAxis:
        """The axis for ``data`` with a share ``pad`` to spare; a ``given`` end takes its place."""
        unit = cls(0.0, 1.0, log)
        low, high = extent(map(unit.share, data)) or (0.0, 1.0)
        spare = pad * (high - low)
        ends = unit.share(np.array(given or (None, None), dtype=float))
        low, high = sorted(np.where(np.isfinite(ends), ends, (low - spare, high + spare)).tolist())
        size = max(abs(low), abs(high))
        if high - low <= max(1e-11 * size, 1 / LARGEST):
            half = 0.05 * size if size > 1 / LARGEST and not log else 1.0
            low, high = low - half, high + half
        return cls(low, high, log)

    def share(self, values: Array) -> Array:
        """0 at the low end and 1 at the high one; NaN for what has no place on the axis."""
        with np.errstate(all="ignore"):
            values = np.log10(values) if self.log else values
            values = np.where(np.isfinite(values), np.clip(values, -LARGEST, LARGEST), np.nan)
            return np.clip((values - self.low) / (self.high - self.low), -LARGEST, LARGEST)

    def ticks(self, count: int) -> list[tuple[float, str]]:
        """About ``count`` round values, each as its share and its label."""
        if not self.log:
            values, labels = _round_values(self.low, self.high, count)
        elif self.high - self.low < 1:
            values, labels = _round_values(10**self.low, 10 ** min(self.high, 308), count)
        else:
            powers = np.arange(max(math.floor(self.low), -307), min(math.ceil(self.high), 307) + 1)
            powers = powers[powers % math.ceil(len(powers) / (count + 2)) == 0]
            values = np.outer(
                10.0**powers, [1, 2, 5] if self.high - self.low < 2.2 else [1]
            ).ravel()
            labels = [_short(f"{value:g}") for value in values]
        shares = self.share(values).tolist()
        return [pair for pair in zip(shares, labels, strict=True) if -1e-6 <= pair[0] <= 1 + 1e-6]


def _round_values(low: float, high: float, count: int) -> tuple[Array, list[str]]:
    rough = max((high - low) / count, 1 / LARGEST)
    power = math.floor(math.log10(rough))
    factor = next(factor for factor in (1, 2, 5, 10) if factor * 10.0**power >= 0.75 * rough)
    step, power = factor * 10.0**power, power + (factor == 10)
    counts = np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    values: Array = counts.astype(float) * step
    top = math.floor(math.log10(max(abs(low), abs(high), step)))
    if -4 <= top < 6:
        return values, [f"{value:.{max(-power, 0)}f}" for value in values]
    return values, [
        _short(f"{value:.{max(top - power, 0)}e}") if value else "0" for value in values
    ]


def _short(number: str) -> str:
    digits, _, exponent = number.partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits
