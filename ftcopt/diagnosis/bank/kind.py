"""A bank of observers, one for each bound of each suspect's intervals (Han et al. 2021)."""

from __future__ import annotations

import itertools
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, WithJsonSchema

from ftcopt.diagnosis.bank.design import HIDDEN, Grid, directions, most_telling, settling
from ftcopt.diagnosis.bank.exhibits import connect_report
from ftcopt.diagnosis.bank.online import CLEARED, BankBlock, Layout
from ftcopt.diagnosis.detection.isolability import isolability, sine
from ftcopt.diagnosis.detection.reachable import connect_reachable
from ftcopt.diagnosis.detection.suspects import suspects
from ftcopt.diagnosis.kalman.design import Tuning, memory, tune
from ftcopt.diagnosis.kalman.kind import Filtering
from ftcopt.errors import InputError, located
from ftcopt.exhibits import Exhibit, Table
from ftcopt.settings import NonNegative, Number, Positive
from ftcopt.simulation import Context, Loop

MAX_SUSPECTS = 40


def _tables(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return {name: {} for name in names}
    return value


Grids = Annotated[
    dict[str, Grid],
    BeforeValidator(_tables),
    WithJsonSchema({"type": ["object", "array", "string"]}),
]


class Bank(Filtering):
    """Finds which one of several values has drifted, and estimates it for the controllers."""

    suspects: Grids | None = None
    """Parameters, declared faults, inputs (their gain) and outputs (their bias): a list of names,
    or a table that gives each its `bounds`, or `min`, `max` and `intervals`. Default: the declared
    faults and the inputs."""
    isolation: Literal["nearest", "sign"] = "nearest"
    """`nearest` takes the suspect whose line of errors passes closest to zero. `sign` asks for a
    change of sign in every output across one interval, and fails on a bound or off the grid."""
    interpolate: bool | None = None
    """Whether the estimate is interpolated, or is the interval's midpoint. Default: interpolated,
    unless `isolation` is `sign`."""
    gain: list[list[Number]] | None = None
    """A gain L of your own, for x' = F(x, u) + L (y - h(x)): a row for each state and a column for
    each output. Default: a Kalman gain, chosen to keep the suspects apart."""
    model_error: Positive = 1.0
    """How far the model may stray in one typical time constant, in units of the sensors' noise.
    It has no effect with a `gain` of your own, which takes the model as exact."""
    smoothing: Positive | None = None
    """The time constant of the low-pass filter on the errors. Default: that with which they
    settle, but at least the plant's typical one."""
    hold: NonNegative | None = None
    """How long a verdict must stand before it is told. Default: `smoothing`, and none is told
    until the errors have had time to settle after the alarm."""
    threshold: Positive | None = None
    """The norm of the smoothed errors, in the outputs' units, that raises the alarm. Default: from
    the noise and the false-alarm rate."""

    def _layout(self, context: Context) -> tuple[Tuning, Layout]:
        plant = context.plant
        self.checked(context)
        grids = self.suspects
        if grids is None:
            ranged = [name for name in plant.faults if np.ptp(plant.ranges[name])]
            grids = dict.fromkeys((*ranged, *plant.inputs), Grid())
        if not 0 < len(grids) <= MAX_SUSPECTS:
            raise InputError(
                f"needs 1 to {MAX_SUSPECTS} parameters, faults or inputs, not {len(grids)}",
                "suspects",
            )
        items, bounds = suspects(plant, list(grids), "suspects", actuator="gain"), []
        for item, (name, grid) in zip(items, grids.items(), strict=True):
            with located(f"suspects.{name}"):
                if item.place == "disturbance":
                    raise InputError("is a disturbance; declare it under [faults] to suspect it")
                bounds.append(grid.values(plant, item))
        choices = HIDDEN if self.gain is None and len(plant.direct) < len(plant.states) else [1.0]
        settings: dict[str, Any] = {"process_noise": self.process_noise, "gain": self.gain}
        tunings = [
            tune(context, model_error=self.model_error, hidden=h, **settings) for h in choices
        ]
        tuning = most_telling(context, tunings, items)
        settles = settling(tuning, items)
        smoothing = self.smoothing or max(settles, memory(context))
        return tuning, Layout(
            items,
            bounds,
            smoothing,
            smoothing if self.hold is None else self.hold,
            2 * (settles + smoothing) if self.hold is None else 0.0,
            settles,
            self.isolation == "sign",
            self.isolation != "sign" if self.interpolate is None else self.interpolate,
            self.threshold,
        )

    def _tuning(self, context: Context) -> Tuning:
        return self._layout(context)[0]

    def _sizes(self, context: Context, tuning: Tuning, layout: Layout) -> list[list[Any]]:
        """For each suspect, the least lasting change that is detected, and that is named."""
        effects = directions(tuning, layout.items, layout.weight(context.plant)).T
        _, limit, disturbed = layout.limits(context, tuning)
        rows = []
        for i, (item, bounds) in enumerate(zip(layout.items, layout.bounds, strict=True)):
            size = np.linalg.norm(effects[i]) or np.nan
            rivals = [sine(effects[i], e) for j, e in enumerate(effects) if j != i and e.any()]
            apart = min(rivals, default=1.0)
            named = max(limit, (CLEARED + disturbed) / apart) if apart > 1e-6 else np.nan
            least = [value / size for value in (limit, named)]
            shown = [value if np.isfinite(value) else "not at rest" for value in least]
            rows.append([item.label, item.nominal, bounds[0], bounds[-1], len(bounds) - 1, *shown])
        return rows

    def _tables(self, context: Context, tuning: Tuning, layout: Layout) -> list[Exhibit]:
        columns = ["suspect", "nominal", "from", "to", "intervals", "least detected", "least named"]
        caption = (
            "The lasting change whose mean effect just reaches the threshold, at the operating "
            "point; about twice that is found reliably."
        )
        table = Table("Observer bank", columns, self._sizes(context, tuning, layout), caption)
        return [table, *isolability(context.plant, layout.items)]

    def check(self, context: Context) -> list[Exhibit]:
        return self._tables(context, *self._layout(context))

    def design(self, context: Context) -> dict[str, Any]:
        tuning, layout = self._layout(context)
        context.show(*self._tables(context, tuning, layout))
        effects = directions(tuning, layout.items, layout.weight(context.plant)).T
        sines = [sine(a, b) for a, b in itertools.combinations(effects, 2)]
        return self.described(context, tuning) | {
            "bounds": {item.name: b for item, b in zip(layout.items, layout.bounds, strict=True)},
            "smoothing": layout.smoothing,
            "hold": layout.hold,
            "least_angle": np.degrees(np.arcsin(min(sines, default=1.0))),
        }

    def connect(self, context: Context, loop: Loop) -> None:
        tuning, layout = self._layout(context)
        block = BankBlock(context, loop, self.tracker(context, loop, tuning), layout)
        connect_reachable(context, loop, layout.items, layout.settles + layout.smoothing)
        connect_report(block, loop)
