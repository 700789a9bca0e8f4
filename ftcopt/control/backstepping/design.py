"""The chain, the gains and the weights of a backstepping law, and the check of its loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ftcopt.arrays import Array, checked_array
from ftcopt.control.backstepping.equations import derive
from ftcopt.control.backstepping.settings import BacksteppingSettings
from ftcopt.control.features import scaled_slopes
from ftcopt.control.held import judged
from ftcopt.control.noise import QUIET, spread, state_scatter
from ftcopt.errors import DesignError, InputError
from ftcopt.plant import Plant
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Context

MAX_CHAIN = 8
# Default gains should leave at most this share of the offset that there is with no control.
OFFSET, GAIN_MARGIN = 0.75, 1.3
# The multiples of the usual gain that are tried on top of each state's own rate.
FACTORS = (1, 2, 0.5, 4, 0.25, 0.1)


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


def design_law(settings: BacksteppingSettings, context: Context) -> BacksteppingDesign:
    """Fill in the defaults, and refuse a law that leaves the linearised loop unstable."""
    plant = context.plant
    driven, chain, gains = chain_and_gains(settings, context)
    loop = _LinearLoop(settings, plant, chain, driven, gains)
    if settings.gains is None:
        loop = _tuned(loop, state_scatter(context))
    loop.require_stable()
    time = settings.reference_time
    if time is None:
        time = max(plant.scales.slowest / 5, 1 / min(loop.gains))
    poles = np.sort(loop.poles.real)[::-1]
    return BacksteppingDesign(driven, chain, loop.gains, loop.weights, time, poles)


def chain_and_gains(
    settings: BacksteppingSettings, context: Context
) -> tuple[str, list[str], list[float]]:
    """The input, the chain, and the gains as given or else the first to try."""
    plant = context.plant
    inputs, given = settings.driven(plant), settings.chain
    if len(inputs) != 1:
        raise InputError(f"must name one input, of {', '.join(inputs)}", "inputs")
    chain = _find_chain(plant, inputs[0], judged(context)) if given is None else list(given)
    if not 0 < len(plant.index("states", chain, "chain")) <= MAX_CHAIN:
        raise InputError(f"needs 1 to {MAX_CHAIN} states", "chain")
    gains = settings.gains or min(2 / plant.scales.time, 0.2 / (settings.period(plant) or 1e-300))
    gains = gains if isinstance(gains, list) else [gains] * len(chain)
    if settings.weights is not None:
        checked_array(settings.weights, "weights", (len(chain),))
    return inputs[0], chain, checked_array(gains, "gains", (len(chain),)).tolist()


@dataclass
class _LinearLoop:
    """The scaled, linearised plant under the law u = K x with these gains."""

    settings: BacksteppingSettings
    plant: Plant
    chain: list[str]
    driven: str
    gains: list[float]

    def __post_init__(self) -> None:
        plant, settings, chain, point = (
            self.plant,
            self.settings,
            self.chain,
            self.plant.operating_point,
        )
        law, self.weights = derive(
            plant, chain, self.driven, self.gains, settings.weights, settings.guard
        )
        r = np.append(point.values[chain[0]], np.zeros(len(chain)))
        command = law(plant.x, point.u, 0, 0, plant.parameter_vector(), r)[0]
        self.K = scaled_slopes(plant, command / plant.scales.named[self.driven])[0]
        linear, self.period = scaled_model(plant).checked(), settings.period(plant)
        self.A, self.B = linear.A, linear.B[:, [plant.inputs.index(self.driven)]]
        self.poles = np.linalg.eigvals(self.A + self.B @ self.K)

    def growth(self, factor: float = 1.0) -> float:
        """The rate of the least stable mode of the sampled loop, with this factor on its gain."""
        if not self.period:
            return float(np.linalg.eigvals(self.A + factor * self.B @ self.K).real.max())
        F, G = discretise(self.A, self.B, self.period)
        return float((np.abs(np.linalg.eigvals(F + factor * G @ self.K)).max() - 1) / self.period)

    def offset(self) -> float:
        """What a steady error of the actuator does to the first state, over what it would alone.

        That is 1 / |1 + loop gain| at rest.
        """
        sizes = [np.linalg.slogdet(A)[1] for A in (self.A, self.A + self.B @ self.K)]
        # An integrator outside the loop would make both zero.
        return float(np.exp(sizes[0] - sizes[1])) if np.isfinite(sizes[1]) else 0.0

    def require_stable(self) -> None:
        """The law says nothing of the other states or of sampling."""
        slack = 1e-7 / self.plant.scales.slowest
        if self.poles.real.max() > slack:
            raise DesignError(
                f"holding {self.chain[0]} leaves the other states with a pole at "
                f"{self.poles.real.max():+.3g}; control another state, or use the kind lqr or nmpc",
                "chain",
            )
        if self.growth() > slack:
            raise DesignError(
                f"the loop is unstable when sampled every {self.period:g}; lower the gains, "
                "shorten sample_time or set continuous = true",
                "gains",
            )


def _tuned(usual: _LinearLoop, scatter: Array) -> _LinearLoop:
    """The first loop that has a gain margin, is quiet, and shrinks offsets; else the least bad.

    The law replaces each state's own decay by its gain. Where that is slower, it feeds back with
    the wrong sign and magnifies every error of the model. So the other gains that are tried are
    never below a state's own rate.
    """
    plant, pace = usual.plant, usual.gains[0]
    own = -np.diag(usual.A)[plant.index("states", usual.chain)]

    def flaws(loop: _LinearLoop) -> tuple[bool, bool, float]:
        slack, noise = 1e-7 / plant.scales.slowest, float(spread(loop.K, scatter)[0])
        excess = max(noise / QUIET, loop.offset() / OFFSET, 1)
        return loop.growth() > slack, loop.growth(GAIN_MARGIN) > slack, excess

    best, least = usual, flaws(usual)
    for factor in FACTORS:
        if least == (False, False, 1):
            break
        loop = replace(usual, gains=(np.maximum(own, 0) + factor * pace).tolist())
        if (found := flaws(loop)) < least:
            best, least = loop, found
    return best


def _find_chain(plant: Plant, driven: str, first: Sequence[str]) -> list[str]:
    """The path to the input from a state in ``first`` or with a wanted value, else the longest."""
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
    preferred = [path for path in paths.values() if path[0] in first]
    for path in preferred + (asked or sorted(paths.values(), key=len, reverse=True)):
        try:
            derive(plant, path, driven, [1.0] * len(path))
            if path in preferred:
                # Holding it may leave the other states unstable, where another choice does not.
                usual = [1 / plant.scales.time] * len(path)
                ideal = BacksteppingSettings(continuous=True)
                _LinearLoop(ideal, plant, path, driven, usual).require_stable()
        except (InputError, DesignError) as error:
            error.message = f"was taken to be {', '.join(path)}, which fails: {error.message}"
            failure = error
        else:
            return path
    raise failure
