"""How the fallbacks stand in the present situation, by accurate predictions in Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial, reduce

import numpy as np

from ftcopt.errors import DesignError
from ftcopt.simulation import Context, Estimates, Loop, Run
from ftcopt.simulation.protocol.prediction import Path, Predictor, SituationSymbols
from ftcopt.simulation.protocol.recovery import Prospect, Situation
from ftcopt.solvers.graphs.building import column
from ftcopt.supervisor.switching.appraisal import Appraisal
from ftcopt.supervisor.switching.decision import Decision
from ftcopt.supervisor.switching.design import Policy
from ftcopt.supervisor.switching.equations import admissible_delays, common, switching_rule
from ftcopt.supervisor.switching.fallbacks import SETTLING, Fallback
from ftcopt.supervisor.switching.memory import Memory
from ftcopt.supervisor.switching.situation import in_numbers, with_failures, with_idle

# Delays are examined up to this many of the plant's longest time constants, or twice the delay.
LOOK_AHEAD = 5


class Judge:
    """It writes the states as the supervisor sees them, and each region's margin."""

    def __init__(
        self, context: Context, loop: Loop, fallbacks: Mapping[str, Fallback], policy: Policy
    ) -> None:
        self.context, self.loop, self.fallbacks, self.policy = context, loop, fallbacks, policy
        self.plant = plant = context.plant
        self.estimates = known = Estimates(context, loop, policy.observers)
        self._parameters = list(known.parameters)
        setpoints = ([f"{n}.setpoint" for n in names] for names in (plant.states, plant.inputs))
        groups = [known.x, known.f, known.w, *(loop.read(*names) for names in setpoints)]
        self._known = [loop.probe(group) for group in (*groups, column(*known.parameters.values()))]
        self._actuators = [loop.probe(side) for side in known.actuators]
        states = dict(zip(plant.states, known.x.elements(), strict=True))
        for name, value in states.items():
            shown = name not in plant.ode.auxiliary
            loop.write(f"{context.name}.{name}", value, plant.units[name], record=shown)
        self._law_states = {f"{name}.sent" for name in plant.ode.rates}
        for name, fallback in fallbacks.items():
            # A continuous law goes on from where it stopped, whereas a sampled one starts afresh.
            kept = [*policy.others, *[name] * fallback.controller.continuous]
            region, signal = fallback.region, f"{fallback.region_name}.margin"
            if region is not None:
                foreign = [name for name in region.variables if name not in states]
                self._law_states |= {n for n in foreign if n.partition(".")[0] in kept}
                values = (states[n] if n in states else loop.read(n) for n in region.variables)
                if not loop.has(signal):
                    loop.write(signal, region.margin(plant, column(*values)))
        self.memory, self._beside = Memory(policy.first), cache(self._under)

    def _under(self, *controllers: str) -> Predictor:
        """The plant under those of these laws that are explicit. Most runs never need it."""
        known, commands = SituationSymbols(self.plant), []
        for name in controllers:
            with suppress(DesignError):
                commands.append(known.command(self.context.of("controllers", name)))
        return Predictor(known, commands, slewing=True)

    def _coast(self, run: Run, now: Situation, span: float) -> tuple[Predictor, Path]:
        """The path while only the other controllers act; they hold if they cannot be followed."""
        others = [name for name in self.policy.others if not self._failed("controller", name)]
        predictor = self._beside(*others)
        running = {name: run[name] for name in predictor.law_states if self.loop.has(name)}
        path = predictor.path(replace(now, x=predictor.start(now, running)), span)
        if others and not np.isfinite(path.states[min(path.safe.sum(), len(path.safe) - 1)]).all():
            predictor = self._beside()
            path = predictor.path(replace(now, x=predictor.start(now, running)), span)
        return predictor, path

    def _failed(self, place: str, name: str) -> bool:
        memory = self.memory
        return memory.announced[place, name] > 0 or (place, name) in memory.isolated

    def _suspected(self, name: str) -> list[str]:
        """A configuration's inputs that are on a list of candidates headed by an actuator."""
        lists = [s for s in self.memory.suspects.values() if s and s[0] in self.plant.inputs]
        return [u for u in self.fallbacks[name].inputs if any(u in each for each in lists)]

    def _is_down(self, name: str, adapts: bool = False) -> bool:
        """Whether a controller has failed, or one of its actuators; all, if it ``adapts``."""
        inputs = self.context.controllers[name].driven(self.plant)
        broken = [self._failed("actuator", u) for u in inputs]
        return self._failed("controller", name) or (all(broken) if adapts else any(broken))

    def _without(self, run: Run, now: Situation, name: str | None) -> Situation:
        """The situation once a configuration is switched off, and its inputs are idle."""
        inputs, own = self.plant.inputs, self.fallbacks[name].inputs if name else []
        idle = np.array([run[f"{u}.idle"] for u in inputs])
        return in_numbers(with_idle(self.plant, now, [float(u in own) for u in inputs], idle))

    def _situation(self, run: Run) -> Situation:
        plant = self.plant
        x, f, w, x_set, u_set, values = map(run.get, self._known)
        gain, bias = map(run.get, self._actuators)
        for (place, name), observer in self.memory.isolated.items():
            if place == "actuator" and not self.memory.announced[place, name]:
                i = plant.inputs.index(name)
                for side, key in ((gain, "gain"), (bias, "bias")):
                    if self.loop.has(f"{observer}.{name}.{key}"):
                        side[i] = run[f"{observer}.{name}.{key}"]
        parameters = dict(zip(self._parameters, values, strict=True))
        commands = np.array([run[f"{name}.command"] for name in plant.inputs])
        asked = Situation(x, commands, gain, bias, f, w, x_set, u_set, parameters)
        for fallback in self.fallbacks.values():
            fallback.running = {name: run[name] for name in self._law_states}
        failed = np.array([self._failed("actuator", name) for name in plant.inputs], float)
        told = np.array([self.memory.announced["actuator", name] > 0 for name in plant.inputs])
        return in_numbers(with_failures(plant, asked, failed, failed * ~told))

    def _test(self, run: Run, fallback: Fallback, situation: Situation) -> Prospect:
        if not np.isfinite(situation.x).all():
            return Prospect(False, "the state is not finite by then", "none")
        answer = fallback(situation)
        for record in answer.records:
            run.record(record)
        return answer

    def _delay_paths(self, run: Run, now: Situation) -> list[Path]:
        """The paths that the plant may take during the delay."""
        return [self._coast(run, now, self.policy.delay)[1]]

    def _appraise(
        self,
        run: Run,
        name: str,
        ranged: Mapping[str, Situation],
        paths: Mapping[str, Sequence[Path]] | None = None,
    ) -> Appraisal:
        """A fallback in each case: at the end of that case's ``paths``, else as it is."""
        test = partial(self._test, run, self.fallbacks[name])
        row = 0 if self.policy.settings.ignore_delay else -1
        return Appraisal.of(
            (words, test(case) if paths is None else switching_rule(test, case, paths[words], row))
            for words, case in ranged.items()
        )

    def _last_resort(
        self,
        run: Run,
        names: Sequence[str],
        ranged: Mapping[str, Situation],
        wait: Path | None = None,
    ) -> str | None:
        """A fallback that keeps the limits after the ``wait``, where idle inputs would not."""
        self.memory.resort = None
        if self.policy.shutdown or not names or not (wait is None or wait.safe[-1]):
            return None
        now, span = ranged[""], SETTLING * self.plant.scales.slowest
        if not np.isfinite(now.x).all():
            return None
        if all(self._coast(run, case, span)[1].safe[-1] for case in ranged.values()):
            return None
        then = now if wait is None else replace(now, x=wait.states[-1])
        unsuspected = sorted(names, key=lambda name: bool(self._suspected(name)))
        able = (name for name in unsuspected if self.fallbacks[name].keeps_limits(then))
        self.memory.resort = next(able, None)
        return self.memory.resort

    def _add_delays(
        self,
        run: Run,
        decision: Decision,
        ranged: Mapping[str, Situation],
        judged: Mapping[str, Appraisal],
    ) -> None:
        longest = max(LOOK_AHEAD * self.plant.scales.slowest, 2 * self.policy.delay)
        spent, coasts = decision.detection_time, {}
        for words, case in ranged.items():
            predictor, path = self._coast(run, case, longest)
            if path.safe[0] and not path.safe[-1]:
                predictor, path = self._coast(run, case, float(path.times[path.safe.argmin()]))
            coasts[words] = predictor, path
        decision.delays_examined = [spent, spent + float(coasts[""][1].times[-1])]
        for name, appraisal in judged.items():
            fallback, found = self.fallbacks[name], []
            for words, case in ranged.items():
                quick = fallback.quick and not fallback.off_design(case)
                if quick or words in ("", appraisal.case):
                    found.append(admissible_delays(fallback, case, *coasts[words], quick))
            decision.delays[name] = [[spent + a, spent + b] for a, b in reduce(common, found)]
