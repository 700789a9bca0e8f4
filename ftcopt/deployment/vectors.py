"""The inputs that a self-test replays, with what the simulator makes of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ftcopt.arrays import Array
from ftcopt.deployment.blocks import STATUS, Block
from ftcopt.report.results import Result

TOLERANCE = 1e-9
# A state within a dead time is kept as polynomials, and the two sides cut those differently.
# Nor do they integrate a plant with the same method.
LOOSE_TOLERANCE = 1e-5
MAX_SAMPLES, PLANT_SAMPLES = 5000, 200
PULSE = 0.01


@dataclass(frozen=True)
class Vectors:
    """``events`` are pairs of a sample and a transition. ``tolerance`` is a share of the scales.

    An output or a signal that is NaN may be anything.
    """

    inputs: Array
    outputs: Array
    signals: Array
    statuses: Array
    events: list[tuple[int, int]]
    tolerance: float

    @property
    def signal_scales(self) -> Array:
        """Signals have no scale, and many are small differences, so they are judged loosely."""
        finite = np.where(np.isfinite(self.signals), np.abs(self.signals), 0)
        return 100 * np.maximum(finite.max(axis=0, initial=0), 1)


def inputs_of(block: Block, result: Result) -> Array:
    """A row of a control system's inputs for each sample of a simulated run."""
    times, periods = np.asarray(result["t"]), block.study.plant.ode.periods
    columns = []
    for port in block.inputs:
        values = result[port.name]
        if period := periods.get(port.name.removesuffix(".measured")):
            fresh = np.diff(np.floor(times / period + 1e-9), prepend=-1) != 0
            values = np.where(fresh, values, np.nan)
        columns.append(values)
    rows = np.reshape(columns, (len(block.inputs), len(times))).T
    # The last sample may come early.
    return rows[: max(len(times) - 1, 1)][:MAX_SAMPLES]


def pulses(block: Block) -> Array:
    """Inputs that are at rest, but for a pulse on each in turn."""
    first, scale = np.array([(port.first, port.scale) for port in block.inputs]).reshape(-1, 2).T
    rows = np.vstack([first, first + np.diag(PULSE * scale), first])
    return np.repeat(rows, max(PLANT_SAMPLES // len(rows), 1), axis=0)


def replayed(block: Block, inputs: Array) -> Vectors:
    """The simulator's answer to each row, as far as it gets."""
    engine, lag = block.engine, int(block.is_plant)
    loose = block.is_plant or engine.wiring.moving.any()
    made = engine.deciding.log = []
    run = block.run(np.vstack([inputs, inputs[-1:]]))
    engine.deciding.log = None
    count = min(max(run.count - lag - bool(run.stopped), 0), len(inputs))
    outputs, signals = (
        [run.column(port.name)[lag : lag + count] for port in ports]
        for ports in (block.outputs, block.signals)
    )
    if block.is_plant:
        # The simulator reads it under the next inputs, so it has no answer where those differ.
        changes = np.count_nonzero(np.diff(inputs, axis=0, append=inputs[-1:])[:count], axis=1)
        outputs, signals = ([np.where(changes, np.nan, v) for v in vs] for vs in (outputs, signals))
    told = engine.deciding.decisions.transitions
    return Vectors(
        inputs[:count],
        np.reshape(outputs, (len(outputs), count)).T,
        np.reshape(signals, (len(signals), count)).T,
        run.column(STATUS)[:count].astype(int),
        [(sample, i) for sample, i in made if sample < count and told[i].kind],
        LOOSE_TOLERANCE if loose else TOLERANCE,
    )


def recorded(block: Block, inputs: Array) -> Vectors:
    """Vectors that end with each input missing in turn, and that no rounding error can upset.

    Without the plant's feedback, a controller with an observer may be unstable. The vectors end
    where a change in the last digits of the inputs has grown to a tenth of the tolerance.
    """
    size, scales = len(block.inputs), np.array([port.scale for port in block.outputs])
    gaps = np.tile(inputs[-1], (2 * size, 1))
    gaps[2 * np.arange(size), np.arange(size)] = np.nan
    found = replayed(block, np.vstack([inputs, gaps]))
    nudge = 2.0**-51 if found.tolerance == TOLERANCE else TOLERANCE
    nudged = replayed(block, found.inputs * (1 + nudge)) if len(found.inputs) else found
    count = len(nudged.outputs)
    share = 0.1 * found.tolerance
    far = np.abs(found.outputs[:count] - nudged.outputs) > share * scales
    count = int(np.append(far.any(axis=1), True).argmax())
    # Some signals, such as the residual of a solve, are little but rounding error.
    with np.errstate(invalid="ignore"):
        shaky = np.abs(found.signals[:count] - nudged.signals[:count]) > share * found.signal_scales
    signals = np.where(shaky.any(axis=0), np.nan, found.signals[:count])
    rows = (found.inputs[:count], found.outputs[:count], signals, found.statuses[:count])
    return Vectors(*rows, [event for event in found.events if event[0] < count], found.tolerance)


def gap_to(result: Result, block: Block, vectors: Vectors) -> float:
    """The largest difference from the outputs of the closed-loop run, as a share of the scales."""
    count = min(len(vectors.outputs), len(inputs_of(block, result)))
    gaps = [
        np.abs(np.asarray(result[port.name])[:count] - own[:count]) / port.scale
        for port, own in zip(block.outputs, vectors.outputs.T, strict=True)
    ]
    return float(np.nan_to_num(gaps, nan=1.0).max(initial=0))
