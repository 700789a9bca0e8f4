"""PID control of one variable by one input, with anti-windup."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.features import (
    analysed_states,
    approximations,
    captioned,
    is_batch,
    late_outputs,
    travel_times,
)
from ftcopt.control.held import warn_if_unjudged
from ftcopt.control.single_loop import SingleLoop
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.exhibits import Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import minimal
from ftcopt.settings import NonNegative, Number, Positive
from ftcopt.simulation import Context, Controller, View
from ftcopt.simulation.scenario.actuators import sent_commands
from ftcopt.solvers.graphs.building import clip


class Pid(Controller):
    """u = u0 + gain (e + ∫e dt / integral_time - derivative_time y'), with e = set point - y.

    The derivative acts on the filtered measurement. While the input is at a limit or at its rate
    limit, the integral is drawn back to what the actuator can do (back-calculation).
    """

    _tuning_keys = ("gain",)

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
        # An estimate learns of a disturbance no sooner than the analyser behind it.
        name = analysed_states(plant).get(name, name)
        if name in plant.states and name not in late_outputs(plant):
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
        # A late output with the name of a state is read as it comes, unless there is an observer.
        read = () if self.observer else late_outputs(plant)
        name = self._variable(plant)
        return [name] if name in plant.states and name not in read else []

    def _filter(self, plant: Plant) -> float:
        return max(self.filter_time or self.derivative_time / 10, self.period(plant))

    def _waiting(self, plant: Plant, name: str) -> float:
        """The most by which an analyser's hold ages the reading of ``name``."""
        return plant.ode.periods.get(analysed_states(plant).get(name, name), 0.0)

    def _loop(self, plant: Plant, name: str, waiting: float) -> SingleLoop:
        # A mode that this loop neither moves nor sees is another loop's business.
        A, b, c, d = self._model(plant, name)
        h = self.period(plant) or plant.sample_time
        lag = max(self._filter(plant), h)
        return SingleLoop.sampled(*minimal(A, b, c), d, waiting, h, lag, self.derivative_time)

    def _tuning(self, plant: Plant, name: str, units: float) -> tuple[float, float]:
        """The scaled gain, and 1 / integral time."""
        [target] = self.driven(plant)
        # At its rate limit, an input trails a step of half its scale by this much on average.
        waiting = self._waiting(plant, name) + travel_times(plant, [target])[0] / 4
        dead = waiting + max((item.length for item in plant.ode.dead_times), default=0.0)
        loop = self._loop(plant, name, waiting)
        sizes, times = loop.candidates(plant.scales.slowest + waiting, dead)
        gains = [*sizes, *-sizes] if self.gain is None else [self.gain / units]
        resets = list(1 / times)
        if self.integral_time is not None:
            resets = [1 / self.integral_time if self.integral_time else 0.0]
        tunings = [(gain, reset) for gain in gains for reset in resets]
        if best := tunings[0] if len(tunings) == 1 else loop.best(tunings, late=dead > 0):
            return best
        other = "nmpc" if is_batch(plant) else "lqr"
        raise DesignError(
            f"no tuning was found that holds {name} by {target} with a gain margin; give "
            f"gain and integral_time, hold another variable, or use kind = {other!r}"
        )

    def design(self, context: Context) -> dict[str, Any]:
        plant = context.plant
        name, target = self._variable(plant), self.driven(plant)[0]
        if self.variable is None:
            warn_if_unjudged(context, [name], "variable")
        units = plant.scales.named[target] / plant.scales.named[name]
        gain, reset = self._tuning(plant, name, units)
        loop = self._loop(plant, name, self._waiting(plant, name))
        result = {
            "input": target,
            "variable": name,
            "gain": gain * units,
            "integral_time": 1 / reset if reset else None,
            "derivative_time": self.derivative_time,
            "stable_alone": bool(np.isfinite(loop.cost(gain, reset))),
        }
        columns = [key.replace("_", " ") for key in result]
        left_out = approximations(plant, "An analyser's period counts as further dead time.")
        caption = captioned(
            "Stability is that of the linear modes that this loop moves and sees, with it alone.",
            left_out,
        )
        context.show(Table("PID tuning", columns, [list(result.values())], caption))
        return {"evidence": "linear", **result, **left_out}

    def _reach(self, plant: Plant, view: View, command: ca.SX) -> ca.SX:
        """How far the actuator will have followed ``command`` by the next sample."""
        [name] = self.driven(plant)
        j = plant.inputs.index(name)
        low, high = (side[j] for side in plant.input_limits(view.x, view.parameters))
        command = ca.fmax(ca.fmin(command, high), low)
        if name not in plant.ode.rates or view.loop is None:
            return command
        position = sent_commands(view.loop, plant)[j]
        most = plant.ode.rates[name] * (self.period(plant) or plant.sample_time)
        return clip(command, position - most, position + most)

    def law(self, context: Context, view: View) -> ca.SX:
        plant, design = context.plant, context.design
        name, gain, j = design["variable"], design["gain"], plant.inputs.index(design["input"])
        if self.needed_states(plant):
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
                tracking = max(self.tracking_time or design["integral_time"], self.period(plant))
                integral.rate += (self._reach(plant, view, command) - command) / tracking
        return command
