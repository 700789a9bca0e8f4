"""Detection and isolation of the actuator and sensor faults that nobody announces."""

from __future__ import annotations

from typing import Any

from ftcopt.diagnosis.detection.isolability import isolability
from ftcopt.diagnosis.detection.suspects import Suspect, channel, suspects, usual_suspects
from ftcopt.diagnosis.kalman.design import Tuning, tune
from ftcopt.diagnosis.kalman.kind import Filtering, show_thresholds, write_estimates
from ftcopt.diagnosis.residuals.online import Inquiry
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Context, Loop

LEAST_PATIENCE = 16


class Residuals(Filtering):
    """A Kalman filter whose residuals raise the alarm; a fit of each suspect names the cause."""

    suspects: Names | None = None
    """The inputs, outputs, declared faults and parameters that may be at fault. Default: all but
    the parameters."""
    model_error: Positive = 2.0
    """How far the model may stray in one typical time constant, in units of the sensors' noise.
    Less finds smaller faults, but needs a better model."""
    adapt: bool = True
    """Whether a fault that fits in full joins the model, so that the next one can be found."""
    patience: NonNegative | None = None
    """How long after the alarm it waits for a single name before it tells a list of candidates.
    Default: the plant's typical time constant, but at least 16 samples."""

    def _suspects(self, plant: Plant) -> list[Suspect]:
        if self.suspects is None:
            return usual_suspects(plant)
        if not self.suspects:
            raise InputError("is empty; name at least one, or leave it out", "suspects")
        for name in self.suspects:
            if "." in name or name in plant.disturbances:
                raise InputError(
                    f"{name!r} cannot be one; name an input, an output, a fault or a parameter",
                    "suspects",
                )
        return suspects(plant, self.suspects, "suspects")

    def _tuning(self, context: Context) -> Tuning:
        self.checked(context)
        return tune(context, model_error=self.model_error, process_noise=self.process_noise)

    def check(self, context: Context) -> list[Exhibit]:
        items = self._suspects(context.plant)
        self._tuning(context)
        return [] if self.suspects is None else isolability(context.plant, items)

    def design(self, context: Context) -> dict[str, Any]:
        tuning, items = self._tuning(context), self._suspects(context.plant)
        found = self.described(context, tuning) | show_thresholds(context, tuning)
        context.show(*isolability(context.plant, items))
        return found | {"suspects": [item.label for item in items]}

    def connect(self, context: Context, loop: Loop) -> None:
        plant, tuning, items = context.plant, self._tuning(context), self._suspects(context.plant)
        known, findings = self.model(context, loop), {}
        for item in items:
            parts = [channel(plant, item.place, item.target, "gain")] if item.effect else []
            for part in (*parts, item):
                findings[part] = finding = loop.setting([0, 0])
                # Findings add to what others say, so that an announcement still counts.
                value = known.believed(part) + finding[0]
                loop.write(f"{context.name}.model.{part.name}", value, record=False)
                loop.write(f"{context.name}.{part.name}", value + finding[1], part.unit(plant))
        tracker = self.tracker(context, loop, tuning, f"{context.name}.model")
        write_estimates(context, loop, tuning, tracker.nominal.estimate)
        patience = max(plant.scales.time, LEAST_PATIENCE * plant.sample_time)
        patience = patience if self.patience is None else self.patience
        Inquiry(context, loop, tracker, items, findings, patience, self.adapt)
