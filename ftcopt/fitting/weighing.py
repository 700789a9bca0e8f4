"""How much each reading and each start counts: the sensors' noise, and which are outliers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from ftcopt.arrays import Array
from ftcopt.fitting.equations import Equations
from ftcopt.fitting.paths import Problem, Solution
from ftcopt.fitting.stretches import spread
from ftcopt.fitting.transcription import Transcription

# A reading this many standard deviations from the model is an outlier.
OUTLYING = 5.0
# As shares of a signal's range: its error before any fit, and the least that is believed after.
ROUGH, FINEST = 0.05, 1e-5
# The spread of a start that the user has given, in scales.
KNOWN = 1e-6
# By how much the spread of the other starts shrinks when no path is found.
TIGHTER = 0.05


def first_problem(grid: Transcription, known: Mapping[str, float]) -> tuple[Problem, Array]:
    """A problem that needs no fit to be posed, and a rough path through the readings.

    ``known`` are the states at which each log begins.
    """
    equations, readings = grid.equations, grid.readings
    weights, smooth = np.zeros(len(readings.value)), readings.value.copy()
    for own in by_output(grid):
        values = readings.value[own]
        smooth[own] = median_filter(values, 7, mode="mirror") if len(own) > 30 else values
        off, size = np.abs(values - smooth[own]), _size(values)
        # A spike must not steer the first fit. It is judged again by the model.
        spike = off > max(8 * _deviation(off), ROUGH * size)
        weights[own] = ~spike / max(ROUGH * size, _deviation(off))
    path, scale = np.tile(equations.rest, (len(grid.times), 1)), equations.scale.copy()
    for state, (output, gain, offset) in equations.plant.direct.items():
        own = readings.output == equations.plant.outputs.index(output)
        if own.any() and state in equations.names:
            i, values = equations.names.index(state), (smooth - offset) / gain
            scale[i] = max(spread(values[own]), 0.1 * scale[i])
            for number, (first, mesh) in enumerate(zip(grid.firsts, grid.meshes, strict=True)):
                if (here := own & (readings.stretch == number)).any():
                    seen = np.interp(mesh.times, readings.time[here], values[here])
                    path[first : first + len(seen), i] = seen
    centre = path.ravel()[grid.free]
    spreads = np.tile(scale[equations.started], (len(centre), 1))
    opening = np.array([item.first for item in grid.stretches])
    given = np.zeros(centre.shape, dtype=bool)
    for state, value in known.items():
        i = equations.names.index(state)
        centre[opening, i], spreads[opening, i], given[opening, i] = value, KNOWN * scale[i], True
    return Problem(grid, weights, centre, spreads, given, scale), path


def by_output(grid: Transcription) -> list[Any]:
    """The places of the readings of each output that has some."""
    output = grid.readings.output
    return [np.flatnonzero(output == i) for i in np.unique(output)]


def fewest_readings(equations: Equations, stretches: int) -> int:
    """With fewer, the parameters and the starts might pass the model through every one."""
    return len(equations.free) + stretches * min(equations.states, 3) + 2


def shows_noise(grid: Transcription, own: Any) -> bool:
    """Whether these readings of one sensor are enough to tell its noise."""
    plain = np.count_nonzero(grid.readings.side[own] == 0)
    return bool(plain >= fewest_readings(grid.equations, len(grid.stretches)))


def errors_of(solution: Solution) -> Array:
    """Each reading less the model; a censored one has an error only on its near side."""
    readings = solution.problem.grid.readings
    errors = readings.value - solution.model
    return np.where(errors * readings.side < 0, 0.0, errors)


def reweighed(solution: Solution) -> Array:
    """The weights for each sensor's noise as the fit leaves it, with 0 for the outliers."""
    problem = solution.problem
    readings, errors = problem.grid.readings, errors_of(solution)
    weights = np.zeros(len(errors))
    for own in by_output(problem.grid):
        plain = own[readings.side[own] == 0]
        if not shows_noise(problem.grid, own):
            weights[own] = problem.weights[own]
            continue
        floor = least_noise(readings.value[plain])
        # Few readings say little of their own spread, so more is asked of an outlier among them.
        limit = OUTLYING * (1 + 10 / len(plain)) * max(_deviation(np.abs(errors[plain])), floor)
        weights[own] = ~_outlying(errors[own], limit)
        kept = errors[plain][weights[plain] > 0]
        weights[own] /= max(np.sqrt(np.mean(kept**2)), floor)
    return weights


def spells(flags: Any) -> Any:
    """(first, one past the last) of each run of true flags, as rows."""
    return np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2)


def _outlying(errors: Array, limit: float) -> Any:
    """Errors beyond the limit that come or go with a jump, as those of a sensor do.

    One that builds up and fades is the model's. It stays, or the fit would hide its own misfit.
    """
    beyond, jumps = np.abs(errors) > limit, np.r_[0, np.abs(np.diff(errors)), 0]
    for first, end in spells(beyond):
        beyond[first:end] = max(jumps[first], jumps[end]) > np.abs(errors[first:end]).max() / 2
    return beyond


def loosened(solution: Solution) -> list[Array]:
    """Spreads for the starts, from one that the path shows to be ample down to a tight one.

    One made from guesses may be far too small, and would hold a start back. But with many hidden
    states, a path is found only if their starts cannot wander far.
    """
    problem = solution.problem
    moves = np.abs(solution.path.ravel()[problem.grid.free] - problem.centre)
    least = np.maximum(problem.spread, moves)
    ample = np.maximum(least, np.ptp(solution.path, axis=0)[problem.grid.equations.started])
    spreads = (ample, least, problem.spread, TIGHTER * problem.spread)
    return [np.where(problem.known, problem.spread, each) for each in spreads]


def least_noise(values: Array) -> float:
    """The rounding error of a sensor that reads in steps, and otherwise next to nothing."""
    steps = np.abs(np.diff(values))
    stepped = np.count_nonzero(steps) >= 10 and np.mean(steps == 0) > 0.1
    return max(FINEST * _size(values), steps[steps > 0].min() / 12**0.5 if stepped else 0.0)


def _size(values: Array) -> float:
    return spread(values) or float(np.ptp(values)) or 0.01 * float(np.abs(values).max()) or 1.0


def _deviation(sizes: Array) -> float:
    """The standard deviation of Gaussian errors of these ``sizes``, if under a fifth are wild."""
    return float(np.quantile(sizes, 0.8)) / 1.2816
