"""The largest level set of V = z'Pz inside a region, found by sampling and local ascent.

Each shell V = r^2 is sampled, and from the worst samples each condition is driven to its maximum on
that shell. A failure that is found is real; one can be missed, so the result is "sampled".
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError
from ftcopt.sets.shapes.level_shells import Batch, Coordinates, directions, square_root, unit
from ftcopt.solvers.record import SolverRecord

# The search covers sets from this many scales across to that many.
SMALLEST, REACH = 1e-5, 1e3
FOLDS, FAR = "the coordinates stop being one to one", "the search went no further"
_NONE = ca.SX(0, 1)
_SECTORS = 8
_SHARES = np.concatenate([[1e-3, 5e-3, 0.02], np.linspace(0.05, 1, 20)])
_FEW_SHARES = np.array([0.01, 0.2, 0.35, 0.5, 0.6, 0.72, 0.85, 1.0])
ROUGH = 0.1
"""A tolerance from which fewer shells are examined, which is enough to compare two matrices."""


@dataclass(frozen=True)
class Level:
    """Every condition holds for ``core`` < V <= ``level``; a level of 0 means there is no such set.

    Just beyond the level, the condition named ``cause`` fails at ``point``.
    """

    level: float
    core: float
    point: Array | None
    cause: str
    record: SolverRecord


@dataclass(frozen=True)
class _Failure:
    row: int
    point: Array
    direction: Array


class LevelSearch:
    """Built once from expressions; :meth:`largest` is then cheap enough to call while running.

    ``decrease`` and ``limits`` are columns that must be negative, in the states of ``coordinates``
    and the symbols ``parameters``. The rows of ``singular`` vanish on surfaces along which a
    failure may be too thin for samples to hit. ``names`` label the limits.

    >>> x = ca.SX.sym("x")
    >>> search = LevelSearch(Coordinates(x, x, [0], [1]), x * (x**3 - x))
    >>> round(search.largest(np.eye(1)).level, 3)
    1.0
    """

    def __init__(
        self,
        coordinates: Coordinates,
        decrease: ca.SX,
        limits: ca.SX = _NONE,
        *,
        singular: ca.SX = _NONE,
        parameters: ca.SX = _NONE,
        names: list[str] | None = None,
    ) -> None:
        if not coordinates.regular:
            raise InputError("do not fix the state near the operating point", "coordinates")
        self.coordinates, x = coordinates, coordinates.x
        limits, singular, parameters = map(ca.vec, (limits, singular, parameters))
        self._falling = decrease.numel()
        self.causes = ["V stops falling"] * self._falling
        self.causes += [f"{name} is reached" for name in names or ["a limit"] * limits.numel()]
        rows = ca.vertcat(decrease, limits)
        if not coordinates.linear and x.numel() <= 6:
            turn = ca.det(coordinates.jacobian) / np.linalg.det(coordinates.slope)
            rows = ca.vertcat(rows, 1e-6 - turn)
            self.causes.append(FOLDS)
        self._rows = Batch([x, parameters], [rows])
        weights = ca.SX.sym("weights", rows.numel())
        # A row of decrease can be costly, so each has its own function; the limits share one.
        groups = [[row] for row in range(self._falling)]
        groups += [rest] if (rest := list(range(self._falling, rows.numel()))) else []
        self._climbed = []
        for group in groups:
            climbed = ca.vertcat(ca.dot(weights[group], rows[group]), singular)
            results = [climbed, ca.jacobian(climbed, x), coordinates.jacobian]
            self._climbed.append(Batch([x, parameters, weights], results))
        count = singular.numel() if x.numel() > 1 else 0
        held = [
            np.zeros(singular.numel()),
            *np.eye(count),
            *([np.ones(count)] if count > 1 else []),
        ]
        sectors = min(2 * x.numel(), _SECTORS)
        climbers = [
            (row, sector, mask)
            for row in range(self._falling)
            for sector in range(sectors)
            for mask in held
        ]
        climbers += [(row, -1, held[0]) for row in range(self._falling, rows.numel())]
        self._row, self._sector, self._held = map(np.array, zip(*climbers, strict=True))

    def largest(
        self, P: Array, values: Any = (), *, lasting: bool = False, tolerance: float = 2e-4
    ) -> Level:
        """The largest level for ``P``, with ``values`` for the parameters.

        Under a ``lasting`` disturbance V need fall only between a core and the level.
        """
        began = time.perf_counter()
        chart = self.coordinates
        self._values, self._points = np.ravel(np.array(values, float)), 0
        self._unwhiten = np.linalg.inv(square_root(np.asarray(P, float)))
        self._rays = directions(len(P), min(32 * len(P) ** 2, 768))
        spans = np.linalg.solve(chart.slope * chart.scale, self._unwhiten)
        one = 1 / np.linalg.norm(spans, axis=1).max()
        with np.errstate(all="ignore"):
            radius, core, failure = self._search(one, lasting, tolerance)
        seconds = time.perf_counter() - began
        status = "optimal" if radius else "infeasible"
        record = SolverRecord(
            *("largest level set", "sampling", "ftcopt", status, len(P), len(self.causes)),
            *(self._points, seconds, None),
        )
        if failure is None:
            return Level(radius**2, core**2, None, FAR, record)
        cause = FOLDS if failure.row < 0 else self.causes[failure.row]
        point = failure.point if np.isfinite(failure.point).all() else None
        return Level(radius**2, core**2, point, cause, record)

    def _search(
        self, one: float, lasting: bool, tolerance: float
    ) -> tuple[float, float, _Failure | None]:
        first = self._falling if lasting else 0
        top = one * REACH
        for ladder in np.split(one * np.geomspace(0.03, REACH, 16), 4):
            failures = self._examine(ladder, first, climb=False)
            if any(failures):
                top = next(radius for radius, found in zip(ladder, failures, strict=True) if found)
                break
        low, failure = self._first_failure(top, one * SMALLEST, first, tolerance)
        if not (lasting and low):
            return low, 0.0, failure
        least = 3e-3 * min(low, one)
        inner = np.geomspace(least, 0.3 * low, int(5 * np.log(0.3 * low / least)))
        radii = np.append(inner[:-1], low * np.linspace(0.3, 1, 15))
        failures = self._examine(radii, 0)
        clear = [i for i, found in enumerate(failures) if not found]
        if not clear:
            return 0.0, 0.0, failures[-1]
        # Of several bands in which V falls, the innermost leads to the operating point.
        last = next(i for i in clear if i + 1 not in clear)
        if last + 1 < len(radii):
            low, failure = self._narrow(
                radii[last], radii[last + 1], failures[last + 1], 0, tolerance
            )
        core = radii[clear[0]]
        if clear[0]:
            finer = np.linspace(radii[clear[0] - 1], core, 7)
            failing = [i for i, found in enumerate(self._examine(finer[1:-1], 0)) if found]
            core = finer[max(failing, default=-1) + 2]
        return low, min(float(core), low), failure

    def _first_failure(
        self, top: float, least: float, first: int, tolerance: float
    ) -> tuple[float, _Failure | None]:
        failure, shares = None, _FEW_SHARES if tolerance >= ROUGH else _SHARES
        while True:
            radii = top * shares
            failures = self._examine(radii, first)
            i = next((i for i, found in enumerate(failures) if found), None)
            if i is None:
                return top, failure
            top, failure = radii[i], failures[i]
            if top <= least:
                return 0.0, failure
            if shares[i] > 0.3:
                return self._narrow(radii[i - 1], top, failure, first, tolerance)

    def _narrow(
        self, low: float, high: float, failure: Any, first: int, tolerance: float
    ) -> tuple[float, _Failure]:
        while high / low - 1 > tolerance / 2:
            self._rays = np.vstack([self._rays, failure.direction])
            radii = np.linspace(low, high, 7 if tolerance >= ROUGH else 11)
            failures = [*self._examine(radii[1:-1], first), failure]
            i = next(i for i, found in enumerate(failures) if found)
            low, high, failure = radii[i], radii[i + 1], failures[i]
        return float(low), failure

    def _examine(self, radii: Array, first: int, climb: bool = True) -> list[_Failure | None]:
        """A failure on each shell, where one is found, of the rows from ``first`` on."""
        rays, size = self._rays, self._rays.shape[1]
        x = self.coordinates.shells(rays @ self._unwhiten.T, radii)
        rows = self._evaluate(x.reshape(-1, size)).reshape(len(radii), len(rays), -1)
        failures = [_failure(*shell, rays, first) for shell in zip(x, rows, strict=True)]
        wanted = self._row >= first
        clear = [i for i, found in enumerate(failures) if not found]
        if not (climb and clear and wanted.any()):
            return failures
        row, sector, held = self._row[wanted], self._sector[wanted], self._held[wanted]
        axis = np.abs(rays).argmax(axis=1)
        sectors = (2 * axis + (rays[np.arange(len(rays)), axis] < 0)) % _SECTORS
        allowed = (sectors[:, None] == sector) | (sector < 0)
        best = np.where(allowed, rows[clear][:, :, row], -np.inf).argmax(axis=1)
        ends, heading = self._climb(
            x[np.array(clear)[:, None], best].reshape(-1, size),
            rays[best].reshape(-1, size),
            np.repeat(radii[clear], len(row))[:, None],
            np.eye(rows.shape[2])[np.tile(row, len(clear))],
            np.tile(held, (len(clear), 1)),
        )
        parts = (np.split(part, len(clear)) for part in (ends, self._evaluate(ends), heading))
        for i, end, values, towards in zip(clear, *parts, strict=True):
            failures[i] = _failure(end, values, towards, first)
        return failures

    def _evaluate(self, x: Array) -> Array:
        self._points += len(x)
        return self._rows(x, self._values)[0][:, :, 0]

    def _slopes(self, x: Array, weights: Array) -> list[Array]:
        """At each point: the weighted row and ``singular``, their slopes, and dz/dx."""
        groups = np.minimum(weights.argmax(axis=1), self._falling)
        parts = [
            self._climbed[group](x[groups == group], self._values, weights[groups == group])
            for group in np.unique(groups)
        ]
        back = np.argsort(np.argsort(groups, kind="stable"))
        return [np.concatenate(results)[back] for results in zip(*parts, strict=True)]

    def _climb(
        self, x: Array, heading: Array, radius: Array, weights: Array, held: Array
    ) -> tuple[Array, Array]:
        """Raise the weighted row over each point's shell, on the singular surfaces ``held``."""
        size = x.shape[1]
        if size == 1:
            return x, heading

        def look(x: Array, heading: Array) -> tuple[Array, Array, Array]:
            """The row's value, the way up along those surfaces, and the way back to them."""
            self._points += len(x)
            values, slopes, turn = self._slopes(x, weights)
            turn[~np.isfinite(turn).all(axis=(1, 2))] = self.coordinates.slope
            inverse = np.linalg.inv(self.coordinates.slope if self.coordinates.linear else turn)
            slopes = np.nan_to_num(slopes @ inverse @ self._unwhiten * radius[:, :, None])
            slopes -= (slopes @ heading[:, :, None]) * heading[:, None, :]
            up, back = slopes[:, 0], np.zeros_like(heading)
            if held.any():
                length = np.linalg.norm(slopes[:, 1:], axis=2) + 1e-300
                across = slopes[:, 1:] * (held / length)[:, :, None]
                gram = across @ across.swapaxes(1, 2) + 1e-12 * np.eye(held.shape[1])
                solve = across.swapaxes(1, 2) @ np.linalg.inv(gram)
                up = up - (solve @ (across @ up[:, :, None]))[:, :, 0]
                off = np.clip(np.nan_to_num(values[:, 1:, 0] * held / length), -0.5, 0.5)
                back = -(solve @ off[:, :, None])[:, :, 0]
            return np.where(np.isfinite(x).all(axis=1), values[:, 0, 0], -np.inf), unit(up), back

        def moved(x: Array, heading: Array) -> tuple[Array, Array]:
            heading = unit(heading)
            return self.coordinates.invert(radius * heading @ self._unwhiten.T, x), heading

        value, up, back = look(x, heading)
        step = np.full((len(x), 1), 0.03 if size == 2 else 0.2)
        for _ in range(10 if size == 2 else 16 + 3 * size):
            trial, towards = moved(x, heading + step * up + back)
            found = look(trial, towards)
            for _ in range(2 if held.any() else 0):
                trial, towards = moved(trial, towards + found[2])
                found = look(trial, towards)
            # A point where the row is undefined is a failure, so it is kept.
            better = ~(found[0] <= value) & ~np.isnan(value)
            for old, new in zip(
                (x, heading, value, up, back), (trial, towards, *found), strict=True
            ):
                old[better] = new[better]
            step *= np.where(better, 1.3, 0.35)[:, None]
        return x, heading


def _failure(x: Array, rows: Array, heading: Array, first: int) -> _Failure | None:
    lost = ~np.isfinite(x.sum(axis=1))
    failing = ~(rows[:, first:] < 0) & ~lost[:, None]
    if failing.any():
        point, row = np.unravel_index(
            np.where(failing, np.nan_to_num(rows[:, first:]), -1).argmax(), failing.shape
        )
        return _Failure(first + int(row), x[point], heading[point])
    return _Failure(-1, x[lost.argmax()], heading[lost.argmax()]) if lost.any() else None
