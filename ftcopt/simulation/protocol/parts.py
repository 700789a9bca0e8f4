"""Designs the parts of a study: each method in its context, each set on its closed loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ftcopt.errors import located
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.evidence import HOLD, NOISE, LawUse, grant, range_features, reads_estimates
from ftcopt.sets.findings import Findings
from ftcopt.sets.safe_set import SafeSet, SetKind
from ftcopt.sets.shapes.geometry import outlines
from ftcopt.settings import Range
from ftcopt.simulation.protocol.catalogue import Catalogue
from ftcopt.simulation.protocol.closing import close_loop, use_of, with_noise
from ftcopt.simulation.protocol.method import Context


class Parts(Catalogue):
    """The parts of a study, and how each is designed."""

    def closed_loop(self, controllers: Sequence[str], ranges: Mapping[str, Range]) -> ClosedLoop:
        """The plant under the named controllers."""
        with located("controllers"):
            found = {name: self.find("controllers", name) for name in controllers}
        pairs = {name: (item, Context(self, "controllers", name)) for name, item in found.items()}
        loop, assumed = close_loop(self.plant, pairs, ranges), self.assumptions.noise
        noise = {name: most for name, most in assumed.items() if name in self.plant.outputs}
        return with_noise(loop, pairs, ranges, noise) if noise else loop

    def use_of(self, controller: str) -> LawUse:
        """What the named controller's commands depend on."""
        context = Context(self, "controllers", controller)
        return use_of(self.find("controllers", controller), context)

    def _design(self, role: str, name: str) -> Mapping[str, Any]:
        settings = self.settings[role][name]
        if not isinstance(settings, SetKind):
            return settings.design(Context(self, role, name))
        context = Context(self, role, name)
        settings = settings.resolved(partial(context.safe_set, usable=False))
        names = self.listed("controllers") if settings.controllers is None else settings.controllers
        laws = [] if settings._lawless else list(names)
        loop = self.closed_loop(laws, settings.ranges(self.plant))
        found = self._qualified(settings.compute(loop), loop, context)
        self.working["records"].extend(found.records)
        self.working["exhibits"].extend(found.exhibits)
        of_laws = () if settings._lawless else loop.assumptions
        return dataclasses.replace(
            found,
            controllers=loop.controllers,
            ranges=found.ranges or _ranges(loop),
            assumptions=list(dict.fromkeys([*found.assumptions, *of_laws])),
            outlines=found.outlines or _outlines(found, self.plant.ode.auxiliary),
        ).to_json()

    def _taken_as_given(self) -> list[str]:
        """The conditions that come from seeing only a part of the plant."""
        return []

    def _qualified(self, found: SafeSet, loop: ClosedLoop, context: Context) -> SafeSet:
        """The set with no more claimed of it than holds for the controllers as they run."""
        if found.status != "ok" or found.evidence not in ("proved", "conditional"):
            return found
        laws = {name: self.find("controllers", name) for name in loop.controllers}
        if names := ", ".join(name for name, law in laws.items() if law.stand_in):
            reason = f"{found.reason}; this is proved only for a law that approximates {names}"
            details = Findings.retracted(found.details)
            return dataclasses.replace(found, evidence="sampled", reason=reason, details=details)
        plant, shown = self.plant, Findings.read(found.details)
        ranges = found.ranges or _ranges(loop)
        own = [f"{name} stays within its range" for name in shown.left_out]
        # A range that the user gave the set is part of the claim, if it holds the healthy plant.
        rest = dict(zip(loop.uncertain, loop.nominal, strict=True))
        healthy = {name for name, (low, high) in ranges.items() if low <= rest[name] <= high}
        own += [
            narrowed.condition
            for narrowed in range_features(plant, ranges)
            if shown.share_of_ranges is not None or narrowed.subject not in healthy
        ]
        claim = grant(
            found.evidence,
            context,
            covered=[
                *[HOLD] * bool(shown.hold_covered),
                *((NOISE, y) for y in shown.noise_covered),
            ],
            controllers=laws,
            ranges=ranges,
            conditions=[*found.conditions, *own, *self._taken_as_given()],
        )
        blind = any(reads_estimates(plant, law) for law in laws.values())
        short = {
            "continuous feedback": shown.hold_covered is False,
            "exact estimates": blind,
            "other states in range": bool(shown.left_out),
        }
        given = Findings(proved_given=[text for text, needed in short.items() if needed])
        return dataclasses.replace(
            found,
            evidence=claim.evidence,
            conditions=claim.conditions,
            details=given.details(found.details),
        )


def _ranges(loop: ClosedLoop) -> dict[str, Sequence[float]]:
    return dict(zip(loop.uncertain, zip(loop.lower, loop.upper, strict=True), strict=True))


def _outlines(found: SafeSet, hidden: Sequence[str]) -> list[dict[str, Any]]:
    """A bounded polytope's shadows on the first few planes of two variables."""
    if found.A is None or found.status not in ("ok", "refuted", "undecided"):
        return []
    if (shape := found.halfspaces).status != "ok":
        return []
    shown = [i for i, name in enumerate(found.variables) if name not in hidden]
    names = [found.variables[i] for i in shown]
    return outlines(names, lambda i, j: shape.outline(shown[i], shown[j]))
