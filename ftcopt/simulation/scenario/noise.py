"""Seeded noise. Each signal has its own stream, so adding one leaves the others as they were."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.plant import Plant
from ftcopt.settings import Range
from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.tables import Noise


def check_noise(plant: Plant, noise: Mapping[str, Noise]) -> None:
    """Refuse noise that would reach nothing."""
    signals, states = (*plant.outputs, *plant.inputs, *plant.disturbances), plant.ode.declared
    for name, kind in noise.items():
        if name not in (*signals, *states, *plant.ode.algebraic):
            raise unknown("signal", name, dict.fromkeys((*signals, *states)), f"noise.{name}")
        if kind.process and name not in states:
            raise InputError("process noise goes on a state of [states]", f"noise.{name}")
        if (kind.std or kind.uniform or kind.relative) and name not in signals:
            raise InputError(
                "is not measured; put the noise on an output, or write { process = ... }",
                f"noise.{name}",
            )


def output_noise(plant: Plant, noise: Mapping[str, Noise]) -> Array:
    """The standard deviation of each output at the operating point."""
    steady = zip(plant.outputs, plant.measure(plant.operating_point.x), strict=True)
    return np.array([noise[name].spread(value) if name in noise else 0.0 for name, value in steady])


def _stream(loop: Loop, name: str, key: str) -> ca.SX:
    def draw(run: Run) -> Array:
        random = np.random.default_rng([run.scenario.seed, *f"{name} {key}".encode()])
        size, count = getattr(run.scenario.noise[name], key), len(run.times)
        if isinstance(size, Range):
            return random.uniform(size.min, size.max, count)
        return size * (
            random.uniform(-1, 1, count) if key == "uniform" else random.normal(size=count)
        )

    return loop.feed(1, draw)


def noisy(loop: Loop, noise: Mapping[str, Noise], name: str, value: ca.SX, steady: float) -> ca.SX:
    """``value`` with the noise that is given for ``name``."""
    kind = noise.get(name, Noise())
    factors = {"std": 1, "uniform": 1, "relative": value - steady if kind.deviation else value}
    return value + sum(
        factor * _stream(loop, name, key) for key, factor in factors.items() if getattr(kind, key)
    )


def process_noise(loop: Loop, noise: Mapping[str, Noise], name: str) -> ca.SX:
    """The random term in the rate of the state ``name``."""
    return _stream(loop, name, "process") if noise.get(name, Noise()).process else ca.SX(0)
