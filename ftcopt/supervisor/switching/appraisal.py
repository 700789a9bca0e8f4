"""How well a fallback stands up to the declared ranges, and what may be claimed for it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ftcopt.plant import Plant
from ftcopt.sets.evidence import HOLD, STRONGEST_FIRST, grant
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.settings import FallbackSettings

MAX_CORNERS = 16
# A claim rests on the state at the takeover, and these keys only decide when that is and who acts.
_KEYS = (
    *("configurations", "regions", "observer", "shutdown", "force", "switch_back", "dwell"),
    *("delay", "ignore_delay", "delays", "add_robust_laws", "wait_for_bounds"),
    *("loss", "lost", "resend_after", "layout"),
)


def corners(bounds: Mapping[str, Sequence[float]]) -> list[Mapping[str, float]]:
    """The extreme combinations of the finite bounds; of many, the outermost and a random choice."""
    spans = {name: pair for name, pair in bounds.items() if np.isfinite(pair).all()}
    sides = np.array(list(itertools.islice(np.ndindex((2,) * len(spans)), MAX_CORNERS)), int)
    if 2 ** len(spans) > MAX_CORNERS:
        sides = np.random.default_rng(0).integers(2, size=sides.shape)
        sides[0], sides[-1] = 0, 1
    return [{name: spans[name][i] for name, i in zip(spans, row, strict=True)} for row in sides]


def cases(plant: Plant, now: Situation) -> dict[str, Situation]:
    """``now``, and then the corners of the declared ranges, each under the words that name it.

    A fault may be healthy, and a range that is open on one side ends at the value now known.
    """
    known = dict(zip((*plant.faults, *plant.disturbances), (*now.f, *now.w), strict=True))
    spans = {}
    for name, value in known.items():
        ends = [value, *_ends(plant, name)]
        if min(ends) < max(ends):
            spans[name] = min(ends), max(ends)
    found = {"": now}
    for corner in corners(spans):
        if (values := {**known, **corner}) != known:
            f, w = np.split(np.array(list(values.values()), float), [len(plant.faults)])
            words = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
            found[words] = replace(now, f=f, w=w)
    return found


def extremes(plant: Plant, now: Situation) -> list[ca.SX]:
    """The faults and disturbances at those corners, for a situation of symbols."""
    names = (*plant.faults, *plant.disturbances)
    known, spans = dict(zip(names, column(now.f, now.w).elements(), strict=True)), {}
    for name, value in known.items():
        ends = column(value, *_ends(plant, name))
        spans[name] = ca.mmin(ends), ca.mmax(ends)
    sides = corners(dict.fromkeys(names, (0, 1))) if names else []
    return [column(*(spans[name][int(side)] for name, side in row.items())) for row in sides]


def _ends(plant: Plant, name: str) -> list[float]:
    return [*filter(np.isfinite, plant.ranges[name]), *[0.0] * (name in plant.faults)]


@dataclass(frozen=True)
class Appraisal:
    """A fallback's prospect with what is known at ``present``, and in the ``worst`` case."""

    present: Prospect
    worst: Prospect
    case: str

    @classmethod
    def of(cls, answers: Iterable[tuple[str, Prospect]]) -> Appraisal:
        """From the answer in each of the :func:`cases`, which are asked for until one fails."""
        seen = []
        for words, answer in answers:
            seen.append((words, answer))
            if not answer.recovers:
                break
        words, worst = min(seen, key=lambda pair: (pair[1].recovers, pair[1].margin or 0.0))
        reason = f"with {words}, {worst.reason}" if words else worst.reason
        return cls(seen[0][1], replace(worst, reason=reason), words)


@dataclass(frozen=True)
class Promise:
    """The evidence of a switch, and all that stands between it and a guarantee."""

    evidence: str
    conditions: list[str]
    lacks: list[str]

    @classmethod
    def of(
        cls,
        fallback: Fallback,
        found: Prospect,
        settings: FallbackSettings,
        doubts: Sequence[str],
        given: Sequence[str] = (),
    ) -> Promise:
        """``doubts`` are facts that speak against it; ``given`` is what the supervisor assumes."""
        if not found.recovers:
            return cls("none", [], [found.reason, *doubts])
        evidence, conditions, assumed = found.evidence, [], [*given, *fallback.assumes]
        if shown := next((level for level in STRONGEST_FIRST if level == evidence), None):
            claim = grant(
                shown,
                fallback.context,
                # A region's own conditions say whether it covers the holds of its controllers.
                covered=[HOLD, *(f"supervisor.{key}" for key in _KEYS)],
                controllers=[fallback.name, *fallback.others],
                sets=[fallback.region] if fallback.region else [],
                supervisor=settings,
                watched=fallback.plant.states,
                conditions=[*assumed, *(f"it does no harm that {doubt}" for doubt in doubts)],
            )
            evidence, conditions = claim.evidence, claim.conditions
        lacks = list(doubts)
        if evidence not in ("proved", "conditional"):
            lacks.append(f"{found.reason}, but the evidence is only {evidence!r}")
        elif rest := [text for text in conditions if not text.endswith(tuple(doubts))]:
            lacks.append(f"{found.reason}, but that is a proof only if {' and '.join(rest)}")
        return cls(evidence, conditions, lacks)

    @property
    def guaranteed(self) -> bool:
        """Whether no scenario within the assumptions can contradict it."""
        return self.evidence == "proved"
