"""The backstepping law in the loop, with the filter on its set point."""

import casadi as ca
import numpy as np
from scipy.special import comb

from ftcopt.control.backstepping.design import BacksteppingDesign
from ftcopt.control.backstepping.equations import derive
from ftcopt.control.backstepping.settings import BacksteppingSettings
from ftcopt.plant import Plant
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Context, Estimates, View
from ftcopt.solvers.graphs.building import column

# An actuator that is weaker than this is not compensated any further.
LEAST_GAIN = 0.05


def command(settings: BacksteppingSettings, context: Context, view: View) -> ca.SX:
    """The command that makes the law's input arrive, in spite of a known actuator fault."""
    plant, design = context.plant, BacksteppingDesign(**context.design)
    law = derive(plant, design.chain, design.input, design.gains, design.weights, settings.guard)[0]
    r = _reference(plant, design, view, settings.period(plant))
    wanted = law(view.x, view.u, view.f, view.w, plant.parameter_vector(view.parameters), r)[0]
    if view.loop is None:
        return wanted
    gain, bias = Estimates(context, view.loop, settings.observer).actuators
    i = plant.inputs.index(design.input)
    return (wanted - bias[i]) / ca.fmax(gain[i], LEAST_GAIN)


def _reference(plant: Plant, design: BacksteppingDesign, view: View, period: float) -> ca.SX:
    """The filtered set point and its derivatives, from 1 / (time s + 1)^n."""
    head, time, n = design.chain[0], design.reference_time, len(design.chain)
    target = view.x_set[plant.states.index(head)]
    if view.loop is None or not time:
        return column(target, np.zeros(n))
    scales = plant.scales.named[head] / time ** np.arange(n)
    states = [view.state("reference" + "'" * i, 0.0 if i else target, scales[i]) for i in range(n)]
    values = column(*(state.symbol for state in states))
    away = values - column(target, np.zeros(n - 1))
    A = np.eye(n, k=1)
    A[-1] = -comb(n, np.arange(n)) / time ** np.arange(n, 0, -1)
    # The mean rate over a sample, so that a sampled filter stays on the exact curve.
    mean = discretise(A, A, period)[1] / period if period else A
    for state, rate in zip(states, (ca.DM(mean) @ away).elements(), strict=True):
        state.rate = rate
    return column(values, ca.DM(A[-1:]) @ away)
