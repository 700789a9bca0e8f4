"""What was shown about a set, beyond its status: the typed view of a set's ``details``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ftcopt.exhibits import plain

Ranges = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class SpotCheck:
    """Of the ``starts``, some ``broke`` one of the ``limits``, and some were ``lost`` on the way.

    The others kept every limit for at least ``duration``. ``example`` is the start and the
    unknowns of the run that broke a limit first, and ``finding`` says it all in a clause.
    """

    starts: int
    broke: int
    lost: int
    duration: float
    limits: list[str]
    example: dict[str, dict[str, float]] | None
    finding: str


@dataclass(frozen=True)
class Findings:
    """Each field is stored under its own name, unless it has its default."""

    hold_covered: bool | None = None
    """Whether the proof covers the time between samples; None without a proof."""
    noise_covered: Mapping[str, float] = field(default_factory=dict)
    """The largest error of each reading that the proof allows for."""
    proved_given: Sequence[str] | None = None
    """What the proof takes as given but a run does not have; None without a proof."""
    left_out: Sequence[str] = ()
    """The states outside the set's variables that are trusted to stay in range."""
    assumed: Ranges = field(default_factory=dict)
    """The ranges taken for states outside the set's variables."""
    share_of_ranges: float | None = None
    """The share of the ranges of faults and disturbances that it holds for, if not all."""
    spot_check: SpotCheck | None = None
    """What runs of the nonlinear loop showed of a set for the linear model."""
    span: Ranges = field(default_factory=dict)
    """The least and the greatest value of each variable in a level set."""
    box: Ranges = field(default_factory=dict)
    """A level set in curved coordinates is only its part within this box."""

    @classmethod
    def read(cls, details: Mapping[str, Any]) -> Findings:
        """The findings among a set's ``details``."""
        known = {item.name: details[item.name] for item in fields(cls) if item.name in details}
        if "spot_check" in known:
            known["spot_check"] = SpotCheck(**known["spot_check"])
        return cls(**known)

    def details(self, others: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A set's ``details``: these findings laid over the ``others``."""
        unset = plain(Findings())
        given = {key: value for key, value in plain(self).items() if value != unset[key]}
        return {**(others or {}), **given}

    @staticmethod
    def retracted(details: Mapping[str, Any]) -> dict[str, Any]:
        """The ``details`` of a set whose proof is not of the loop that runs."""
        return {
            key: value
            for key, value in details.items()
            if key not in ("hold_covered", "noise_covered")
        }

    @property
    def contradiction(self) -> str:
        """What simulation found against the set; empty if nothing."""
        return self.spot_check.finding if self.spot_check and self.spot_check.broke else ""
