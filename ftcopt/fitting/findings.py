"""An estimate as plain data and in words: what ``fit.json`` holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import listed
from ftcopt.fitting.estimation import Estimate
from ftcopt.fitting.stretches import driving
from ftcopt.fitting.weighing import ROUGH, by_output, errors_of, shows_noise, spells
from ftcopt.report.data.text import quantity, text

NOT_A_BOUND = (
    "A 95 % interval is not a guaranteed bound. It takes the equations as right and the parameters "
    "as constant, and one interval in twenty misses even then. Widen the ranges under "
    "[assumptions] before you rest a safety decision on them."
)
# Outliers in a row that are no longer a spike, and the correlation that is no longer white noise.
LASTING, CORRELATED = 6, 0.5


def parameters_of(found: Estimate, guesses: Mapping[str, float]) -> dict[str, dict[str, Any]]:
    """Each parameter's value and interval. An end that the data do not give is infinite."""
    unknowns, intervals = found.unknowns, found.intervals
    # Without the last digits, a value on its bound is that bound.
    value, low, high = (
        [float(f"{p:.13g}") for p in unknowns.values(z)]
        for z in (found.best.z, intervals.low, intervals.high)
    )
    return {
        name: {
            "value": value[i],
            "low": low[i],
            "high": high[i],
            "identified": bool(intervals.identified[i]),
            "guess": guesses[name],
            "note": _note(found, i),
        }
        for i, name in enumerate(unknowns.names)
    }


def _note(found: Estimate, i: int) -> str:
    unknowns, intervals, z = found.unknowns, found.intervals, found.best.z[i]
    partners = listed(unknowns.names[j] for j in intervals.partners[i])
    if intervals.idle[i]:
        return "it affects no reading in these logs"
    if intervals.identified[i]:
        resting = min(z - unknowns.low[i], unknowns.high[i] - z) < 1e-6
        return (
            "it rests on its bound"
            if resting
            else f"it trades off with {partners}" * bool(partners)
        )
    if others := [other for other in found.rivals if abs(other[i] - z) > 0.05]:
        return f"a separate fit is as good, with {text(unknowns.values(others[0])[i], 4)}"
    if np.isfinite([intervals.low[i], intervals.high[i]]).any():
        return f"any {'greater' if np.isfinite(intervals.low[i]) else 'smaller'} value fits as well"
    return f"{partners} can make up for it" if partners else "the logs hardly depend on it"


def outputs_of(found: Estimate) -> dict[str, dict[str, Any]]:
    """The errors of each output, in its own unit. All but ``outliers`` leave those out."""
    solution = found.best.solution
    grid, weights, errors = solution.problem.grid, solution.problem.weights, errors_of(solution)
    readings, outputs = grid.readings, {}
    for own in by_output(grid):
        counted = own[weights[own] > 0]
        plain = counted[readings.side[counted] == 0]
        tested = plain[found.left_out[plain]]
        predicted = _rms(errors_of(found.predicted)[tested]) if found.predicted else np.nan
        outputs[grid.equations.plant.outputs[readings.output[own[0]]]] = {
            "readings": len(own),
            "censored": int(np.count_nonzero(readings.side[own])),
            "outliers": len(own) - len(counted),
            "rms": _rms(errors[plain]),
            "worst": np.abs(errors[counted]).max(),
            "held_out_rms": predicted,
            "noise": 1 / weights[own].max() if shows_noise(grid, own) else np.nan,
            "variation": _rms(readings.value[plain] - readings.value[counted].mean()),
            "correlation": _correlation(errors[plain][1:], errors[plain][:-1]),
        }
    return outputs


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def _correlation(a: Array, b: Array) -> float:
    size = np.linalg.norm(a) * np.linalg.norm(b)
    return float(a @ b / size) if size else 0.0


def stretches_in(found: Estimate, log: int) -> list[dict[str, Any]]:
    """The times of each stretch of a log, the inputs taken as held, and its starting states."""
    solution = found.best.solution
    grid = solution.problem.grid
    plant = grid.equations.plant
    return [
        {
            "from": item.times[0],
            "until": item.times[-1],
            "held": [name for name, held in zip(driving(plant), item.held, strict=True) if held],
            "start": dict(zip(plant.ode.declared, solution.path[first], strict=False)),
        }
        for item, first in zip(grid.stretches, grid.firsts, strict=True)
        if item.log == log
    ]


