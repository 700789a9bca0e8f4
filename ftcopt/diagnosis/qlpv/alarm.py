"""Alarms on the qLPV observer's fault estimates, and how far those can be off.

The alarm is Eq. 29 of Ortiz-Torres et al. (2020). The paper's threshold is a constant chosen by
trial; here it follows from the noise and the disturbances, and is raised at the start.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, scaled_map, unscaled_map
from ftcopt.diagnosis.detection.alarms import CLEAR, Alarm, naming_times
from ftcopt.diagnosis.detection.scatter import widening
from ftcopt.diagnosis.detection.thresholds import Response, sensor_noise, sigmas, threshold
from ftcopt.diagnosis.qlpv.sectors import latch
from ftcopt.diagnosis.qlpv.settings import ObserverSettings, lists_faults
from ftcopt.diagnosis.qlpv.structure import ObserverStructure
from ftcopt.plant.forms.qlpv.polytope import Box
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Schedule

# Thresholds are the worst over this many vertices, where there are more.
MOST_VERTICES = 64
# Transients are worked out at frozen vertices; this factor allows for moving premises.
ALLOWANCE = 2.0
# Transients are sampled this often at each length of step, and for this many time constants.
STEPS, TIME_CONSTANTS = 20, 30


def transitions(closed: Array) -> tuple[Array, Array]:
    """(times, e^(A t) for each time and each A in ``closed``), until all have died away.

    Steps start at a tenth of the shortest time constant and double up to a tenth of the longest.
    They are counted, not timed, so that rounding does not decide where they double.
    """
    poles, eye = np.linalg.eigvals(closed), np.eye(closed.shape[1])
    fastest, slowest = abs(poles).max(), -poles.real.max()
    # The 0.01 keeps poles in a ratio of exactly 2, 4, ... from being a tie.
    step, doublings = 0.1 / fastest, int(np.log2(fastest / slowest) + 0.01)
    counts = [STEPS] * doublings + [int(TIME_CONSTANTS / slowest / step / 2**doublings)]
    counts[0] += STEPS
    stride = np.array([discretise(A, eye[:, :0], step)[0] for A in closed])
    times, states = [0.0], [np.broadcast_to(eye, closed.shape)]
    for count in counts:
        for _ in range(count):
            times.append(times[-1] + step)
            states.append(stride @ states[-1])
        stride, step = stride @ stride, 2 * step
    return np.array(times), np.array(states)


def lag_and_bias(structure: ObserverStructure, fault: str) -> tuple[float, float]:
    """How long an estimate trails a ramp, and how far what is not estimated can move it."""
    model, errors, plant = structure.model, structure.errors, structure.model.plant
    H = np.tensordot(model.steady(structure.shares(errors.values)).ravel(), structure.H, 1)
    A, C = model.split(model.steady(errors.at(errors.values)))
    closed, i, linear = A - H @ C, model.names.index(fault), plant.linearise()
    entry = model.forcing(H, [linear.Bf, linear.Bw], [linear.Df, linear.Dw])
    sizes = [
        0.0 if name in model.names else max(map(abs, plant.ranges[name]))
        for name in (*plant.faults, *plant.disturbances)
    ]
    pick = np.eye(len(closed))[[i]]
    moved = Response.sampled(closed, entry, pick, 0 * entry[:1], plant.sample_time)
    return float(-np.linalg.inv(closed)[i, i]), float(moved.worst(np.array(sizes))[0])


class Detector:
    """The thresholds of one observer."""

    def __init__(
        self, context: Context, settings: ObserverSettings, structure: ObserverStructure
    ) -> None:
        model, errors = structure.model, structure.errors
        self.context, self.settings, self.model = context, settings, model
        n, scales = len(model.plant.states), model.scales
        A, C = model.split(errors.vertices)
        chosen = np.random.default_rng(0).permutation(len(A))[:MOST_VERTICES]
        H = structure.H[structure.schedule(errors)][chosen]
        closed = A[chosen] - H @ C[chosen]
        direct, predicted = model.feedthrough(errors)
        sensed = H - H @ predicted + direct
        self.thresholds, self._spreads = self._thresholds(closed, H, sensed)
        self.rivals = self._rivals(closed, H)
        self._times, moves = transitions(scaled_map(closed, scales))
        moves = unscaled_map(moves[:, :, n:], scales[n:], scales)
        self._sensors = self._sensor_rivals(moves, np.linalg.solve(closed, sensed).astype(float))

        def still_to_come(sizes: Array) -> Array:
            return ALLOWANCE * np.maximum.accumulate(sizes.max(axis=1)[::-1])[::-1]

        self._start_up = still_to_come(abs(moves) @ self._first_errors(structure.box))
        # steps[t, vertex, j, k] is the estimate of fault j after a unit step of fault k.
        eye = np.eye(len(model.channels))
        steps, others = abs(eye - moves[..., n:]), 1 - eye
        own = np.maximum.accumulate(np.diagonal(steps, axis1=2, axis2=3))[:, :, None, :]
        self.crosstalk = ALLOWANCE * others * (steps / np.maximum(own, 1e-9)).max(axis=(0, 1))
        excess = (still_to_come(steps * others @ scales[n:]) / self.thresholds).max(axis=1)
        self.confirm = float(np.interp(-1, -excess, self._times))
        """The time after which one fault no longer holds another's estimate past its threshold."""

    def _thresholds(self, closed: Array, H: Array, sensed: Array) -> tuple[Array, Array]:
        """Each threshold, and the spread that it allows for. Readings enter by ``sensed``."""
        model, plant = self.model, self.model.plant
        signals, given = [channel.name for channel in model.channels], self.settings.threshold
        given = dict.fromkeys(signals, given) if isinstance(given, float) else given or {}
        linear, picks = plant.linearise(), np.eye(len(model.names))[len(plant.states) :]

        def response(matrix: Array, entry: Array) -> Response:
            none = np.zeros((len(picks), entry.shape[1]))
            return Response.sampled(matrix, entry, picks, none, plant.sample_time)

        def level(matrix: Array, gain: Array, readings: Array) -> tuple[Array, Array]:
            entry = model.forcing(gain, [linear.Bw], [linear.Dw])
            noise = response(matrix, readings)
            found = threshold(self.context, noise, response(matrix, entry) if entry.any() else None)
            return found, noise.spread(sensor_noise(self.context))

        levels, spreads = np.ones((2, len(signals)))
        if len(given) < len(signals):
            levels, spreads = np.max(list(map(level, closed, H, sensed)), axis=0)
        self._own = np.array([name not in given for name in signals])
        return np.array([given.get(name, levels[k]) for k, name in enumerate(signals)]), spreads

    def widen(self, loop: Loop, A: ca.SX, B: ca.SX, y: ca.SX, calm: float) -> ca.SX:
        """Write the factor on each threshold for the present noise; a given threshold stands.

        A and B are the slopes of the observer's rate by its state and by the readings.
        """
        model, n = self.model, len(self.model.plant.states)
        factors = ca.SX.ones(len(model.channels))
        if self._own.any():
            slopes = A, B, ca.SX.eye(A.size1())[n:, :], ca.SX(len(model.channels), B.size2())
            found = widening(self.context, loop, slopes, model.scales, y, self._spreads, calm / 3)
            factors = loop.hold(ca.if_else(ca.DM(self._own), found, 1))
        for channel, factor in zip(model.channels, factors.elements(), strict=True):
            loop.write(f"{self.context.name}.{channel.name}.widening", factor)
        return factors

    def _sensor_rivals(self, moves: Array, rests: Array) -> list[list[str]]:
        """For each estimate, the sensors whose bias could set off its alarm, if only for a while.

        ``moves`` has the estimates' rows of e^(A t), and ``rests`` is A^-1 B for the readings.
        """
        plant, channels = self.model.plant, self.model.channels
        effects = abs(moves @ rests - rests[:, len(plant.states) :]).max(axis=(0, 1))
        known = [channel.target for channel in channels if channel.place == "sensor"]
        return [
            [
                name
                for name, shows in zip(plant.outputs, row, strict=True)
                if shows and name not in known
            ]
            for row in effects * plant.scales.y > self.thresholds[:, None]
        ]

    def _rivals(self, closed: Array, H: Array) -> list[list[str]]:
        """For each estimate, the other inputs and declared faults that could set off its alarm.

        A user who lists the faults to estimate has ruled the others out.
        """
        plant, channels = self.model.plant, self.model.channels
        names, linear = (*plant.inputs, *plant.faults), plant.linearise()
        entry = self.model.forcing(H, [linear.B, linear.Bf], [linear.D, linear.Df])
        steady = np.linalg.solve(closed, entry)
        effects = abs(steady[:, -len(channels) :]).max(axis=0)
        strong = effects * [plant.scales.named[name] for name in names] > self.thresholds[:, None]
        excluded = (
            names if lists_faults(self.settings) else [channel.target for channel in channels]
        )
        return [
            [name for name, shows in zip(names, row, strict=True) if shows and name not in excluded]
            for row in strong
        ]

    def _first_errors(self, box: Box) -> Array:
        """How far each first estimate can be from a healthy plant that starts in the box."""
        model, plant, start = self.model, self.model.plant, self.settings.start
        noise, sizes = sigmas(self.context) * sensor_noise(self.context), []
        for name in plant.states:
            if name in model.read and name not in start:
                output, gain, _ = model.read[name]
                sizes.append(noise[plant.outputs.index(output)] / abs(gain))
            else:
                first = start.get(name, plant.operating_point.values[name])
                sizes.append(max(abs(side - first) for side in box[name]))
        healthy = {channel.name: channel.nominal for channel in model.channels}
        return np.array(sizes + [abs(start.get(k, value) - value) for k, value in healthy.items()])

    def limits(self, times: Array) -> Array:
        """The threshold of each estimate, a row for each time of a run; infinite while masked."""
        ages, mask = times - times[0], self.settings.mask
        if mask is not None:
            return np.where(ages[:, None] < mask * (1 - 1e-12), np.inf, self.thresholds)
        # Interpolated: a jump that fell on a sample would leave the alarm's time to rounding.
        raised = [np.interp(ages, self._times, sizes) for sizes in self._start_up.T]
        return self.thresholds + np.transpose(raised)

    def connect(self, loop: Loop, faults: ca.SX, calm: float, wider: ca.SX) -> None:
        """Raise the alarm on any estimate past its threshold, and name each fault when it is sure.

        One fault disturbs the estimates of the others for a while. So a fault is named when its
        estimate is larger than they could have made it, or has outlasted their effect.
        """
        settled = self._times[-1] if self.settings.mask is None else self.settings.mask
        schedule = Schedule(lambda _, times: 1 / self.limits(times), settled)
        shares = loop.feed(faults.numel(), schedule) / wider
        levels, peaks = ca.fabs(faults) * shares, loop.memory(np.zeros(faults.numel()))
        loop.update(peaks, highest := ca.fmax(peaks, ca.fabs(faults)))
        alone = (ca.fabs(faults) - ca.DM(self.crosstalk) @ highest) * shares
        sensors = [item.target for item in self.model.channels if item.place == "sensor"]
        self._named = naming_times(self.context, loop, sensors)
        self._seen, self._wider = loop.probe(faults), loop.probe(wider)
        self.alarm = Alarm(self.context, loop, ca.mmax(levels), calm, self._describe)
        for k, (level, clear) in enumerate(zip(levels.elements(), alone.elements(), strict=True)):
            event = self._isolated(k)
            named = [
                (when, loop.time) for y, when in self._named.items() if y == event.get("sensor")
            ]
            rise = (level > 1, ca.if_else(clear > 1, 0, self.confirm), event)
            latch(loop, rise, (level <= CLEAR, calm, {}), named)

    def _describe(self, run: Run, k: int | None = None) -> str:
        sizes, levels = run.get(self._seen), self.thresholds * run.get(self._wider)
        k = int(abs(sizes / levels).argmax()) if k is None else k
        signal, level = self.model.channels[k].name, levels[k]
        return f"{signal} is off by {sizes[k]:.4g} so far; the threshold is {level:.4g}"

    def _isolated(self, k: int) -> dict[str, Any]:
        channel, name, doubt = self.model.channels[k], self.context.name, ""
        where: dict[str, Any] = {channel.place: channel.target}
        sensors = self._sensors[k]
        if others := [*self.rivals[k], *(f"sensor {output}" for output in sensors)]:
            doubt = f"; {', '.join(others)} could cause that too"
            if not lists_faults(self.settings):
                where = {"candidates": [channel.target, *self.rivals[k], *sensors]}

        def reason(run: Run) -> str:
            return f"{name}: {self._describe(run, k)}{doubt}"

        return {"event": "isolated", "reason": reason, "observer": name, **where}

    def figures(self, run: Run) -> dict[str, Any]:
        """The alarms, the thresholds, and when these are within twice their final values."""
        signals = (channel.name for channel in self.model.channels)
        alert = (self.limits(run.times) <= 2 * self.thresholds).all(axis=1)
        return self.alarm.figures(run) | {
            "thresholds": dict(zip(signals, self.thresholds, strict=True)),
            "start_up_ends": run.times[alert.argmax()] if alert.any() else None,
        }
