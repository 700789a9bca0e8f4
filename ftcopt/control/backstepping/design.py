"""The chain, the gains and the weights of a backstepping law, and the check of its loop."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_array
from ftcopt.control.backstepping.equations import derive
from ftcopt.control.backstepping.settings import BacksteppingSettings
from ftcopt.errors import DesignError, InputError
from ftcopt.plant import Plant
from ftcopt.plant.linear import discretise

MAX_CHAIN = 8


@dataclass(frozen=True)
class BacksteppingDesign:
    """``poles`` are the real parts of the closed loop's, slowest first."""

    input: str
    chain: list[str]
    gains: list[float]
    weights: list[float]
    reference_time: float
    poles: Array
    evidence: str = "linear"


def design_law(settings: BacksteppingSettings, plant: Plant) -> BacksteppingDesign:
    """Fill in the defaults, and refuse a law that leaves the linearised loop unstable."""
    driven, chain, gains = chain_and_gains(settings, plant)
    law, weights = derive(plant, chain, driven, gains, settings.weights, settings.guard)
    time = settings.reference_time
    if time is None:
        time = max(plant.scales.slowest / 5, 1 / min(gains))
    poles = _poles(plant, law, chain, driven, settings.period(plant))
    return BacksteppingDesign(driven, chain, gains, weights, time, np.sort(poles.real)[::-1])


def chain_and_gains(
    settings: BacksteppingSettings, plant: Plant
) -> tuple[str, list[str], list[float]]:
    """The input, the chain and the gains."""
    inputs = settings.driven(plant)
    if len(inputs) != 1:
        raise InputError(f"must name one input, of {', '.join(inputs)}", "inputs")
    chain = _find_chain(plant, inputs[0]) if settings.chain is None else list(settings.chain)
    if not 0 < len(plant.index("states", chain, "chain")) <= MAX_CHAIN:
        raise InputError(f"needs 1 to {MAX_CHAIN} states", "chain")
    gains = settings.gains or min(2 / plant.scales.time, 0.2 / (settings.period(plant) or 1e-300))
    gains = gains if isinstance(gains, list) else [gains] * len(chain)
    if settings.weights is not None:
        checked_array(settings.weights, "weights", (len(chain),))
    return inputs[0], chain, checked_array(gains, "gains", (len(chain),)).tolist()


def _poles(plant: Plant, law: ca.Function, chain: list[str], driven: str, period: float) -> Array:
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
    if period:
        F, G = discretise(linear.A, B, period)
        if np.abs(np.linalg.eigvals(F + G @ K)).max() > 1 + slack * period:
            raise DesignError(
                f"the loop is unstable when sampled every {period:g}; lower the gains, "
                "shorten sample_time or set continuous = true",
                "gains",
            )
    return poles


def _find_chain(plant: Plant, driven: str) -> list[str]:
    """The shortest path to the input from a state with a wanted value, else the longest chain."""
    linear = plant.linearise()
    reached = np.flatnonzero(linear.B[:, plant.inputs.index(driven)])
    paths = {int(i): [plant.states[i]] for i in reached}
    for i in (queue := list(paths)):
        for j in np.flatnonzero(linear.A[:, i]).tolist():
            if j not in paths and len(paths[i]) < MAX_CHAIN:
                paths[j] = [plant.states[j], *paths[i]]
                queue.append(j)
    wanted = plant.tables.operating_point.wanted
    read_by = {state: output for state, (output, _, _) in plant.direct.items()}
    asked = [path for path in paths.values() if {path[0], read_by.get(path[0])} & set(wanted)]
    failure: Exception = InputError(f"{driven} moves no state at the operating point", "inputs")
    for path in asked or sorted(paths.values(), key=len, reverse=True):
        try:
            derive(plant, path, driven, [1.0] * len(path))
        except (InputError, DesignError) as error:
            error.message = f"was taken to be {', '.join(path)}, which fails: {error.message}"
            failure = error
        else:
            return path
    raise failure
