"""Whether a control configuration can recover the plant from a given situation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.sets.admissible.equations import SteppedLoop
from ftcopt.sets.admissible.longrun import MARGINAL
from ftcopt.sets.findings import Findings
from ftcopt.simulation import Context
from ftcopt.simulation.protocol.prediction import Predictor, SituationSymbols
from ftcopt.simulation.protocol.recovery import Prospect, RecoveryTest, Situation, TestsRecovery
from ftcopt.solvers.graphs.building import column

# A share of the scale within which a value counts as the one that a region was designed for.
SAME = 1e-6
# A check by simulation lasts this many of the plant's longest time constants.
SETTLING = 20
# In scales, how far a state at rest may still move in the last fifth of such a simulation.
RESTING = 1e-3


def _entries(vector: Any) -> list[Any]:
    return vector.elements() if isinstance(vector, ca.SX) else list(vector)


class Fallback:
    """One configuration, judged by its region, its controller's own test or a simulation.

    ``others`` are the controllers that stay on beside it; ``running`` holds their laws' states.
    """

    def __init__(
        self, context: Context, name: str, region: str | None, others: Sequence[str] = ()
    ) -> None:
        self.context, self.plant, self.name, self.region_name = context, context.plant, name, region
        self.controller, self.others = context.controllers[name], list(others)
        self.inputs = self.controller.driven(self.plant)
        self.region = None if region is None else context.safe_set(region, usable=False)
        if self.region is not None and self.region.status != "ok":
            self.region = None
        self.adapts = region is None and isinstance(self.controller, TestsRecovery)
        """Whether its own test says what it can do with some of its actuators failed."""
        self.running: Mapping[str, float] = {}
        self.slow = list(self.plant.ode.rates)
        """The inputs with a rate limit. A region takes each to be at its command already."""

    def __call__(self, situation: Situation) -> Prospect:
        situation, running = self.unpacked(situation, self.running)
        if self.adapts:
            return self._own_test(situation)
        if self.region is None and (self.region_name or self.closed_loop is None):
            return Prospect(False, "it has no region", "none")
        start = self.start(situation, running)
        if self.region is None:
            return self._simulated(situation, start)
        margin = self.margin(situation, start)
        changed = self.off_design(situation) if margin > 0 else []
        # Without a law there is nothing to simulate, and a doubt is left instead.
        changed += [f"position of {name}" for name in self.slow if self.closed_loop is not None]
        if not (margin > 0 and changed):
            reason = f"the state is {'in' if margin > 0 else 'out'}side the set {self.region_name}"
            return Prospect(margin > 0, reason, self.region.evidence, margin)
        cause = f"the set {self.region_name} was not designed for the present {', '.join(changed)}"
        if self.closed_loop is None:
            return Prospect(False, f"{cause}, and there is no law to simulate", "none")
        ends = self._ending(situation, start, self.plant.scales.slowest)
        points = () if ends is None else (dict(zip(start, row, strict=True)) for row in ends)
        if ends is not None and all(self.margin(situation, point) > 0 for point in points):
            return Prospect(True, f"{cause}, but a simulation stays safe", "simulated", margin)
        return Prospect(False, f"{cause}, and a simulation does not stay safe in it", "simulated")

    def unpacked(
        self, situation: Situation, running: Mapping[str, Any]
    ) -> tuple[Situation, dict[str, Any]]:
        """After the plant's states, a forecast may carry those of laws and then the actuators'."""
        count = len(self.plant.states)
        more = _entries(situation.x)[count:]
        positions = zip((f"{u}.sent" for u in self.slow[::-1]), more[::-1], strict=False)
        return replace(situation, x=situation.x[:count]), {**running, **dict(positions)}

    def keeps_limits(self, situation: Situation) -> bool:
        """Whether a simulation shows that it keeps the limits, if not the set point."""
        situation, running = self.unpacked(situation, self.running)
        if self.adapts:
            test = getattr(self._own_test, "keeps_limits", None)
            return test is not None and bool(test(situation))
        if self.closed_loop is None or self.time_constant is None:
            return False
        start = self.start(situation, running)
        return self._ending(situation, start, self.time_constant) is not None

    @property
    def quick(self) -> bool:
        """Whether its test is only a look at a region, unless something is off its design."""
        return not (self.adapts or self.slow or self.region_name is None)

    @property
    def doubts(self) -> list[str]:
        """Why passing its test would still be no guarantee."""
        if self.region is None:
            return []
        said, shown = [], Findings.read(self.region.details)
        if shown.contradiction:
            said.append(f"in a spot check of {self.region_name}, {shown.contradiction}")
        if (share := shown.share_of_ranges) is not None:
            said.append(f"{self.region_name} holds for only {share:.0%} of the declared ranges")
        if self.slow and self.closed_loop is None:
            said.append(f"{self.region_name} leaves out the travel of {', '.join(self.slow)}")
        if self.controller.stand_in:
            said.append(f"{self.region_name} is that of a law which only approximates {self.name}")
        return said

    @property
    def assumes(self) -> list[str]:
        """What its test takes as given, beyond the conditions of its region."""
        if self.region is None:
            return [f"the recovery test of {self.name} is right"]
        designed, controllers = list(self.region.controllers), self.context.controllers
        if set(designed) != {self.name, *self.others}:
            return [f"{self.region_name}, a set for other controllers, holds for {self.name}"]
        # The one that is switched on last takes a shared input; in a set, the one listed first.
        ahead = designed[: designed.index(self.name)]
        shared = (n for n in ahead if set(controllers[n].driven(self.plant)) & set(self.inputs))
        return [f"{name} keeps the inputs that it shares with {self.name}" for name in shared]

    def off_design(self, situation: Situation) -> list[str]:
        """What differs from all that the region assumes."""
        return [name for name, kept in self._as_designed(situation) if not kept]

    def needs_simulation(self, situation: Situation) -> ca.SX:
        """Whether it is not enough to be in the region, for a situation of symbols."""
        travels = bool(self.slow) and self.closed_loop is not None
        kept = column(not travels, *(kept for _, kept in self._as_designed(situation)))
        return 1 - ca.mmin(kept)

    def _as_designed(self, now: Situation) -> Iterator[tuple[str, Any]]:
        if self.region is None:
            return
        plant, point, controllers = self.plant, self.plant.operating_point, self.context.controllers
        driven = {u for name in (self.name, *self.others) for u in controllers[name].driven(plant)}
        for i, name in enumerate(plant.inputs):
            away = ca.fabs(now.u[i] - point.u[i])
            if name in driven:
                away = ca.fabs(now.bias[i]) + ca.fabs(now.gain[i] - 1) * plant.scales.u[i]
            yield name, away <= SAME * plant.scales.u[i]
        names, values = (*plant.faults, *plant.disturbances), (*_entries(now.f), *_entries(now.w))
        for name, value in (*zip(names, values, strict=True), *now.parameters.items()):
            low, high = self.region.ranges.get(name, [plant.parameters.get(name, 0.0)] * 2)
            slack = SAME * plant.scales.named[name]
            yield name, (value >= low - slack) * (value <= high + slack)
        yield "set point", ca.norm_inf((now.x_set - point.x) / plant.scales.x) <= SAME

    @cached_property
    def _own_test(self) -> RecoveryTest:
        context = self.context.of("controllers", self.name)
        return self.controller.recovery_test(context)  # type: ignore[attr-defined]

    @cached_property
    def closed_loop(self) -> Predictor | None:
        """The plant under its law and the others', acting continuously, if all are explicit."""
        known = SituationSymbols(self.plant)
        contexts = (self.context.of("controllers", name) for name in (self.name, *self.others))
        try:
            return Predictor(known, [known.command(context) for context in contexts], slewing=True)
        except DesignError:
            return None

    def start(self, situation: Situation, running: Mapping[str, Any]) -> dict[str, Any]:
        """The states of the plant and of the laws, at the moment of taking over."""
        if (loop := self.closed_loop) is None:
            return dict(zip(self.plant.states, _entries(situation.x), strict=True))
        names = (*self.plant.states, *loop.law_states)
        return dict(zip(names, _entries(loop.start(situation, running)), strict=True))

    @cached_property
    def _inside(self) -> ca.Function:
        assert self.region is not None
        plant, region = self.plant, self.region
        state = ca.SX.sym("state", len(region.variables))
        x_set = ca.SX.sym("x_set", len(plant.states))
        shift = dict(zip(plant.states, (x_set - plant.operating_point.x).elements(), strict=True))
        values = {n: state[i] - shift.get(n, 0) for i, n in enumerate(region.variables)}
        margin, box = (
            region.margin(plant, column(*values.values())),
            Findings.read(region.details).box,
        )
        boxed = column(
            1, *((values[n] >= low) * (values[n] <= high) for n, (low, high) in box.items())
        )
        margin = ca.if_else((margin > 0) * (1 - ca.mmin(boxed)), -np.inf, margin)
        return ca.Function("margin", [state, x_set], [margin])

    def margin(self, situation: Situation, state: Mapping[str, Any]) -> Any:
        """A region moves with the set point; whether it then still holds is left to simulation."""
        assert self.region is not None
        values = ca.vcat([state.get(name, np.nan) for name in self.region.variables])
        margin = self._inside(values, situation.x_set)
        return margin if isinstance(margin, ca.SX) else float(margin)

    def spans(self, slowest: float) -> tuple[float, float]:
        """The two parts of a simulation. In the short one the limits are looked at more closely."""
        waiting = max((item.length for item in self.plant.ode.dead_times), default=0.0)
        return 2 * (self.plant.scales.time + waiting), SETTLING * slowest

    def _ending(self, now: Situation, start: Mapping[str, float], slowest: float) -> Array | None:
        """The last fifth of a simulation under its law; None if a limit is crossed on the way."""
        assert self.closed_loop is not None
        x = np.array(list(start.values()))
        for span in self.spans(slowest):
            path = self.closed_loop.path(replace(now, x=x), span)
            if not path.safe[-1]:
                return None
            x = path.states[-1]
        return path.states[-len(path.states) // 5 :]

    @cached_property
    def time_constant(self) -> float | None:
        """The longest of its linearised loop; None if that is not shown to be stable.

        This has the holds of laws and analysers, which a simulation leaves out.
        """
        try:
            loop = self.context.closed_loop([self.name, *self.others])
            stepped = SteppedLoop(loop, actuators=False)
            step = stepped.cycle or self.plant.sample_time
            moduli = np.abs(np.linalg.eigvals(stepped.corner(np.empty(0), step).A))
        except DesignError:
            return None
        if moduli.max() > 1 + MARGINAL:
            return None
        fading = moduli[moduli < 1 - MARGINAL].max(initial=1e-300)
        return max(float(-step / np.log(fading)), self.plant.scales.slowest)

    def _simulated(self, now: Situation, start: Mapping[str, float]) -> Prospect:
        """Without a region, the plant must keep its limits and come to rest near its set point."""
        if self.time_constant is None:
            return Prospect(False, "its linearised loop is not shown to be stable", "linear")
        if (ends := self._ending(now, start, self.time_constant)) is None:
            return Prospect(False, "a simulation does not keep the limits", "simulated")
        own = slice(len(self.plant.ode.declared))
        errors = (ends[:, own] - now.x_set[own]) / self.plant.scales.x[own]
        if np.ptp(errors, axis=0).max() > RESTING or np.abs(errors).max() > 1:
            return Prospect(False, "a simulation does not settle near the set point", "simulated")
        return Prospect(True, "a simulation keeps the limits and settles", "simulated")
