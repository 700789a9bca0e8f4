"""The plant linearised at its operating point, with the inputs left free."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError
from ftcopt.plant.linear import discretise
from ftcopt.sets.admissible.equations import few_corners
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.control_invariant.equations import Step, System, Unbounded, scaled_system
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.settings import Range


class FreePlant:
    """The states and inputs are deviations from the operating point, in units of their scales.

    The ``remaining`` inputs are free. Each other one delivers anything within its range in
    ``stuck``, or else its value at the operating point.
    """

    def __init__(self, loop: ClosedLoop, remaining: Sequence[str], stuck: dict[str, Range]) -> None:
        plant, point = loop.plant, loop.plant.operating_point
        self.size, self.remaining = len(plant.states), list(remaining)
        self.delivered = {
            name: (stuck[name].min, stuck[name].max) if name in stuck else (rest, rest)
            for name, rest in zip(plant.inputs, point.u, strict=True)
            if name not in remaining
        }
        free, lost = (plant.index("inputs", names) for names in (remaining, [*self.delivered]))
        signals = len(plant.faults) + len(plant.disturbances)
        z, v = ca.SX.sym("z", self.size), ca.SX.sym("v", len(plant.inputs))
        commands = point.u + plant.scales.u * v
        opened = replace(loop, commands=commands, periods=dict.fromkeys(remaining, 0.0))
        values = ca.vertcat(opened.rate(False) / loop.scale, opened.excess(actuators=True)[0])
        values = ca.substitute(values, loop.x, loop.centre + loop.scale * z)
        by = ca.vertcat(z, v[free + lost, 0], loop.d[:signals, 0])
        slopes = ca.Function(
            "slopes", [z, v, loop.d], [ca.horzcat(ca.jacobian(values, by), values)]
        )
        ends = few_corners(loop.lower[signals:], loop.upper[signals:], "parameters", "fix some")
        self._rows = [slopes(0, 0, np.append(np.zeros(signals), end)).full() for end in ends]
        if not np.isfinite(self._rows).all():
            raise DesignError(
                "the plant has no finite slope at the operating point, so it cannot be linearised; "
                "smooth that term"
            )
        held = np.reshape([*self.delivered.values()], (-1, 2)).T
        held = (held - point.u[lost]) / plant.scales.u[lost]
        low, high = np.hstack([held, [loop.lower[:signals], loop.upper[:signals]]])
        # The last column is the constant term.
        self._middle, self._radius = np.append((low + high) / 2, 1), np.append((high - low) / 2, 0)

    def growth(self) -> float:
        """The largest real part of a pole."""
        size = self.size
        return max(np.linalg.eigvals(rows[:size, :size]).real.max() for rows in self._rows)

    def sampled(self, step: float, region: Halfspaces) -> tuple[System, Halfspaces] | None:
        """The system with each input held for ``step``, and the limits on its states alone.

        None if no state and input keep the limits even for a moment.
        """
        size, count = self.size, len(self.remaining)
        steps, rows, bounds = [], [np.pad(region.A, ((0, 0), (0, count)))], [region.b]
        for slopes in self._rows:
            A, both = discretise(slopes[:size, :size], slopes[:size, size:], step)
            if not np.isfinite(A).all():
                raise DesignError("is so long that one step of the plant overflows", "time_step")
            B, E = both[:, :count], both[:, count:]
            steps.append(Step(A, B, (E @ self._middle)[None], E * self._radius))
            felt = slopes[size:, size + count :]
            rows.append(slopes[size:, : size + count])
            bounds.append(-felt @ self._middle - np.abs(felt) @ self._radius)
        joint = Halfspaces(np.vstack(rows), np.concatenate(bounds))
        if joint.status == "empty":
            return None
        mixed = joint.A[:, size:].any(axis=1)
        low, high = (bound[size:] for bound in joint.bounds())
        for name, own, ends in zip(self.remaining, joint.A.T[size:], high - low, strict=True):
            if not own.min(initial=0.0) < 0 < own.max(initial=0.0):
                raise InputError(f"{name} needs a min and a max; or leave it out", "inputs")
            if np.isinf(ends):
                raise Unbounded(f"the limits of {name} grow with a state that has no limit")
        system = scaled_system(steps, Halfspaces(joint.A[mixed], joint.b[mixed]), low, high)
        return system, Halfspaces(joint.A[~mixed, :size], joint.b[~mixed])


def region_of(loop: ClosedLoop, lower: Array, upper: Array) -> Halfspaces:
    """A box of states, in the coordinates of :class:`FreePlant`."""
    return Halfspaces.box((lower - loop.centre) / loop.scale, (upper - loop.centre) / loop.scale)
