"""The predictions and the fallbacks' tests as one graph, which a transition can call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import casadi as ca

from ftcopt.errors import DesignError
from ftcopt.sets.evidence import has_usual_block
from ftcopt.simulation import Context, Loop
from ftcopt.simulation.protocol.prediction import Predictor, SituationSymbols
from ftcopt.simulation.protocol.recovery import Situation
from ftcopt.solvers.graphs.building import Layout, column, function, like, only_if
from ftcopt.supervisor.switching.appraisal import extremes
from ftcopt.supervisor.switching.design import Policy
from ftcopt.supervisor.switching.fallbacks import RESTING, SETTLING, Fallback
from ftcopt.supervisor.switching.situation import VECTORS

# The error allowed in a step, in scales: over the delay, and in a fallback's long simulation.
FINE, COARSE = 1e-8, 1e-6


class Forecast:
    """Its result has a row for each fallback and a column for each of ``ANSWERS``.

    A fallback passes its test with what is known at ``present``, and even in the ``worst`` case of
    the ranges. It is ``plain`` if its region decided, with no simulation. It ``keeps`` the limits
    if it is a last resort: none passes, idle inputs would cross a limit, and it would not.
    """

    ANSWERS = ("present", "worst", "plain", "keeps")

    def __init__(
        self,
        context: Context,
        fallbacks: Sequence[Fallback],
        policy: Policy,
        parameters: Sequence[str],
        carried: Sequence[str],
    ) -> None:
        """``parameters`` may be off nominal. The laws' states in ``carried`` do not start anew."""
        self.plant, self.fallbacks, self.policy = context.plant, fallbacks, policy
        self._parameters, self._carried = parameters, carried
        plant, known = self.plant, SituationSymbols(self.plant)
        self._working, commands = ca.SX.sym("working", len(policy.others)), []
        for name, working in zip(policy.others, self._working.elements(), strict=True):
            with suppress(DesignError):
                command = known.command(context.of("controllers", name))
                held = known.present[command.inputs]
                commands.append(replace(command, value=ca.if_else(working, command.value, held)))
        self._beside = Predictor(known, commands, slewing=True)
        written = [name for name in policy.others if has_usual_block(context.controllers[name])]
        own = (n for n in self._beside.law_states if n.partition(".")[0] in written)
        self._signals = list(dict.fromkeys([*carried, *own]))
        healthy = Situation.healthy(plant, plant.operating_point.x)
        self._layout = Layout(
            **{name: len(getattr(healthy, name)) for name in VECTORS},
            parameters=len(parameters),
            signals=len(self._signals),
            working=len(policy.others),
            asked=len(fallbacks),
            span=1,
            checked=1,
        )

    def question(
        self, loop: Loop, now: Situation, working: ca.SX, asked: ca.SX, span: float | None
    ) -> ca.SX:
        """About the ``asked`` fallbacks after ``span``; with None, whatever the limits say now."""
        return self._layout.join(
            **{name: column(getattr(now, name)) for name in VECTORS},
            parameters=column(*now.parameters.values()),
            signals=loop.read(*self._signals),
            working=working,
            asked=asked,
            span=column(span or 0.0),
            checked=column(span is not None),
        )

    def _read(self) -> tuple[ca.SX, SimpleNamespace, Situation, dict[str, ca.SX]]:
        """A question as symbols: whole, in parts, its situation, and the laws' present states."""
        whole = ca.SX.sym("question", self._layout.size)
        parts = self._layout.split(whole)
        parameters = dict(zip(self._parameters, parts.parameters.elements(), strict=True))
        now = Situation(**{name: getattr(parts, name) for name in VECTORS}, parameters=parameters)
        return whole, parts, now, dict(zip(self._signals, parts.signals.elements(), strict=True))

    def build(self) -> ca.Function:
        """(store, question) -> (store, the answers). The store is not used."""
        whole, parts, now, _ = self._read()
        variants = [
            ca.substitute(whole, column(parts.f, parts.w), ends)
            for ends in extremes(self.plant, now)
        ]
        cases = function("cases", [whole], [ca.horzcat(whole, *variants)])
        plain = [1 - each.needs_simulation(now) for each in self.fallbacks]
        coast, checks = self._coast(), [self._checks(each) for each in self.fallbacks]
        question, store = like(whole, column(0))
        given, count = self._layout.split(question), 1 + len(variants)

        def answers(which: int, question: ca.MX) -> list[ca.MX]:
            given = self._layout.split(question)
            end, safe = coast(question, given.span)
            safe = ca.logic_or(safe, 1 - given.checked)
            found = (
                only_if(safe * given.asked[k], check[which], [question, end], [ca.MX(0)])[0]
                for k, check in enumerate(checks)
            )
            return [ca.vertcat(*found)]

        def resorts(question: ca.MX) -> list[ca.MX]:
            idle = coast.map(count)(cases(question), SETTLING * self.plant.scales.slowest)[1]
            return only_if(1 - ca.mmin(idle), partial(answers, 1), [question], [nothing])

        passed = function("case", [question], answers(0, question)).map(count)(cases(question))
        keeps = nothing = ca.MX.zeros(given.asked.numel())
        if self.policy.shutdown is None:
            [keeps] = only_if(1 - ca.mmax(passed[:, 0]), resorts, [question], [nothing])
        unsimulated = function("plain", [whole], [column(*plain)])(question)
        found = ca.vertcat(passed[:, 0], ca.sum2(passed) == count, unsimulated, keeps)
        return function("forecast", [store, question], [store, found])

    def _coast(self) -> ca.Function:
        """(question, span) -> (the state after it, whether the limits held until then)."""
        whole, parts, now, running = self._read()
        beside = self._beside
        starts = [beside.start(now, running), beside.known.values(now), parts.working]
        flow = beside.watched_flow(column(), FINE, self._working)
        question, span = like(whole, column(0))
        x, known, working = function("start", [whole], starts)(question)
        found = flow(x, ca.vertcat(known, working), span)
        if self.policy.others:
            # Controllers that cannot be followed are taken to hold their commands.
            lost = (found[1] <= 0) * (1 - _is_finite(found[0]))
            found = only_if(lost, flow, [x, ca.vertcat(known, 0 * working), span], found)
        safe = (found[1] <= 0) * _is_finite(found[0])
        return function("coast", [question, span], [found[0], safe])

    def _checks(self, fallback: Fallback) -> list[Any]:
        """(question, predicted state) -> [flag], for whether it recovers and keeps the limits."""
        whole, _, now, running = self._read()
        plant, region, loop = self.plant, fallback.region, fallback.closed_loop
        end = ca.SX.sym("end", len(plant.states) + len(self._beside.law_states))
        carried = {name: running[name] for name in self._carried}
        now, carried = fallback.unpacked(replace(now, x=end), carried)
        start = fallback.start(now, carried)

        def value(expression: Any, *given: ca.MX) -> ca.MX:
            return function("value", [whole, end], [column(expression)])(*given)

        def no(*_: ca.MX) -> list[ca.MX]:
            return [ca.MX(0)]

        def inside(*given: ca.MX) -> list[ca.MX]:
            return [value(fallback.margin(now, start) > 0, *given)]

        if loop is None:
            if region is None:
                return [no, no]
            unchanged = 1 - fallback.needs_simulation(now)
            return [lambda *given: [inside(*given)[0] * value(unchanged, *given)], no]
        flow = loop.watched_flow(self._watched(fallback, loop), COARSE)

        def simulated(slowest: float, *given: ca.MX) -> tuple[ca.MX, ca.MX]:
            """Whether it keeps the limits, and the most of what is watched in its last fifth."""
            x, known = value(column(*start.values()), *given), value(loop.known.values(now), *given)
            first, long = fallback.spans(slowest)
            safe = 1
            for span in (first, 0.8 * long, 0.2 * long):
                x, most = flow(x, known, span)
                safe *= (most[0] <= 0) * _is_finite(x)
            return safe, most[1:]

        def stays(*given: ca.MX) -> list[ca.MX]:
            safe, most = simulated(plant.scales.slowest, *given)
            return [safe * (most < 0)]

        def holds(*given: ca.MX) -> list[ca.MX]:
            [within] = inside(*given)
            doubted = within * value(fallback.needs_simulation(now), *given)
            return only_if(doubted, stays, given, [within])

        recovers = no if region is None else holds
        if (slowest := fallback.time_constant) is None:
            return [recovers, no]

        def settles(*given: ca.MX) -> list[ca.MX]:
            safe, most = simulated(slowest, *given)
            high, low = ca.vertsplit(most, most.numel() // 2)
            return [safe * (ca.mmax(high + low) <= RESTING) * (ca.mmax(most) <= 1)]

        recovers = recovers if fallback.region_name else settles
        return [recovers, lambda *given: [simulated(slowest, *given)[0]]]

    def _watched(self, fallback: Fallback, loop: Predictor) -> ca.SX:
        """How far outside its region the state is; without one, the errors with both signs."""
        plant, x_set = self.plant, loop.known.view.x_set
        if fallback.region is not None:
            laws: Mapping[str, ca.SX] = {name: s.symbol for name, s in loop.law_states.items()}
            states = dict(zip(plant.states, plant.x.elements(), strict=True))
            now = replace(Situation.healthy(plant, plant.operating_point.x), x_set=x_set)
            return -fallback.margin(now, {**states, **laws})
        errors = ((plant.x - x_set) / plant.scales.x)[: len(plant.ode.declared)]
        return column(errors, -errors)


def _is_finite(x: ca.MX) -> ca.MX:
    return ca.fabs(ca.sum1(x)) < 1e300
