"""What the controller knows while it runs: the estimates, the actuators and the limits in force."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.control.features import analysed_states
from ftcopt.control.predictive.learning import Learning, learning
from ftcopt.control.predictive.settings import NewLimit, Predictive
from ftcopt.plant import Plant
from ftcopt.plant.explicit import DeadTime
from ftcopt.plant.forms.smooth import smooth_rates
from ftcopt.simulation import Context, Estimates, Loop, Run, View
from ftcopt.simulation.loop.transitions import BetweenSamples, Later
from ftcopt.simulation.protocol.estimates import blind
from ftcopt.simulation.scenario.actuators import known_delay_errors, sent_commands
from ftcopt.solvers.graphs.building import clip, column, eliminated, not_finite
from ftcopt.solvers.integrate.schemes import RADAU_SLOPES

SIDES = {"min": -1.0, "max": 1.0}


class Knowledge:
    """What the problem is built from, as expressions in the plant's units.

    Of the command u for a driven input, ``gain`` * u + ``bias`` arrives. ``bounds`` maps (name,
    side) to a limit in force; for an input, only to one that was set while running. ``drift`` is
    the rate, and ``offsets`` are the readings, that the model does not explain. ``previous`` holds
    the last commands; for the ``slewed`` inputs, which have a rate limit, how far those have come.
    """

    def __init__(self, settings: Predictive, plant: Plant, view: View, gain: Any, bias: Any):
        self.plant, self.view, self._limits = plant, view, settings.limits
        self.inputs = settings.driven(plant)
        self.chosen = plant.index("inputs", self.inputs)
        self.gain, self.bias = gain[self.chosen], bias[self.chosen]
        self.previous, self.drift = view.u[self.chosen], ca.SX.zeros(len(plant.states))
        self.slewed = [i for i, name in enumerate(self.inputs) if name in plant.ode.rates]
        for i in self.slewed:
            sent = (self.previous[i] - self.bias[i]) / self.gain[i]
            self.previous[i] = ca.if_else(self.gain[i] == 0, self.previous[i], sent)
        self.offsets: dict[str, ca.SX] = {}
        keys = [(name, side) for name in self.inputs for side in SIDES]
        keys += [(change.name, side) for change in settings.limits for side in change.sides]
        self.bounds = {(name, side): ca.SX(SIDES[side] * np.inf) for name, side in keys}
        for limit in plant.limits:
            sides = {(limit.name, side): getattr(limit, side) for side in SIDES}
            self.bounds |= {key: ca.SX(value) for key, value in sides.items() if np.isfinite(value)}

    @cached_property
    def rates(self) -> ca.Function:
        """The plant's equations, with a slope everywhere."""
        return smooth_rates(self.plant)

    def tighten(self, name: str, side: str, value: Any) -> None:
        """Let ``value`` be the limit wherever it is the stricter."""
        stricter = ca.fmin if side == "max" else ca.fmax
        self.bounds[name, side] = stricter(self.bounds[name, side], value)

    def narrowed(self, name: str, low: float, high: float) -> tuple[ca.SX, ca.SX]:
        """The part of its range in which a parameter, a fault or a disturbance may now lie."""
        return ca.SX(low), ca.SX(high)

    def keep_all_limits(self) -> None:
        """For a recovery test, which has no time: keep every limit that will ever be set."""
        for change in self._limits:
            for side, value in change.sides.items():
                self.tighten(change.name, side, value)


