"""A study's tables as NumPy functions. Python reads the formulas, and ftcopt is not imported.

A value is a number, or an array with one entry for each of a batch of runs.
"""

import functools

import numpy as np

FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sqrt", "sin", "tanh", "where", "clip")}
FUNCTIONS |= {"abs": np.abs, "min": np.minimum, "max": np.maximum, "__builtins__": {}}


@functools.lru_cache(maxsize=1000)
def _code(formula):
    return compile(str(formula), "formula", "eval")


def evaluate(formula, values):
    """The value of a formula that the generator wrote."""
    return eval(_code(formula), FUNCTIONS, values) if isinstance(formula, str) else formula


class Model:
    """The plant. Each state's ``guess`` is its steady value, and each has a ``scale``."""

    def __init__(self, tables):
        self.tables, self.sample_time = tables, tables["sample_time"]
        self.states = list(tables["states"])
        self.rest = np.array([[state["guess"]] for state in tables["states"].values()], float)
        self.scale = np.array([[state["scale"]] for state in tables["states"].values()], float)
        self.inputs, self.outputs = tables.get("inputs", {}), tables.get("outputs", {})
        self.controllers = tables.get("controllers", {})
        self.parameters = tables.get("parameters", {})
        self.noise = tables.get("diagnosis", {}).get("noise", {})
        uncertain = tables.get("faults", {}) | tables.get("disturbances", {})
        self.declared = {name: [each["min"], each["max"]] for name, each in uncertain.items()}
        self.healthy = self.parameters | dict.fromkeys(uncertain, 0.0)
        self._limits = [each | {"value": name} for name, each in tables["states"].items()]
        self._limits += [each | {"scale": 1} for each in tables.get("constraints", {}).values()]

    def values(self, x, terms, commands):
        """Every name's value, given the uncertain ``terms`` and the commands before saturation."""
        values = terms | dict(zip(self.states, x, strict=True))
        for name, limits in self.inputs.items():
            low, high = evaluate(limits["min"], values), evaluate(limits["max"], values)
            values[name] = np.minimum(np.maximum(commands.get(name, limits["nominal"]), low), high)
        return values

    def rates(self, values):
        return [evaluate(self.tables["equations"][name], values) for name in self.states]

    def readings(self, x, terms):
        values = terms | dict(zip(self.states, x, strict=True))
        return {name: evaluate(formula, values) for name, formula in self.outputs.items()}

    def excess(self, values):
        """How far the worst limit is passed, in scales; negative while all are kept."""
        worst = -np.inf
        for limit in self._limits:
            value = evaluate(limit["value"], values)
            for side, sign in (("min", -1), ("max", 1)):
                if side in limit:
                    gap = sign * (value - evaluate(limit[side], values)) / limit["scale"]
                    worst = np.maximum(worst, gap)
        return worst

    def needs_estimates(self, controller):
        """Whether a law names a state, and so runs on whatever ftcopt takes that state to be."""
        laws = self.controllers[controller]["command"].values()
        return any(name in self.states for law in laws for name in _code(law).co_names)
