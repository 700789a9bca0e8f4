"""Whether a control configuration can recover the plant from a given situation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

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

# A share of the scale within which a value counts as the one that a region was designed for.
SAME = 1e-6
# A check by simulation lasts this many of the plant's longest time constants.
SETTLING = 20
# In scales, how far a state at rest may still move in the last fifth of such a simulation.
RESTING = 1e-3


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
        situation, running = self._unpacked(situation)
        if self.adapts:
            return self._own_test(situation)
        if self.region is None and (self.region_name or self._closed_loop is None):
            return Prospect(False, "it has no region", "none")
        start = self._start(situation, running)
        if self.region is None:
            return self._simulated(situation, start)
        margin = self._margin(situation, start)
        changed = self.off_design(situation) if margin > 0 else []
        # Without a law there is nothing to simulate, and a doubt is left instead.
        changed += [f"position of {name}" for name in self.slow if self._closed_loop is not None]
        if not (margin > 0 and changed):
            reason = f"the state is {'in' if margin > 0 else 'out'}side the set {self.region_name}"
            return Prospect(margin > 0, reason, self.region.evidence, margin)
        cause = f"the set {self.region_name} was not designed for the present {', '.join(changed)}"
        if self._closed_loop is None:
            return Prospect(False, f"{cause}, and there is no law to simulate", "none")
        ends = self._ending(situation, start, self.plant.scales.slowest)
        points = () if ends is None else (dict(zip(start, row, strict=True)) for row in ends)
        if ends is not None and all(self._margin(situation, point) > 0 for point in points):
            return Prospect(True, f"{cause}, but a simulation stays safe", "simulated", margin)
        return Prospect(False, f"{cause}, and a simulation does not stay safe in it", "simulated")

    def _unpacked(self, situation: Situation) -> tuple[Situation, dict[str, float]]:
        """After the plant's states, a forecast may carry those of laws and then the actuators'."""
        x, more = np.split(situation.x, [len(self.plant.states)])
        positions = zip((f"{u}.sent" for u in self.slow[::-1]), more[::-1], strict=False)
        return replace(situation, x=x), {**self.running, **dict(positions)}

    def keeps_limits(self, situation: Situation) -> bool:
        """Whether a simulation shows that it keeps the limits, if not the set point."""
        situation, running = self._unpacked(situation)
        if self.adapts:
            test = getattr(self._own_test, "keeps_limits", None)
            return test is not None and bool(test(situation))
        if self._closed_loop is None or self._time_constant is None:
            return False
        start = self._start(situation, running)
        return self._ending(situation, start, self._time_constant) is not None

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
        if self.slow and self._closed_loop is None:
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
        if self.region is None:
            return []
        plant, point, controllers = self.plant, self.plant.operating_point, self.context.controllers
        driven = {u for name in (self.name, *self.others) for u in controllers[name].driven(plant)}
        changed = []
        for i, name in enumerate(plant.inputs):
            away = situation.u[i] - point.u[i]
            if name in driven:
                away = abs(situation.bias[i]) + abs(situation.gain[i] - 1) * plant.scales.u[i]
            if not abs(away) <= SAME * plant.scales.u[i]:
                changed.append(name)
        terms = zip((*plant.faults, *plant.disturbances), (*situation.f, *situation.w), strict=True)
        for name, value in (*terms, *situation.parameters.items()):
            low, high = self.region.ranges.get(name, [plant.parameters.get(name, 0.0)] * 2)
            slack = SAME * plant.scales.named[name]
            if not low - slack <= value <= high + slack:
                changed.append(name)
        if (np.abs(situation.x_set - point.x) > SAME * plant.scales.x).any():
            changed.append("set point")
        return changed

    @cached_property
    def _own_test(self) -> RecoveryTest:
        context = self.context.of("controllers", self.name)
        return self.controller.recovery_test(context)  # type: ignore[attr-defined]

    @cached_property
    def _closed_loop(self) -> Predictor | None:
        """The plant under its law and the others', acting continuously, if all are explicit."""
        known = SituationSymbols(self.plant)
        contexts = (self.context.of("controllers", name) for name in (self.name, *self.others))
        try:
            return Predictor(known, [known.command(context) for context in contexts], slewing=True)
        except DesignError:
            return None

    def _start(self, situation: Situation, running: Mapping[str, float]) -> dict[str, float]:
        """The states of the plant and of the laws, at the moment of taking over."""
        if (loop := self._closed_loop) is None:
            return dict(zip(self.plant.states, situation.x, strict=True))
        names = (*self.plant.states, *loop.law_states)
        return dict(zip(names, loop.start(situation, running), strict=True))

    @cached_property
    def _inside(self) -> ca.Function:
        assert self.region is not None
        values = ca.SX.sym("values", len(self.region.variables))
        return ca.Function("margin", [values], [self.region.margin(self.plant, values)])

    def _margin(self, situation: Situation, state: Mapping[str, float]) -> float:
        """A region moves with the set point; whether it then still holds is left to simulation."""
        assert self.region is not None
        plant = self.plant
        shift = dict(zip(plant.states, situation.x_set - plant.operating_point.x, strict=True))
        values = {n: state.get(n, np.nan) - shift.get(n, 0.0) for n in self.region.variables}
        margin = float(self._inside(list(values.values())))
        box = Findings.read(self.region.details).box
        if margin > 0 and not all(low <= values[n] <= high for n, (low, high) in box.items()):
            return -np.inf
        return margin

    def _ending(self, now: Situation, start: Mapping[str, float], slowest: float) -> Array | None:
        """The last fifth of a simulation under its law; None if a limit is crossed on the way."""
        assert self._closed_loop is not None
        x, scales = np.array(list(start.values())), self.plant.scales
        # The first, short span has the limits looked at more closely.
        waiting = max((item.length for item in self.plant.ode.dead_times), default=0.0)
        for span in (2 * (scales.time + waiting), SETTLING * slowest):
            path = self._closed_loop.path(replace(now, x=x), span)
            if not path.safe[-1]:
                return None
            x = path.states[-1]
        return path.states[-len(path.states) // 5 :]

    @cached_property
    def _time_constant(self) -> float | None:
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
        if self._time_constant is None:
            return Prospect(False, "its linearised loop is not shown to be stable", "linear")
        if (ends := self._ending(now, start, self._time_constant)) is None:
            return Prospect(False, "a simulation does not keep the limits", "simulated")
        own = slice(len(self.plant.ode.declared))
        errors = (ends[:, own] - now.x_set[own]) / self.plant.scales.x[own]
        if np.ptp(errors, axis=0).max() > RESTING or np.abs(errors).max() > 1:
            return Prospect(False, "a simulation does not settle near the set point", "simulated")
        return Prospect(True, "a simulation keeps the limits and settles", "simulated")