def doubts(
    found: Estimate, parameters: Mapping[str, Any], outputs: Mapping[str, Any]
) -> Iterator[str]:
    """All that should keep the user from trusting the fit."""
    if loose := [name for name, entry in parameters.items() if not entry["identified"]]:
        yield (
            f"The logs do not determine {listed(loose)}. What is stored for "
            f"{'them' if loose[1:] else 'it'} is one choice among others that fit as well. Free "
            "fewer parameters, measure more, or log a test that moves the plant more."
        )
    for name, entry in parameters.items():
        if "bound" in entry["note"]:
            yield f"{name} rests on its bound, so the data ask for a value beyond it."
        elif entry["identified"] and entry["value"] * entry["guess"] < 0:
            yield f"{name} has changed its sign. If it cannot, say so under [fit] bounds."
    if not found.best.converged:
        yield "The search ran out of steps, so a better fit may exist. Fit fitted.toml again."
    if found.coarse:
        yield "The finest mesh could not be shown to resolve the plant between the rows of the log."
    plant = found.best.solution.problem.grid.equations.plant
    if few := [name for name, entry in outputs.items() if np.isnan(entry["noise"])]:
        yield (
            f"There are too few readings of {listed(few)} to tell the noise. The fit takes it as "
            f"{ROUGH:.0%} of their range, and fitted.toml keeps what the study says of it."
        )
    for name, entry in outputs.items():
        yield from _misfits(found, name, entry, plant.units[name])


def _misfits(found: Estimate, name: str, entry: Mapping[str, Any], unit: str) -> Iterator[str]:
    solution = found.best.solution
    grid, rms = solution.problem.grid, quantity(entry["rms"], unit, 3)
    own = np.flatnonzero(grid.readings.output == grid.equations.plant.outputs.index(name))
    out = solution.problem.weights[own] == 0
    edges = spells(out)
    if len(lasting := edges[edges[:, 1] - edges[:, 0] >= LASTING]):
        first, last = grid.readings.time[own[lasting[0] - [0, 1]]]
        yield (
            f"The model does not explain {name} from t = {first:g} to {last:g}"
            f"{f' and in {len(lasting) - 1} more spell(s)' * (len(lasting) > 1)}. Those readings "
            "were left out; if the sensor was sound then, the model lacks something."
        )
    # What is below the least noise that is believed is rounding, however it is correlated.
    slow = entry["correlation"] > CORRELATED and entry["rms"] > entry["noise"] / 2
    if slow and entry["rms"] > 0.3 * entry["variation"]:
        yield (
            f"The model follows {name} poorly: its error of {rms} is "
            f"{entry['rms'] / entry['variation']:.0%} of the readings' own variation. Check the "
            "equations, the units and the guesses, or free more parameters."
        )
    elif slow:
        yield (
            f"The errors of {name} are slow, as those of a model or a disturbance are. The "
            "intervals allow for that, but not for a bias, or a drift as slow as the log is long. "
            "Detectors expect white noise, and may raise false alarms."
        )
    if slow and (inputs := _answering(found, own[~out])):
        yield (
            f"{listed(inputs)} moves with the errors of {name}, as under feedback. A disturbance "
            "that a controller answers biases the fit beyond its intervals, unless the set point "
            "moves the plant far more than the disturbance does."
        )
    if entry["held_out_rms"] > 2 * entry["noise"]:
        yield (
            f"On readings that were not fitted, the error of {name} is "
            f"{quantity(entry['held_out_rms'], unit, 3)}, against {rms} on those that were. The "
            "model may not hold beyond these logs."
        )


def _answering(found: Estimate, own: Any) -> list[str]:
    """The inputs whose moves are correlated with the changes in the errors of these readings."""
    solution = found.best.solution
    grid = solution.problem.grid
    stretch, times = grid.readings.stretch[own], grid.readings.time[own]
    given = np.vstack(
        [
            item.given[item.times.searchsorted(times[stretch == i])]
            for i, item in enumerate(grid.stretches)
        ]
    )
    joined = np.diff(stretch) == 0
    changes, moves = np.diff(errors_of(solution)[own])[joined], np.diff(given, axis=0)[joined]
    # By their signs alone, so that a few steps of the set point do not hide the rest.
    return [
        name
        for name, column in zip(grid.equations.plant.inputs, moves.T, strict=False)
        if abs(_correlation(np.sign(changes), np.sign(column))) * np.sqrt(len(changes)) > 6
    ]
