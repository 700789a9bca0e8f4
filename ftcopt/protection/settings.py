"""The table ``[protect]``."""

from __future__ import annotations

from typing import Any

from pydantic import Field, model_validator

from ftcopt.errors import InputError, located
from ftcopt.settings import Formula, Names, NonNegative, Number, Positive, Settings, validated
from ftcopt.study.study import Study


class Addition(Settings):
    """A sensor that could be added. A bare expression stands for the table with that value."""

    value: Formula
    """The expression that it would measure."""
    noise: Positive | None = None
    """The standard deviation of its noise. Default: 0.1 % of its scale."""
    cost: Positive = 1.0
    """What it costs, in any unit."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        return {"value": value} if isinstance(value, str) else value


class Protect(Settings):
    """What `ftcopt protect` takes as given."""

    delay: NonNegative | None = None
    """The time from a decision until a backup acts. Default: the supervisor's `delay`, else 0."""
    inputs: Names | None = None
    """The actuators that a backup may move. Default: all."""
    weak: Number = Field(default=0.5, ge=0, lt=1)
    """The share of its command that a weak actuator still delivers."""
    bias: dict[str, Positive] = {}
    """The error of each sensor when it fails. Default: 1.25 times the distance from its steady
    value to the limit of what it measures, else its scale."""
    skip: Names = []
    """The failure modes to leave out, by their names in the report."""
    sensors: dict[str, Addition] | None = None
    """The sensors that could be added. Default: one on each state."""


def protect_settings(study: Study) -> Protect:
    """The study's ``[protect]``, checked against its plant."""
    plant = study.plant
    with located("protect", study.file):
        settings = validated(Protect, study.spec.protect or {})
        plant.index("inputs", settings.inputs or [], "inputs")
        plant.index("outputs", list(settings.bias), "bias")
        for name, sensor in (settings.sensors or {}).items():
            if name in plant.outputs or (name in plant.terms and sensor.value.strip() != name):
                raise InputError("is a name that the plant has; choose another", f"sensors.{name}")
            plant.term(sensor.value, f"sensors.{name}")
    if settings.delay is None:
        delay = (study.spec.supervisor or {}).get("delay", 0.0)
        return settings.model_copy(update={"delay": float(delay)})
    return settings
