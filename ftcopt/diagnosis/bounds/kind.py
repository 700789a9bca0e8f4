"""The observer kind ``bounds``."""

from collections.abc import Sequence
from typing import Any

from ftcopt.diagnosis.bounds.design import enclosing, given_rows, reading_errors
from ftcopt.diagnosis.bounds.online import Tracker
from ftcopt.diagnosis.bounds.settings import BoundsSettings
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.sets.reach.system import system_of
from ftcopt.simulation import Context, Loop


class Bounds(BoundsSettings):
    """Encloses every state between a low and a high bound, for anything within `[assumptions]`.

    It writes `NAME.X.low`, `NAME.X.high` and their middle `NAME.X`. Its events are `alarm`, which a
    healthy plant cannot raise, and `assumption-broken`.
    """

    def estimated_states(self, plant: Plant) -> Sequence[str]:
        return (*plant.ode.declared, *plant.ode.algebraic)

    def check(self, context: Context) -> list[Exhibit]:
        given_rows(context.plant, self.coordinates), reading_errors(context)
        if context.plant.ode.features:
            system_of(context.plant, context._assumptions)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        model = enclosing(context, self)
        further = model.coordinates.rows[model.coordinates.states :]
        return {
            "coordinates": further,
            "errors": dict(zip(context.plant.outputs, model.errors, strict=True)),
        }

    def connect(self, context: Context, loop: Loop) -> None:
        Tracker(context, loop, enclosing(context, self), self.alarm, self.restart)
