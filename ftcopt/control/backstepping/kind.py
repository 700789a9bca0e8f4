"""Backstepping for plants in strict-feedback form."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from pydantic import Field
from scipy.special import comb

from ftcopt.arrays import Array, checked_array
from ftcopt.control.backstepping.equations import MAX_CHAIN, derive, find_chain
from ftcopt.errors import DesignError, InputError
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.plant.linear import discretise
from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Context, Controller, Estimates, View
from ftcopt.solvers.graphs.building import column

# An actuator that is weaker than this is not compensated any further.
LEAST_GAIN = 0.05


class Backstepping(Controller):
    """Makes the first state of a chain follow its set point, each state steering the one before."""

    chain: Names | None = None
    """The states, from the controlled one to the one that the input drives. Default: the path
    from the state with a wanted value, else the longest that is in strict-feedback form."""
    gains: Positive | list[Positive] | None = None
    """The rate at which each step's error decays, per unit of time. Default: twice the plant's
    typical rate, but at most 0.2 per sample."""
    weights: list[Positive] | None = None
    """The weight on each squared error in the Lyapunov function, in the plant's units; textbooks
    use 1. Default: such that the units do not matter."""
    reference_time: NonNegative | None = None
    """The time constant of the filter on the set point, whose order is the chain's length; 0 for
    none. Default: a fifth of the plant's longest time constant, but at least 1 / the least gain."""
    guard: Positive = Field(default=0.01, lt=1)
    """The law divides by each link's strength, which it keeps above this share of its steady
    value, and of the same sign."""

    def _settings(self, plant: Plant) -> tuple[str, list[str], list[float]]:
        """The input, the chain and the gains."""
        inputs = self.driven(plant)
        if len(inputs) != 1:
            raise InputError(f"must name one input, of {', '.join(inputs)}", "inputs")
        chain = find_chain(plant, inputs[0]) if self.chain is None else list(self.chain)
        if not 0 < len(plant.index("states", chain, "chain")) <= MAX_CHAIN:
            raise InputError(f"needs 1 to {MAX_CHAIN} states", "chain")
        gains = self.gains or min(2 / plant.scales.time, 0.2 / (self.period(plant) or 1e-300))
        gains = gains if isinstance(gains, list) else [gains] * len(chain)
        if self.weights is not None:
            checked_array(self.weights, "weights", (len(chain),))
        return inputs[0], chain, checked_array(gains, "gains", (len(chain),)).tolist()

    def check(self, context: Context) -> list[Exhibit]:
        driven, chain, gains = self._settings(context.plant)
        derive(context.plant, chain, driven, gains)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        plant = context.plant
        driven, chain, gains = self._settings(plant)
        law, weights = derive(plant, chain, driven, gains, self.weights, self.guard)
        poles = self._poles(plant, law, chain, driven)
        time = self.reference_time
        if time is None:
            time = max(plant.scales.slowest / 5, 1 / min(gains))
        rows = list(zip(chain, [*chain[1:], driven], gains, weights, strict=True))
        caption = f"The set point of {chain[0]} is filtered with a time constant of {time:.3g}."
        context.show(
            Table("Backstepping", ["state", "steered by", "gain", "weight"], rows, caption)
        )
        return {
            "evidence": "linear",
            "input": driven,
            "chain": chain,
            "gains": gains,
            "weights": weights,
            "reference_time": time,
            "poles": np.sort(poles.real)[::-1],
        }

    def _poles(self, plant: Plant, law: ca.Function, chain: list[str], driven: str) -> np.ndarray:
        """The closed loop's poles. The law says nothing of the other states or of sampling."""
        point, linear = plant.operating_point, plant.linearise().checked()
        r = np.append(point.values[chain[0]], np.zeros(len(chain)))
        command = law(plant.x, point.u, 0, 0, plant.parameter_vector(), r)[0]
        K = ca.Function("K", [plant.x], [ca.jacobian(command, plant.x)])(point.x).full()
        B, slack = linear.B[:, [plant.inputs.index(driven)]], 1e-7 / plant.scales.slowest
        poles = np.linalg.eigvals(linear.A + B @ K)
        if poles.real.max() > slack:
            raise DesignError(
                f"holding {chain[0]} leaves the other states with a pole at "
                f"{poles.real.max():+.3g}; control another state, or use the kind lqr or nmpc",
                "chain",
            )
        if period := self.period(plant):
            F, G = discretise(linear.A, B, period)
            if np.abs(np.linalg.eigvals(F + G @ K)).max() > 1 + slack * period:
                raise DesignError(
                    f"the loop is unstable when sampled every {period:g}; lower the gains, "
                    "shorten sample_time or set continuous = true",
                    "gains",
                )
        return poles

    def _reference(self, context: Context, view: View) -> ca.SX:
        """The filtered set point and its derivatives, from 1 / (time s + 1)^n."""
        plant, design = context.plant, context.design
        head, time, n = design["chain"][0], design["reference_time"], len(design["chain"])
        target = view.x_set[plant.states.index(head)]
        if view.loop is None or not time:
            return column(target, np.zeros(n))
        scales = plant.scales.named[head] / time ** np.arange(n)
        states = [
            view.state("reference" + "'" * i, 0.0 if i else target, scales[i]) for i in range(n)
        ]
        values = column(*(state.symbol for state in states))
        away = values - column(target, np.zeros(n - 1))
        A: Array = np.eye(n, k=1)
        A[-1] = -comb(n, np.arange(n)) / time ** np.arange(n, 0, -1)
        period = self.period(plant)
        # The mean rate over a sample, so that a sampled filter stays on the exact curve.
        mean = discretise(A, A, period)[1] / period if period else A
        for state, rate in zip(states, (ca.DM(mean) @ away).elements(), strict=True):
            state.rate = rate
        return column(values, ca.DM(A[-1:]) @ away)

    def law(self, context: Context, view: View) -> ca.SX:
        plant, design = context.plant, context.design
        chain, driven = design["chain"], design["input"]
        law = derive(plant, chain, driven, design["gains"], design["weights"], self.guard)[0]
        gain, bias = ca.SX.ones(len(plant.inputs)), ca.SX.zeros(len(plant.inputs))
        if view.loop is not None:
            gain, bias = Estimates(context, view.loop, self.observer).actuators
        p, i = plant.parameter_vector(view.parameters), plant.inputs.index(driven)
        wanted = law(view.x, view.u, view.f, view.w, p, self._reference(context, view))[0]
        return (wanted - bias[i]) / ca.fmax(gain[i], LEAST_GAIN)
