"""A closed loop, linearised at its operating point and stepped as the simulation steps it.

Ranjan and Kravaris, J. Process Control (2024) 103329: ``Corner`` is their Eqs. 16-17, and
``recursion`` finds its maximal admissible set, Eq. 19, by Eq. 22. Their safe set, Eq. 25, is the
intersection of those sets over all constant faults. They take that to be the set at the largest
fault, but the sets shift as well as shrink, so that is only an option here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.plant.linear import discretise
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.sampling import corners
from ftcopt.sets.proof.uncertain import law_periods

# Each range doubles the number of corners.
MAX_RANGES = 6


@dataclass(frozen=True)
class Corner:
    """z+ = A z + B d + offset within C z + D d + e <= 0, for one corner of the parameters.

    z is the deviation from the operating point in units of the scales, and d holds the faults and
    then the disturbances.
    """

    A: Array
    B: Array
    offset: Array
    C: Array
    D: Array
    e: Array

    def on(self, kept: list[int]) -> Corner:
        """The model of some variables, on which the others have no effect."""
        A = self.A[np.ix_(kept, kept)]
        return Corner(A, self.B[kept], self.offset[kept], self.C[:, kept], self.D, self.e)


def few_corners(lower: Array, upper: Array, what: str, remedy: str) -> Array:
    """The corners of a box, of which there must not be too many."""
    if (count := int((lower < upper).sum())) > MAX_RANGES:
        raise InputError(f"{count} {what} have a range, and at most {MAX_RANGES} may; {remedy}")
    return corners(lower, upper)


class SteppedLoop:
    """The linear models of ``loop``. ``cycle`` is the time after which all its holds renew."""

    def __init__(self, loop: ClosedLoop, actuators: bool, rates: bool = False) -> None:
        self.loop, plant = loop, loop.plant
        self.signals = len(plant.faults) + len(plant.disturbances)
        held = [i for i in loop.driven if loop.periods[plant.inputs[i]] > 0]
        periods = [*law_periods(loop), *(loop.periods[plant.inputs[i]] for i in held)]
        self._every = np.rint(np.array(periods) / plant.sample_time).astype(int)
        counts = [int(count) for count in self._every if count]
        self.cycle = math.lcm(*counts) * plant.sample_time if counts else 0.0
        self._least = math.gcd(*counts)

        z, v = ca.SX.sym("z", len(loop.variables)), ca.SX.sym("v", len(held))
        commands = ca.SX(loop.commands)
        renewed = ca.SX(len(held), 1)
        for k, i in enumerate(held):
            rest, scale = plant.operating_point.u[i], plant.scales.u[i]
            commands[i], renewed[k] = rest + scale * v[k], (loop.commands[i] - rest) / scale
        excess, self.limits = loop.excess(actuators)
        for name, i in zip(loop.periods, loop.driven, strict=True):
            if rates and name in plant.ode.rates:
                speed = (
                    ca.jtimes(loop.commands[i], loop.x, loop.rate(False)) / plant.ode.rates[name]
                )
                excess = ca.vertcat(excess, speed - 1, -speed - 1)
                self.limits += [f"{name} rate"] * 2
        values = ca.vertcat(loop.rate(False, commands) / loop.scale, renewed, excess)
        values = ca.substitute(values, loop.x, loop.centre + loop.scale * z)
        slopes = ca.jacobian(values, ca.vertcat(z, v, loop.d[: self.signals, 0]))
        self._slopes = ca.Function("slopes", [z, v, loop.d], [ca.horzcat(slopes, values)])

    def _matrices(self, parameters: Array) -> list[Array]:
        """The rates, the new commands and the limits, as rows on (z, held commands, d, 1)."""
        rows = self._slopes(0, 0, np.append(np.zeros(self.signals), parameters)).full()
        if not np.isfinite(rows).all():
            raise DesignError(
                "the closed loop has no finite slope at the operating point, so it cannot be "
                'linearised; smooth that term, or use kind = "lyapunov" or "invariant"'
            )
        return np.split(rows, [len(self.loop.variables), len(self._every)])

    def default_step(self) -> float:
        """A tenth of the shortest time constant, at least a hundredth of the longest."""
        plant, size = self.loop.plant, len(self.loop.variables)
        nominal = self.loop.nominal[self.signals :]
        if self.cycle:
            moduli = np.linalg.eigvals(self.corner(nominal, self.cycle).A).astype(complex)
            rates = np.abs(np.log(moduli[np.abs(moduli) > 1e-12])) / self.cycle
        else:
            rates = np.abs(np.linalg.eigvals(self._matrices(nominal)[0][:, :size]))
        rates = rates[rates > 1e-6 / plant.scales.slowest]
        step = max(0.1 / rates.max(), 0.01 / rates.min()) if rates.size else plant.sample_time
        return max(1, int(step / self.cycle)) * self.cycle if self.cycle else float(step)

    def corner(self, parameters: Array, step: float) -> Corner:
        """The exact model over ``step``, with these values of the uncertain parameters."""
        rates, renewed, limits = self._matrices(parameters)
        size, width = rates.shape
        flowing = rates * (self._every[:size, None] == 0)

        def flow(length: float) -> Array:
            A, B = discretise(flowing[:, :size], flowing[:, size:], length)
            return np.vstack([np.hstack([A, B]), np.eye(width)[size:]])

        if self.cycle:
            sample_time = self.loop.plant.sample_time
            euler = np.eye(width)[:size] + self._every[:size, None] * sample_time * rates
            updates, between = np.vstack([euler, renewed]), flow(self._least * sample_time)
            whole = np.eye(width)
            for count in range(0, round(self.cycle / sample_time), self._least):
                due = [i for i, every in enumerate(self._every) if every and count % every == 0]
                whole[due] = updates[due] @ whole
                whole = between @ whole
            whole = np.linalg.matrix_power(whole, round(step / self.cycle))
        else:
            whole = flow(step)
        if not np.isfinite(whole).all():
            raise DesignError("the loop is so unstable that one time step overflows; retune it")
        parts = (slice(size), slice(len(self._every), -1), -1)
        return Corner(*(rows[:, part] for rows in (whole[:size], limits) for part in parts))


def relevant_variables(models: list[Corner]) -> list[int]:
    """The variables that a limit depends on, at once or later."""
    felt = np.any([model.C.any(axis=0) for model in models], axis=0)
    # The matrix exponential leaves rounding where there is no coupling.
    coupled = np.any([np.abs(model.A) > 1e-14 for model in models], axis=0)
    for _ in felt:
        felt = felt | coupled[felt].any(axis=0)
    return np.flatnonzero(felt).tolist()
