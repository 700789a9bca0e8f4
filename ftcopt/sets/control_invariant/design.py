"""Finds the set of a plant for its remaining actuators, and explains it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ftcopt.errors import ConvergenceError, DesignError, InputError, listed
from ftcopt.sets.admissible.recursion import AdmissibleSet
from ftcopt.sets.candidate import search_box, state_box
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.control_invariant.equations import Unbounded
from ftcopt.sets.control_invariant.exhibits import after_losses, summary
from ftcopt.sets.control_invariant.maximal import empty_set, largest_set
from ftcopt.sets.control_invariant.model import FreePlant, region_of
from ftcopt.sets.control_invariant.settings import ControlInvariantSettings
from ftcopt.sets.safe_set import SafeSet, Status

# The default step is this share of the plant's typical time, or of the time in which it runs away.
STEP_SHARE = 0.1
# How often the default step is doubled, if the set is too large to compute.
DOUBLINGS = 2
MAX_LOSSES = 32


def design(settings: ControlInvariantSettings, loop: ClosedLoop) -> SafeSet:
    plant = loop.plant
    remaining = list(plant.inputs if settings.inputs is None else settings.inputs)
    plant.index("inputs", remaining, "inputs")
    plant.index("inputs", list(settings.stuck), "stuck")
    if not settings.losses and (both := [name for name in settings.stuck if name in remaining]):
        raise InputError("is not lost; leave it out of inputs", f"stuck.{both[0]}")
    counts = range(1, min(settings.losses, len(remaining)) + 1)
    every = itertools.chain(*(itertools.combinations(remaining, count) for count in counts))
    if len(losses := list(itertools.islice(every, MAX_LOSSES + 1))) > MAX_LOSSES:
        raise InputError(f"gives more than {MAX_LOSSES} sets of actuators; lower it", "losses")

    problem = _Problem(settings, loop)
    found = problem.first(remaining)
    exhibits = [summary(found, plant)]
    if losses:
        others = {lost: problem.without(remaining, lost) for lost in losses}
        exhibits += after_losses(found, others, plant)
    return replace(found, exhibits=exhibits)


class _Problem:
    """The time step and the region are settled by the first set, and shared by the others."""

    def __init__(self, settings: ControlInvariantSettings, loop: ClosedLoop) -> None:
        self.settings, self.loop, self.step = settings, loop, settings.time_step or 0.0
        self.given = self.box = state_box(loop, settings.region, "region")

    def first(self, remaining: Sequence[str]) -> SafeSet:
        """The set for these inputs."""
        plant, model = self.loop.plant, FreePlant(self.loop, remaining, self.settings.stuck)
        if not self.step:
            span = STEP_SHARE / max(1 / plant.scales.time, model.growth())
            self.step = max(1, int(span / plant.sample_time)) * plant.sample_time
            for _ in range(DOUBLINGS):
                try:
                    return self._bounded(model)
                except ConvergenceError:
                    self.step *= 2
        return self._bounded(model)

    def without(self, remaining: Sequence[str], lost: Sequence[str]) -> SafeSet | str:
        """The set after a further loss, or why there is none."""
        left = [name for name in remaining if name not in lost]
        try:
            return self._solved(FreePlant(self.loop, left, self.settings.stuck))
        except DesignError as error:
            return error.message

    def _bounded(self, model: FreePlant) -> SafeSet:
        try:
            if (found := self._solved(model)).status != "unbounded":
                return found
        except Unbounded:
            pass
        self.box = search_box(self.loop, self.settings.region)
        return self._solved(model)

    def _largest(self, model: FreePlant) -> AdmissibleSet:
        settings, problem = self.settings, model.sampled(self.step, region_of(self.loop, *self.box))
        if problem is None:
            return empty_set(model.size, "no state and input keep the limits over the whole ranges")
        return largest_set(*problem, settings.tolerance, settings.max_steps, settings.max_faces)

    def _solved(self, model: FreePlant) -> SafeSet:
        loop, result = self.loop, self._largest(model)
        shape, notes = result.halfspaces, [result.reason]
        details: dict[str, Any] = {"inputs": model.remaining, "time_step": self.step}
        geometry: dict[str, Any] = {"volume": 0.0}
        if result.is_empty:
            notes.append("in the linear model, no controller with these actuators is safe")
        else:
            A, volume = shape.A / loop.scale, shape.volume()
            volume = volume and volume * float(np.prod(loop.scale))
            geometry = {"A": A, "b": shape.b + A @ loop.centre, "volume": volume}
            margin = shape.margin(np.zeros(model.size))
            details |= {"steps": result.steps, "faces": len(shape.b)}
            details["operating_point_margin"] = margin
            if margin < 0:
                notes.append(f"the operating point is outside it (margin {margin:.3g})")
        if added := self._added():
            notes.append(f"as the limits leave it unbounded, it also keeps {added} (see region)")
        return SafeSet(
            kind="control-invariant",
            status=cast(Status, result.status),
            evidence="linear",
            variables=loop.variables,
            scale=loop.scale,
            reason="; ".join(notes),
            assumptions=self._assumptions(model),
            details=details,
            records=result.records,
            **geometry,
        )

    def _added(self) -> str:
        """The sides of the region that neither a limit nor the user gave."""
        return listed(
            f"{name} {sign} {end:.4g}"
            for sign, ends, given in zip("≥≤", self.box, self.given, strict=True)
            for name, end, own in zip(self.loop.variables, ends, given, strict=True)
            if np.isinf(own) and np.isfinite(end)
        )

    def _assumptions(self, model: FreePlant) -> list[str]:
        loop, step = self.loop, f"{self.step:.4g} {self.loop.plant.time_unit}".strip()
        said = [
            "the plant and its limits are linear, with the slopes of the healthy operating point",
            f"the limits are imposed every {step}, not between these moments",
        ]
        for name, ends in self.settings.region.items():
            said.append(f"{name} must stay within {ends.min:.4g} to {ends.max:.4g}, like a limit")
        if model.remaining:
            said.append(
                f"the best values of {listed(model.remaining)} are chosen every {step} from the "
                "true state; no controller of this study is known to choose them"
            )
        for name, (low, high) in model.delivered.items():
            amount = f"{low:.4g}" if low == high else f"anything from {low:.4g} to {high:.4g}"
            said.append(f"{name} is lost and delivers {amount}")
        if (loop.lower < loop.upper).any():
            said.append(f"whatever has a range may change every {step}, without notice")
        if len(loop.uncertain) > len(loop.plant.faults) + len(loop.plant.disturbances):
            said.append("each step is a mixture of those at the corners of the parameters' ranges")
        return said
