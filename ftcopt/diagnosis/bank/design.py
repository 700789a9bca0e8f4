"""The grids of an observer bank, its threshold, and a gain that keeps its suspects apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ftcopt.arrays import Array
from ftcopt.diagnosis.bank.settings import BankSettings, Grid
from ftcopt.diagnosis.detection.isolability import sine
from ftcopt.diagnosis.detection.suspects import Suspect, channel, suspects
from ftcopt.diagnosis.kalman.design import FilterDesign, design_filter, fading, memory
from ftcopt.errors import InputError, located
from ftcopt.plant import Plant
from ftcopt.settings import check_order
from ftcopt.simulation import Context

MAX_SUSPECTS = 40
# A verdict has a bit for each suspect, in one floating-point number.
MAX_BITS = 52
# The factors on the unmeasured states' process noise among which a gain is chosen.
HIDDEN = (1.0, 0.1, 0.01)


@dataclass(frozen=True)
class BankDesign:
    """``settles`` is the errors' time constant, and ``weight`` a new sample's share in their mean.

    After ``whiten`` that mean has unit covariance. There ``effects`` has a row for a lasting unit
    of each suspect, and ``limit`` is the threshold, of which the disturbances take ``disturbed``.
    The first ``listed`` of the ``items`` were asked for; the rest are the other sensors.
    """

    settings: BankSettings
    tuning: FilterDesign
    items: Sequence[Suspect]
    bounds: Sequence[Array]
    settles: float
    smoothing: float
    weight: float
    whiten: Array
    effects: Array
    limit: float
    disturbed: float
    listed: int

    @property
    def nameable(self) -> int:
        """How many of the ``items`` a verdict may name: only their own, if the user gave a list."""
        by_default = self.settings.suspects is None and self.settings.isolation == "nearest"
        return len(self.items) if by_default else self.listed

    @property
    def hold(self) -> float:
        """How long a verdict must stay the same."""
        return self.smoothing if self.settings.hold is None else self.settings.hold


def design_bank(context: Context, settings: BankSettings) -> BankDesign:
    """Lay out the grids, choose the gain, and set the threshold."""
    plant, grids = context.plant, settings.suspects
    if grids is None:
        ranged = [name for name in plant.faults if np.ptp(plant.ranges[name])]
        grids = dict.fromkeys((*ranged, *plant.inputs), Grid())
    if not 0 < len(grids) <= MAX_SUSPECTS:
        raise InputError(
            f"needs 1 to {MAX_SUSPECTS} parameters, faults or inputs, not {len(grids)}", "suspects"
        )
    items, bounds = suspects(plant, list(grids), "suspects", actuator="gain"), []
    for item, (name, grid) in zip(items, grids.items(), strict=True):
        with located(f"suspects.{name}"):
            if item.place == "disturbance":
                raise InputError("is a disturbance; declare it under [faults] to suspect it")
            bounds.append(_bounds(grid, plant, item))
    choices = HIDDEN if settings.gain is None and len(plant.direct) < len(plant.states) else [1.0]
    tunings = [design_filter(context, settings, (), settings.gain, hidden) for hidden in choices]
    tuning = _best_isolating(context, tunings, items)
    settles = _settling(tuning, items)
    smoothing = settings.smoothing or max(settles, memory(context))
    weight = float(-np.expm1(-plant.sample_time / smoothing))
    listed, watched = len(items), {item.target for item in items if item.place == "sensor"}
    sensors = [channel(plant, "sensor", name) for name in plant.outputs if name not in watched]
    if listed + len(sensors) <= MAX_BITS:
        items += sensors
        # Each bound costs a copy of the model, and a bias acts almost linearly.
        grid = Grid(intervals=4 if len(sensors) <= 4 else 2)
        bounds += [_bounds(grid, plant, item) for item in sensors]
    whiten, effects = _effects(tuning, items, weight)
    disturbed = float(np.linalg.norm(tuning.disturbed(weight, whiten)))
    chance = min(context.false_alarm_rate * plant.sample_time, 0.5)
    test = whiten, effects, float(np.sqrt(chdtri(len(whiten), chance))) + disturbed, disturbed
    return BankDesign(settings, tuning, items, bounds, settles, smoothing, weight, *test, listed)


def _bounds(grid: Grid, plant: Plant, item: Suspect) -> Array:
    """The bounds, in rising order."""
    if grid.bounds:
        values = np.sort([plant.number(text, "bounds") for text in grid.bounds])
    else:
        low, high = item.nominal - item.scale / 2, item.nominal + item.scale / 2
        if item.effect == "gain":
            low, high = 0.0, 1.0
        elif item.place == "fault":
            low, high = plant.ranges[item.target]
        low = low if grid.min is None else plant.number(grid.min, "min")
        high = high if grid.max is None else plant.number(grid.max, "max")
        check_order(low, high)
        values = np.linspace(low, high, grid.intervals + 1)
    if not np.diff(values).all():
        raise InputError("has an interval of no width; give a min below a max, or other bounds")
    # A bound that is nominal but for rounding shares the nominal observer.
    return np.where(np.abs(values - item.nominal) < 1e-9 * np.ptp(values), item.nominal, values)


def _settling(tuning: FilterDesign, items: Sequence[Suspect]) -> float:
    """The time constant with which the errors settle after a step in any suspect."""
    found = tuning.response(items)
    left = np.linalg.solve(np.eye(len(found.A)) - found.A, found.B).astype(float)
    size = np.exp(-3) * np.linalg.norm([found.steady(), found.C @ left], axis=1).max(axis=0)
    samples = fading(
        found.A, left, lambda z: (np.linalg.norm(found.C @ z, axis=0) > size).any(), 16
    )
    return max(samples, 1) * tuning.model.plant.sample_time / 3


def _effects(tuning: FilterDesign, items: Sequence[Suspect], weight: float) -> tuple[Array, Array]:
    """``whiten`` and ``effects``, as in :class:`BankDesign`."""
    whiten = np.linalg.inv(np.linalg.cholesky(tuning.covariance(weight)))
    return whiten, (whiten @ tuning.response(items).steady()).T


def _separations(effects: Array) -> Array:
    """How far a unit of each suspect, whose effect is a row, lies from its nearest rival's line."""
    apart = [
        [sine(own, other) for j, other in enumerate(effects) if j != i]
        for i, own in enumerate(effects)
    ]
    # No gain can separate suspects that have the same effect.
    sines = [min((value for value in row if value > 1e-6), default=1.0) for row in apart]
    return np.linalg.norm(effects, axis=1) * sines


def _best_isolating(
    context: Context, tunings: Sequence[FilterDesign], items: Sequence[Suspect]
) -> FilterDesign:
    """The filter that names the smallest faults, for the time that it takes.

    A wide angle between suspects is not enough, as a high gain also shrinks their effects. Each
    filter is judged by the suspect for which it falls furthest behind the best one.
    """
    found = np.array([_separations(_effects(tuning, items, 1.0)[1]) for tuning in tunings])
    best = found.max(axis=0)
    shown = best * [item.scale for item in items] > 1e-6
    shares = (found[:, shown] / best[shown]).min(axis=1, initial=1.0)
    times = [_settling(tuning, items) + memory(context) for tuning in tunings]
    return tunings[int(np.argmax(shares / np.sqrt(times)))]
