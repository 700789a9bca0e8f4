"""One sample of the ``bounds`` observer as a function: it predicts its box, and cuts it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.bounds.design import Enclosing
from ftcopt.diagnosis.bounds.trail import NEVER, Trail, ordered
from ftcopt.solvers.graphs.building import Layout
from ftcopt.solvers.graphs.control import defined, repeat, some, when

# An alarm ends this many time constants after its last finding, if the later half had none.
CALM = 5
# An actuator with no limit is taken to be within this many scales of its rest when a log begins.
UNKNOWN = 100
# After a failure, the box is widened from a thousandth of the scales to a thousand, in such steps.
WIDTHS = 13


class Tracking:
    """The function maps (store, given) to (store, result), each with the layout of that name.

    ``failure`` is as for :class:`Trail`. ``alarm`` is 1 at a sample that raises it, with the
    ``misfits`` of a healthy plant, and -1 at one that ends it.
    """

    def __init__(self, model: Enclosing, logged: bool, detects: bool) -> None:
        self.model, self._logged, self._detects = model, logged, detects
        self._trail = trail = Trail(model, logged)
        p, m = len(model.plant.outputs), len(model.plant.inputs)
        record, size = trail.commands.first(None).shape, trail.layout.size
        self.store = Layout(record=record, trail=size, healthy=size, before=1, alarmed=1)
        self.given = Layout(time=1, readings=p, low=m, high=m)
        solved = 2 * len(model.system.solved)
        self.result = Layout(box=len(model.first), solved=solved, failure=p + 1, alarm=1, misfits=p)

    def first_store(self) -> Any:
        """Before the first sample."""
        model, plant, system, box = (
            self.model,
            self.model.plant,
            self.model.system,
            self.model.first,
        )
        # A log does not tell what was sent before it began, nor where that took the actuators.
        if self._logged and system.slews.size:
            own = slice(len(system.states), None)
            anywhere = np.outer([-UNKNOWN, UNKNOWN], system.scale[own])
            resting = system.extended(plant.operating_point.x)[own]
            limits = np.array(plant.input_limits(plant.operating_point.x))
            low, high = limits[:, plant.index("inputs", system.origins[own])]
            positions = np.clip(resting + anywhere, low, high)
            box = model.box_of(model.assumptions.first_box(plant), positions)
        record = self._trail.commands.first(None if self._logged else plant.operating_point.u)
        trail = self._trail.restarted(NEVER, ca.DM(box))
        return self.store.join(
            record=record, trail=trail, healthy=trail, before=NEVER, alarmed=NEVER
        )

    def first_result(self) -> Array:
        """The box of the start."""
        first = np.zeros(self.result.size)
        first[self.result.at["box"]] = self.model.first
        first[self.result.at["solved"]] = ca.DM(self._solved(self.model.first)).full().ravel()
        return first

    def _solved(self, box: Any) -> Any:
        model = self.model
        unknowns = model.unknowns().ravel(order="F")
        return model.field.solved(box, unknowns) if model.system.solved else ca.DM(0, 1)

    def function(self) -> ca.Function:
        """The sample."""
        return defined("bounds", self._sample, self.store.size, self.given.size)

    def _sample(self, store: ca.MX, given: ca.MX) -> list[ca.MX]:
        s, now, trail = self.store.split(store), self.given.split(given), self._trail
        added = trail.commands.added(s.record, s.before, ordered(self.model, now.low, now.high))
        s.record, s.before = ca.if_else(s.before > NEVER, added, s.record), now.time
        s.trail, failure = trail.advance(s.trail, s.record, 0, now.time, now.readings)
        seen = {"time": now.time, "readings": now.readings}
        s.trail = when(some(failure), self._restarted, {"trail": s.trail}, **seen).trail
        box, alarm, misfits = trail.layout.split(s.trail).box, 0, 0 * failure[:-1, 0]
        if self._detects:
            alarm, misfits = self._detect(s, box, seen)
        found = {
            "solved": self._solved(box),
            "failure": failure,
            "alarm": alarm,
            "misfits": misfits,
        }
        return [self.store.join(**vars(s)), self.result.join(box=box, **found)]

    def _restarted(self, s: Any) -> dict[str, Any]:
        """A small box near the last that fits the readings, so that there is still an estimate."""
        model, (high, low) = self.model, ca.vertsplit_n(self._trail.layout.split(s.trail).box, 2)

        def widen(s: Any) -> dict[str, Any]:
            wider = s.box + 10 ** (s.tries / 2 - 3) * model.flow.scale
            found, misfits = model.corrected(wider, s.readings, ca.DM(model.unknowns()))
            fits = 1 - some(misfits)
            return {"done": fits, "box": ca.if_else(fits, found, s.box), "tries": s.tries + 1}

        centre = ca.vertcat(high - low, low - high) / 2
        box = repeat(WIDTHS, widen, {"box": centre, "tries": 0}, readings=s.readings).box
        return {"trail": self._trail.restarted(s.time, box)}

    def _detect(self, s: Any, box: ca.MX, seen: dict[str, ca.MX]) -> tuple[ca.MX, ca.MX]:
        """The same bounds without faults hold a healthy plant, so an empty box proves a fault."""

        def follow(s: Any) -> dict[str, Any]:
            trail, failure = self._trail.advance(s.trail, s.record, 1, s.time, s.readings)
            return {"trail": trail, "failure": failure}

        calm, age = CALM * self.model.plant.scales.slowest, seen["time"] - s.alarmed
        # So soon after a finding, another would change nothing.
        state = {"trail": s.healthy, "failure": np.zeros(seen["readings"].numel() + 1)}
        after = when(age >= calm / 2, follow, state, record=s.record, **seen)
        afresh = ca.logic_or(age < calm / 2, some(after.failure))
        s.healthy = ca.if_else(afresh, self._trail.restarted(seen["time"], box), after.trail)
        found, on = some(after.failure[:-1, 0]), s.alarmed > NEVER
        over = on * (1 - found) * (age > calm)
        s.alarmed = ca.if_else(found, seen["time"], ca.if_else(over, NEVER, s.alarmed))
        return found * (1 - on) - over, after.failure[:-1, 0]
