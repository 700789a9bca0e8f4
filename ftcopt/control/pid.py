"""PID control of one variable by one input, with anti-windup."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.exhibits import Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise, gramian, minimal
from ftcopt.settings import NonNegative, Number, Positive
from ftcopt.simulation import Context, Controller, View

# Default tunings keep the loop stable with its gain this many times higher.
GAIN_MARGIN = 2.5


class Pid(Controller):
    """u = u0 + gain (e + ∫e dt / integral_time - derivative_time y'), with e = set point - y.

    The derivative acts on the filtered measurement. While the input saturates, the integral is
    drawn back to the limit (back-calculation).
    """

    variable: str | None = None
    """The output or state that it holds. Default: the first with a wanted value, else the first
    output that its input moves."""
    gain: Number | None = None
    """Input units per unit of error, with the sign of the plant's response. Default: from a search
    on the linear model, for the least squared error with a gain margin of 2.5."""
    integral_time: Positive | Literal[False] | None = None
    """The integral time, or `false` for none. Default: from the same search."""
    derivative_time: NonNegative = 0.0
    """The derivative time."""
    filter_time: Positive | None = None
    """The time constant of the derivative's filter. Default: a tenth of the derivative time, but
    at least one sample."""
    tracking_time: Positive | Literal[False] | None = None
    """The time constant with which the integral is drawn back while the input saturates, or
    `false` for no anti-windup. Default: the integral time."""

    def driven(self, plant: Plant) -> list[str]:
        names = super().driven(plant)
        if len(names) > 1:
            raise InputError("a PID drives one input; name it, and add a PID for each", "inputs")
        return names

    def _model(self, plant: Plant, name: str) -> tuple[Array, Array, Array, float]:
        """The scaled (A, b, c, d) from its input to ``name``."""
        model, j = scaled_model(plant).checked(), plant.inputs.index(self.driven(plant)[0])
        if name in plant.states:
            return model.A, model.B[:, j], np.eye(len(model.A))[plant.states.index(name)], 0.0
        i = plant.outputs.index(name)
        return model.A, model.B[:, j], model.C[i], model.D[i, j]

    def _variable(self, plant: Plant) -> str:
        names = (*plant.outputs, *plant.states)
        if self.variable is not None:
            if self.variable not in names:
                raise unknown("output or state", self.variable, names, "variable")
            return self.variable
        for name in (*plant.tables.operating_point.wanted, *plant.outputs):
            if name in names:
                A, b, c, d = self._model(plant, name)
                s = 1j / plant.scales.time
                if abs(c @ np.linalg.solve(s * np.eye(len(A)) - A, b) + d) > 1e-9:
                    return name
        raise InputError("its input moves no output; name the variable to hold", "variable")

    def needed_states(self, plant: Plant) -> Sequence[str]:
        return [name] if (name := self._variable(plant)) in plant.states else []

    def _filter(self, plant: Plant) -> float:
        return max(self.filter_time or self.derivative_time / 10, self.period(plant))

    def _cost(self, plant: Plant, model: tuple[Any, ...], gain: float, reset: float) -> float:
        """The summed squared error after a set-point step and a load step; infinite if unstable."""
        A, b, c, d = model
        n, h = len(A), self.period(plant) or plant.sample_time
        lag = max(self._filter(plant), h)
        lead = self.derivative_time / lag
        # Deviations from the final state: x, the integral, the filter, the last input.
        y = np.append(c, [0, 0, d])
        unit = np.eye(n + 3)
        u = unit[n] - gain * (y + lead * (y - unit[n + 1]))
        integral = unit[n] - gain * h * reset * y if reset else 0 * y
        top = A @ unit[:n] + np.outer(b, u)
        closed = np.vstack([top, integral, unit[n + 1] + h / lag * (y - unit[n + 1]), u])
        if np.abs(np.linalg.eigvals(closed)).max() > 1 - 1e-12:
            return np.inf
        error = gramian(closed.T, np.outer(y, y))
        step = np.append(c, [0, 0, 0]) / (c @ c or 1.0)
        return float(step @ error @ step + (error[n, n] if reset else 0.0))

    def design(self, context: Context) -> dict[str, Any]:
        plant = context.plant
        name, target = self._variable(plant), self.driven(plant)[0]
        units = plant.scales.named[target] / plant.scales.named[name]
        h = self.period(plant) or plant.sample_time
        A, b, c, d = self._model(plant, name)
        # A mode that this loop neither moves nor sees is another loop's business.
        A, b, c = minimal(A, b, c)
        A, B = discretise(A, b[:, None], h) if len(A) else (A, b[:, None])
        model = (A, B[:, 0], c, d)
        # Beyond 5, an error of a fifth of the scale would saturate the input.
        sizes = np.geomspace(0.01, 5, 16)
        gains = [*sizes, *-sizes] if self.gain is None else [self.gain / units]
        resets = list(1 / np.geomspace(5 * h, 30 * plant.scales.slowest, 14))
        if self.integral_time is not None:
            resets = [1 / self.integral_time if self.integral_time else 0.0]
        tunings = [(gain, reset) for gain in gains for reset in resets]
        if len(tunings) > 1:
            costs = [
                sum(self._cost(plant, model, gain * factor, reset) for factor in (1, GAIN_MARGIN))
                for gain, reset in tunings
            ]
            if not np.isfinite(min(costs)):
                raise DesignError(
                    f"no tuning was found that holds {name} by {target} with a gain margin; give "
                    "gain and integral_time, hold another variable, or use kind = 'lqr'"
                )
            tunings = [tunings[int(np.argmin(costs))]]
        gain, reset = tunings[0]
        stable = bool(np.isfinite(self._cost(plant, model, gain, reset)))
        result = {
            "input": target,
            "variable": name,
            "gain": gain * units,
            "integral_time": 1 / reset if reset else None,
            "derivative_time": self.derivative_time,
            "stable_alone": stable,
        }
        columns = [key.replace("_", " ") for key in result]
        caption = (
            "Stability is that of the linear modes that this loop moves and sees, with it alone."
        )
        context.show(Table("PID tuning", columns, [list(result.values())], caption))
        return {"evidence": "linear", **result}

    def law(self, context: Context, view: View) -> ca.SX:
        plant, design = context.plant, context.design
        name, gain, j = design["variable"], design["gain"], plant.inputs.index(design["input"])
        if name in plant.states:
            y, wanted = (v[plant.states.index(name)] for v in (view.x, view.x_set))
        else:
            y, wanted = (v[plant.outputs.index(name)] for v in (view.y, view.y_set))
        command = plant.operating_point.u[j] + gain * (wanted - y)
        if self.derivative_time:
            smooth = view.state("filtered", y, plant.scales.named[name])
            smooth.rate = (y - smooth.symbol) / self._filter(plant)
            command -= gain * self.derivative_time * smooth.rate
        if design["integral_time"]:
            integral = view.state("integral", 0.0, plant.scales.u[j])
            command += integral.symbol
            integral.rate = gain * (wanted - y) / design["integral_time"]
            if self.tracking_time is not False:
                low, high = (side[j] for side in plant.input_limits(view.x, view.parameters))
                tracking = max(self.tracking_time or design["integral_time"], self.period(plant))
                integral.rate += (ca.fmax(ca.fmin(command, high), low) - command) / tracking
        return command
