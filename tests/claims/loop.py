"""The auditor's own closed loop: sensors, holds, saturation and switches, integrated by SciPy."""

import copy

import numpy as np
from scipy.integrate import solve_ivp

from tests.claims.model import evaluate

# A run that is this many scales beyond a bound has made its point, and may be about to run away.
FAR = 0.05


class Undefined(ArithmeticError):
    """The equations have no solution from here on."""


class Loop:
    """A batch of runs, one in each column of ``x``.

    ``on`` says in which runs each controller is on; of two on one input, the later listed has it.
    ``told`` holds the parameters as the laws know them.
    """

    def __init__(self, model, x, on):
        self.model, self.x, self.time = model, x, 0.0
        self.on = {name: name in on for name in model.controllers}
        self.told, self.errors, self.held = dict(model.parameters), {}, {}

    def repeated(self, runs):
        """A batch of copies of this one run."""
        other = copy.copy(self)
        other.x, other.on, other.held = np.repeat(self.x, runs, 1), dict(self.on), dict(self.held)
        return other

    def read(self, x, terms):
        exact = self.model.readings(x, terms)
        return {name: value + self.errors.get(name, 0.0) for name, value in exact.items()}

    def _law(self, name, x, terms):
        known = self.told | dict(zip(self.model.states, x, strict=True)) | self.read(x, terms)
        laws = self.model.controllers[name]["command"]
        return {target: evaluate(law, known) for target, law in laws.items()}

    def due(self):
        """The number of the sample that falls now, or None."""
        count = self.time / self.model.sample_time
        return round(count) if abs(count - round(count)) < 1e-7 else None

    def sample(self, terms):
        """Renew the held commands that are due, also of controllers that are off."""
        step = self.model.sample_time
        for name, controller in self.model.controllers.items():
            if self.due() % round(controller.get("sample_time", step) / step) == 0:
                self.held[name] = self._law(name, self.x, terms)

    def values(self, x, terms):
        commands = {}
        for name, controller in self.model.controllers.items():
            if (on := self.on[name]) is False:
                continue
            asked = self._law(name, x, terms) if controller.get("continuous") else self.held[name]
            for target, value in asked.items():
                other = commands.get(target, self.model.inputs[target]["nominal"])
                commands[target] = value if on is True else np.where(on, value, other)
        return self.model.values(x, terms, commands)

    def advance(self, end, terms_at, **options):
        """Integrate up to ``end``, with the uncertain terms as a function of time."""
        model, shape = self.model, self.x.shape

        def rates(time, flat):
            found = np.empty(shape)
            # One run goes several times faster on numbers than on arrays of one.
            x = flat if shape[1] == 1 else flat.reshape(shape)
            for row, rate in enumerate(model.rates(self.values(x, terms_at(time)))):
                found[row] = rate
            return found.ravel()

        # A state that rests at zero may be a trace, of which every digit counts.
        floor = np.where(model.rest == 0, 1e-60, 1e-10) * model.scale
        options |= {"rtol": 1e-9, "atol": np.repeat(floor, shape[1]), "first_step": end - self.time}
        with np.errstate(all="ignore"):
            solution = solve_ivp(rates, (self.time, end), self.x.ravel(), **options)
        if not solution.success:
            raise Undefined(f"no solution beyond t = {solution.t[-1]:.6g}")
        self.x, self.time = solution.y[:, -1].reshape(shape), end
        return solution


def edges(times, start, end):
    """The distinct ``times`` after ``start``, in order, up to and including ``end``."""
    found = np.unique(np.round([*times, end], 10))
    return found[(found > start + 1e-10) & (found <= end + 1e-10)].tolist()