class LiveKnowledge(Knowledge):
    """The knowledge in a running loop. ``span`` is the time that a plan covers.

    ``tracked`` are the variables for which the controller computes a steady target, if it does.
    """

    def __init__(
        self,
        settings: Predictive,
        context: Context,
        loop: Loop,
        span: float,
        tracked: Sequence[str] = (),
    ) -> None:
        self.loop, self.estimates = loop, Estimates(context, loop, settings.observer)
        self.context, view, plant = context, settings.view(context, loop), context.plant
        super().__init__(settings, plant, view, *self.estimates.actuators)
        # An input that another controller has taken is as good as stuck.
        owned = self._owned()
        self.gain, self.bias = owned * self.gain, ca.if_else(owned, self.bias, view.u[self.chosen])
        self.previous = loop.memory(plant.operating_point.u[self.chosen])
        asked = loop.read(*(f"{name}.command" for name in plant.inputs))
        loop.update(self.previous, plant.saturate(view.x, asked, view.parameters)[self.chosen])
        self.previous, sent = ca.SX(self.previous), sent_commands(loop, plant)[self.chosen]
        for i in self.slewed:
            self.previous[i] = sent[i]
        for name, side in self.bounds:
            unset = SIDES[side] * np.inf
            self.tighten(name, side, loop.setting(unset, f"{context.name}.{name}.{side}"))
            self.tighten(name, side, self.estimates.signal(f"{name}.{side}", unset))
        for change in settings.limits:
            self._schedule(change)
        self._missed = self._follow_dead_times()
        period = settings.every(plant) * plant.sample_time
        # An error that is learned faster than its correction can show would be corrected twice.
        waits = [4 * time for time in (period, *plant.ode.periods.values())]
        waits += [item.length for item in plant.ode.dead_times]
        self._learning = Learning(settings.offset_time or max(*waits, span / 5))
        if settings.offset_free and settings.offset_time is None:
            self._learning = learning(context, self.inputs, tracked, self._learning.time)
        self.offset_time = self._learning.time
        if settings.offset_free:
            self._watch_mismatch(-np.expm1(-plant.sample_time / self.offset_time))

    def narrowed(self, name: str, low: float, high: float) -> tuple[ca.SX, ca.SX]:
        """What the signals ``NAME.low`` and ``NAME.high`` of the listed observers leave of it."""
        least, most = (
            self.estimates.signal(f"{name}.low", low),
            self.estimates.signal(f"{name}.high", high),
        )
        # A range that is empty or undefined says nothing.
        known = least <= most
        return ca.if_else(known, clip(least, low, high), low), ca.if_else(
            known, clip(most, low, high), high
        )

    def _follow_dead_times(self) -> dict[DeadTime, ca.SX]:
        """Fill the dead times that only inputs enter from what was sent, and return their errors.

        An observer would explain a slightly wrong dead time by contents that were never sent, and
        a plan that answers those oscillates.
        """
        plant, loop, view = self.plant, self.loop, self.view
        if not plant.ode.dead_times:
            return {}
        u, x = self.estimates.inputs(view.x), ca.SX(view.x)
        errors = known_delay_errors(loop, plant, u)
        missed = {item: errors[item.error] for item in plant.ode.dead_times if item.error in errors}
        for item in missed:
            own = plant.index("states", item.states)
            x[own] = lags = loop.state(plant.operating_point.x[own], plant.scales.x[own])
            rates = plant.function([plant.balances[i] for i in own])
            loop.rate(lags, plant.call(rates, x, u, view.f, view.w, view.parameters))
        self.view = replace(view, x=x)
        return missed

    def _owned(self) -> ca.SX:
        """For each of its inputs, 1 unless a controller that was switched on later has it."""

        def rank(name: str) -> ca.SX:
            signals = (f"{name}.{key}" for key in ("active", "rank", "failed"))
            active, order, failed = self.loop.read(*signals).elements()
            return active * order * (1 - failed)

        own, flags = self.context.name, []
        for target in self.inputs:
            rivals = [
                rank(name)
                for name, other in self.context.controllers.items()
                if name != own and target in other.driven(self.plant)
            ]
            flags.append(ca.mmax(column(*rivals)) <= rank(own) if rivals else 1)
        return column(*flags)

    def _schedule(self, change: NewLimit) -> None:
        name, sides = self.context.name, change.sides.items()
        said = ", ".join(f"{side} = {value:g}" for side, value in sides)
        self.loop.transition(
            1,
            [(f"{name}.{change.name}.{side}", value) for side, value in sides],
            "new-limit",
            f"{name} now keeps {change.name} to {said}",
            after=Later(change.at),
            controller=name,
        )

    def _watch_mismatch(self, share: float) -> None:
        plant, loop, view, known = self.plant, self.loop, self.view, self.estimates
        now = [view.x, view.f, view.w, column(*view.parameters.values())]
        then = [loop.memory(np.zeros(value.numel())) for value in now]
        for memory, value in zip(then, now, strict=True):
            loop.update(memory, value)
        parameters = dict(zip(view.parameters, then[3].elements(), strict=True))
        # What the approximation of a dead time misses is no disturbance.
        for item, error in self._missed.items():
            size = plant.scales.named[item.states[0]] * plant.sample_time
            total, before = loop.state(0, size), loop.memory(0)
            loop.rate(total, error)
            loop.update(before, total)
            parameters[item.error] = (total - before) / plant.sample_time
        seen = self._unexplained(then[0], view.x, self._mean_inputs(), then[1], then[2], parameters)

        # The inputs of the last sample must have held for all of it.
        held = loop.memory(0)
        others = self.context.controllers.values()
        steady = not any(other.continuous for other in others)
        loop.update(held, 1 if steady else loop.read(f"{self.context.name}.running"))

        def interrupt(run: Run, event: dict[str, Any]) -> None:
            if event.get("announced") or event["kind"].startswith("switch"):
                run.set(held, 0)

        loop.on_event(BetweenSamples(interrupt))
        # Nothing is learned from a reading that has stopped coming, nor from its return.
        seeing = 1 - blind(loop, plant.outputs)
        if not seeing.is_constant():
            loop.update(saw := loop.memory(1), seeing)
            seeing *= saw
        expected = plant.measure(view.x, view.u, view.f, view.w, view.parameters)
        alive = column(*(known.signal(f"{name}.gain", 1) != 0 for name in plant.outputs))
        drift = self._filtered(seen, share, held * seeing)
        both = column(drift, self._filtered(alive * (view.y - expected), share, seeing))
        errors = self._learning.believed(both, loop.count * plant.sample_time).elements()
        self.drift = column(*errors[: drift.numel()])
        self.offsets = dict(zip(plant.outputs, errors[drift.numel() :], strict=True))
        for state, (output, gain, _) in plant.direct.items():
            self.offsets.setdefault(state, self.offsets[output] / gain)
        for state, output in analysed_states(plant).items():
            self.offsets.setdefault(state, self.offsets[output])

    def _mean_inputs(self) -> ca.SX:
        """The inputs over the last sample, in which those with a rate limit were on their way."""
        plant, u = self.plant, ca.SX(self.view.u)
        for name, rate in plant.ode.rates.items():
            i = plant.inputs.index(name)
            now, before = (
                sent_commands(self.loop, plant)[i],
                self.loop.memory(plant.operating_point.u[i]),
            )
            self.loop.update(before, now)
            moving = ca.fabs(now - before) / (rate * plant.sample_time)
            u[i] += self.estimates.actuators[0][i] * (now - before) * (1 - moving / 2)
        return u

    def _filtered(self, value: ca.SX, share: float, valid: Any) -> ca.SX:
        old = self.loop.memory(np.zeros(value.numel()))
        new = ca.if_else(valid * (not_finite(value) == 0), old + share * (value - old), old)
        self.loop.update(old, new)
        return new

    def _unexplained(self, before: ca.SX, after: ca.SX, *point: Any) -> ca.SX:
        """The constant added rate with which a collocation step joins the last two states.

        It is exact at rest, and a fast mode that settles within the sample does not upset it.
        """
        plant, h = self.plant, self.plant.sample_time
        inner = ca.SX.sym("inner", before.numel())
        slopes = [(a * (inner - before) + b * (after - before)) / h for a, b in RADAU_SLOPES]
        first, last = (
            slope - plant.call(self.rates, state, *point)
            for slope, state in zip(slopes, (inner, after), strict=True)
        )
        better = inner - eliminated(ca.jacobian(first - last, inner), first - last)
        guess = before + (after - before) / 3
        for _ in range(2):
            guess = ca.substitute(better, inner, guess)
        return ca.substitute(last, inner, guess)
