"""The ``[replay]`` table."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ftcopt.settings import Names, Number, Positive, Settings


class Replay(Settings):
    """How a log is read and replayed. Nothing is needed for a log that is not ambiguous."""

    columns: dict[str, str] = Field(default_factory=dict)
    """The header of each signal whose column has another name; `t` is the time. A disturbance is
    read only if it is listed here."""
    constants: dict[str, Number] = Field(default_factory=dict)
    """The values of inputs that were not logged."""
    hold: Names | None = None
    """The inputs that keep their value until the next row; the others move there in a straight
    line. Default: those read from a `.command` column of a sampled controller."""
    time_unit: str | None = None
    """The unit of a time column of plain numbers: ms, s, min, h or d. Default: the one in the
    header, else the study's."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers do not show it."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February, where the dates do not show it."""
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
