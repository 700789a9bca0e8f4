"""Line fits that run inside the loop, and the noise that comes through them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.thresholds import sigmas
from ftcopt.memory import require_memory
from ftcopt.simulation import Context, Loop, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.loop.transitions import Schedule
from ftcopt.simulation.scenario.sensors import analysed

MAX_RESPONSE = 4000


def fading_mean(loop: Loop, value: ca.SX, time: float, start: Any) -> ca.SX:
    """The mean of ``value`` with weights that fade in ``time``."""
    if not time:
        return value
    before = loop.memory(start)
    after = before + (value - before) * (loop.step / (time + loop.step))
    loop.update(before, after)
    return after


def fading_line(loop: Loop, value: ca.SX, time: float, start: Any) -> tuple[ca.SX, ca.SX]:
    """The present value and slope of the least-squares line with weights that fade in ``time``."""
    once = fading_mean(loop, value, time, start)
    twice = fading_mean(loop, once, time, start)
    return 2 * once - twice, (once - twice) / time if time else 0 * value


def connect_observers(
    context: Context, loop: Loop, readings: ca.SX, read: Callable[[Loop], ca.SX]
) -> ca.SX:
    """Run the observers on ``readings``, with all else at rest; give what ``read`` builds."""
    plant = context.plant
    for name, reading in zip(plant.outputs, readings.elements(), strict=True):
        if period := plant.ode.periods.get(name):
            reading = analysed(loop, name, reading, period)
        loop.write(f"{name}.measured", reading)
    for name in plant.ode.rates:
        # The commands of a design have been through their rate limits already.
        loop.write(f"{name}.sent", loop.read(f"{name}.command"), record=False)
    for name, observer in context.observers.items():
        observer._connect_for_design(context.of("observers", name), loop)
    signals, steady = read(loop), plant.measure(plant.operating_point.x)
    at_rest = plant.operating_point.values | dict(zip(plant.outputs, steady, strict=True))
    for name in [name for name in loop.placeholders if not loop.has(name)]:
        loop.write(name, at_rest.get(name.partition(".")[0], 0.0), record=False)
    return signals


class Scatter(NamedTuple):
    """The covariance of filtered signals, and how much wider they scatter at each early sample."""

    covariance: Array
    widening: Array
    step: float

    def factor(self, loop: Loop) -> Any:
        """The widening at the present sample."""
        if self.widening.max() < 1.01:
            return 1.0
        counts = np.arange(len(self.widening))
        settled = len(counts) * self.step
        return loop.feed(1, Schedule(lambda k, _: np.interp(k, counts, self.widening), settled))


class SignalNoise:
    """How the sensors' noise reaches the signals that ``read`` builds, through any observers.

    The observers run beside a plant at rest, and each sensor in turn gets a pulse of one standard
    deviation: at the first sample, from which an observer starts, and again when all has settled.
    """

    def __init__(self, context: Context, read: Callable[[Loop], ca.SX], memory: float) -> None:
        plant, loop = context.plant, Loop()
        self.step = plant.sample_time
        memory = max([memory, *plant.ode.periods.values()])
        length = min(int(8 * memory / self.step) + 2, MAX_RESPONSE)
        pulses = np.zeros((2 * length, len(plant.outputs)))
        steady = plant.measure(plant.operating_point.x)
        readings = steady + loop.feed(len(steady), lambda run: pulses)
        signals = connect_observers(context, loop, readings, read).elements()
        for i, signal in enumerate(signals):
            loop.write(f"supervisor.{i}", signal)
        engine, times = Engine(loop), self.step * np.arange(2 * length, dtype=np.float64)

        def record() -> Array:
            run = engine.simulate(times, Scenario(), detailed=False)
            columns = [run.column(f"supervisor.{i}") for i in range(len(signals))]
            return np.pad(np.transpose(columns), [(0, len(times) - run.count), (0, 0)], "edge")

        quiet, responses = record(), []
        for j in np.flatnonzero(context.noise):
            pulses[:] = 0.0
            # An analyser takes only some samples, so it adds that share of the variance.
            every = max(plant.ode.periods.get(plant.outputs[j], 0.0) / self.step, 1.0)
            later = math.ceil(math.ceil(length / every) * every - 1e-6)
            pulses[[0, min(later, 2 * length - 1)], j] = context.noise[j] / math.sqrt(every)
            responses.append((record() - quiet).reshape(2, length, -1))
        # Axes: sensor, first or later pulse, sample, signal.
        self._responses = np.nan_to_num(np.array(responses))
        self._context = context
        self._extra: dict[str, dict[str, ca.SX]] = {}
        self._names = [signal.name() if signal.is_symbolic() else "" for signal in signals]

    def settled(self, loop: Loop, place: int, value: ca.SX, rest: float) -> ca.SX:
        """The signal at ``place``, drawn towards ``rest`` by what its observer's start may add.

        An observer whose gain falls from sample to sample tells that by its method ``unsettled``,
        since two pulses cannot. What is left scatters no more than it will later.
        """
        context, (source, _, name) = self._context, self._names[place].partition(".")
        if source not in self._extra:
            unsettled = getattr(context.observers.get(source), "unsettled", None)
            self._extra[source] = (
                unsettled(context.of("observers", source), loop) if unsettled else {}
            )
        if name not in self._extra[source]:
            return value
        self._responses[:, 0, :, place] = self._responses[:, 1, :, place]
        band = sigmas(context, len(self._names)) * self._extra[source][name]
        return value - ca.fmin(ca.fmax(value - rest, -band), band)

    def behind(self, signals: Any, time: float, lead: float | None = None) -> Scatter:
        """The scatter of a fading mean, or with a ``lead``, of a fading line that far ahead."""
        responses = self._responses[..., signals]
        tail = 16 * time / self.step
        # The transforms below hold about four arrays of this length for each response.
        size = 32 * tail * responses[:, :, 0].size
        require_memory(size, f"a filter over the time {time:g}", "shorten it")
        length = responses.shape[2] + int(tail)
        share = self.step / (time + self.step)
        gain = share / (1 - (1 - share) * np.exp(-2j * np.pi * np.fft.rfftfreq(length)))
        if lead is not None and time:
            gain = 2 * gain - gain**2 + lead / time * (gain - gain**2)
        filtered = np.fft.irfft(np.fft.rfft(responses, length, 2) * gain[:, None], length, 2)
        covariance = np.einsum("jka,jkb->ab", filtered[:, 1], filtered[:, 1])
        extra = np.maximum((filtered[:, 0] ** 2 - filtered[:, 1] ** 2).sum(axis=0), 0.0)
        variance = np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf)
        widening = np.append(np.sqrt(1 + extra / variance).max(axis=1), 1.0)
        return Scatter(covariance, widening, self.step)
