"""The ``[replay]`` table."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from ftcopt.settings import Names, Number, Positive, Settings


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(_as_text), WithJsonSchema({"type": ["string", "integer"]})]
Codes = Annotated[list[Number], BeforeValidator(_as_list)]


class Replay(Settings):
    """How a log is read, by `replay` and by `fit`. Only an ambiguous log needs it."""

    columns: dict[str, Text] = Field(default_factory=dict)
    """The header, the number (from 1) or the tag of each signal that has another name in the log;
    `t` is the time. A disturbance is read only if it is listed here."""
    clocks: dict[str, Text] = Field(default_factory=dict)
    """The column of times of each signal that has its own. Default: found from the header."""
    units: dict[str, Text] = Field(default_factory=dict)
    """The unit in which a signal was logged. Default: the one in the log, else the study's."""
    missing: Codes = []
    """The numbers that stand for no reading, such as -9999."""
    quality: dict[str, Text] = Field(default_factory=dict)
    """The column of quality flags of a signal, or `none`. Default: found from the header."""
    good: Annotated[list[Text], BeforeValidator(_as_list)] | None = None
    """The quality flags that mark a good reading. Default: the usual words and OPC's codes."""
    constants: dict[str, Number] = Field(default_factory=dict)
    """The values of inputs that were not logged."""
    hold: Names | None = None
    """The inputs that keep their value until the next row; the others move there in a straight
    line. Default: those read from a `.command` column of a sampled controller, and those
    logged on their own times, less regularly or less often than the readings."""
    time_unit: str | None = None
    """The unit of a time column of plain numbers: ns, us, ms, s, min, h or d. Default: the one in
    the header, else the study's."""
    time_format: str | None = None
    """How the times are written, where they do not show it: `mm:ss`, `hh:mm`, `hhmmss`, `hhmm`, or
    a pattern for Python's `strptime`, such as `%d.%m. %H:%M`."""
    time_zone: str | None = None
    """The zone of stamps in local time, such as `Europe/Berlin`, for a log in which the clocks
    change."""
    step: Positive | None = None
    """The time between evenly spaced rows, in the study's unit, for a log that has no times or too
    coarse ones."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers do not show it."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February, where the dates do not show it."""
    year_first: bool | None = None
    """Whether 25/03/14 is in 2025, where the dates do not show it."""
    encoding: str | None = None
    """The text encoding. Default: Unicode, else Windows-1252."""
    sheet: str | None = None
    """The sheet of a workbook, where several have the columns."""
    longest_step: Positive | None = None
    """The time between two rows beyond which there is a gap. Default: five usual steps."""
    lowpass: Positive | None = None
    """Removes all periods shorter than this from the readings, by FFT. It uses later readings too,
    so an alarm may come earlier than it could have on the plant."""
    start: dict[str, Number] = Field(default_factory=dict)
    """The initial states of the model that is compared with the log. Default: at rest at the
    first readings."""
    expect: Names = ["safe"]
    """What must hold, as in a scenario."""
