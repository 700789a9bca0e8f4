"""Detection and isolation of the actuator and sensor faults that nobody announces."""

from typing import Any

from ftcopt.diagnosis.detection.isolability import isolability
from ftcopt.diagnosis.detection.suspects import Suspect, suspects, usual_suspects
from ftcopt.diagnosis.kalman.design import design_filter
from ftcopt.diagnosis.kalman.exhibits import show_gain, show_thresholds
from ftcopt.diagnosis.kalman.online import start_scatter
from ftcopt.diagnosis.residuals.online import Isolator
from ftcopt.diagnosis.residuals.settings import ResidualsSettings
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.simulation import Context, Loop


class Residuals(ResidualsSettings):
    """A Kalman filter whose residuals raise the alarm; a fit of each suspect names the cause."""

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

    def _suspected_sensors(self, plant: Plant) -> list[str]:
        return [item.target for item in self._suspects(plant) if item.place == "sensor"]

    def unsettled(self, context: Context, loop: Loop) -> dict[str, Any]:
        """For each estimate, the standard deviation by which its first samples scatter more."""
        return start_scatter(context, loop, design_filter(context, self))

    def check(self, context: Context) -> list[Exhibit]:
        items = self._suspects(context.plant)
        design_filter(context, self)
        return [] if self.suspects is None else [*isolability(context.plant, items)]

    def design(self, context: Context) -> dict[str, Any]:
        tuning, items = design_filter(context, self), self._suspects(context.plant)
        found = show_gain(context, tuning) | show_thresholds(context, tuning)
        context.show(*isolability(context.plant, items))
        return found | {"suspects": [item.label for item in items]}

    def connect(self, context: Context, loop: Loop) -> None:
        Isolator(context, loop, self, self._suspects(context.plant))
