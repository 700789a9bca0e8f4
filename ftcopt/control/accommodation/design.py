"""The offline design of the accommodation law's tracking gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ftcopt.arrays import Array, checked_array, scaled_form, scaled_map
from ftcopt.control.accommodation.settings import AccommodationSettings
from ftcopt.control.lqr import scaled_weight
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Box, MatrixPolytope
from ftcopt.plant.forms.qlpv.search import Pairs, search
from ftcopt.plant.forms.qlpv.sector import operating_box
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Context
from ftcopt.solvers.optimise.sdp_design import CertifiedGain, Region, feedback_gain
from ftcopt.solvers.record import Recorder

# The default radius, in units of the plant's typical rate.
RADIUS = 20.0
# The default weight on the scaled inputs: slight, so that the pole region limits the gain.
EFFORT = 0.01
# That weight grows by these factors until the gain suits the sample time.
CAUTION = (1.0, 1e2, 1e4)
# The trade-off takes four more designs, so it is drawn up to this product of vertices and states.
MOST_SWEPT = 512


@dataclass(frozen=True)
class TrackingDesign:
    """In the plant's units. The ``certified`` gain is K, and its bound γ.

    ``tradeoff`` holds the designs with the least γ at other pole radii.
    """

    inputs: list[str]
    box: Box
    polytope: MatrixPolytope
    on_form: bool
    certified: CertifiedGain
    tradeoff: list[CertifiedGain]

    def to_json(self) -> dict[str, Any]:
        """As it is stored."""
        assumptions = [
            "the plant and its reference stay in the box, and the premises in their sectors",
            "estimates are exact, no input saturates, and the law acts continuously",
        ]
        if self.on_form:
            assumptions.append("δ, which depends on the tracking error, is an outside disturbance")
        return {
            "evidence": "linear",
            "assumptions": assumptions,
            "inputs": self.inputs,
            "box": self.box,
            "polytope": self.polytope.to_json(),
            **self.certified.to_json("K", "gamma"),
        }


def held_variables(settings: AccommodationSettings, context: Context) -> list[str]:
    """The states and outputs that are kept on their reference."""
    plant = context.plant
    choices = (*plant.states, *plant.outputs)
    for name in settings.hold or ():
        if name not in choices:
            raise unknown("state or output", name, choices, "hold")
    wanted = [name for name in plant.tables.operating_point.wanted if name in choices]
    return list(settings.hold or context._named_bands or wanted or plant.outputs)


def gain_weights(settings: AccommodationSettings, plant: Plant) -> tuple[Array, Array | None]:
    """The scaled Q and R, with no R for the least γ. A given K must have their sizes."""
    su = plant.scales.u[plant.index("inputs", settings.driven(plant))]
    Q = scaled_weight(settings.Q, "Q", plant.scales.x, settings.coordinates)
    R = scaled_weight(settings.R, "R", su, settings.coordinates)
    if settings.minimise == "gamma" and settings.R is not None:
        raise InputError('applies only with minimise = "cost"', "R")
    R = R if settings.R is not None else R * EFFORT * np.linalg.norm(Q, 2)
    if settings.K is not None:
        checked_array(settings.K, "K", (len(su), len(Q)))
    return Q, R if settings.minimise == "cost" else None


def design_tracking(
    settings: AccommodationSettings, plant: Plant, polytope: MatrixPolytope, record: Recorder
) -> TrackingDesign:
    """The gain for the widest box that has one, or a certificate for the given K."""
    problem, found = search(partial(GainProblem, settings, plant, polytope, record))
    swept = settings.K is None and len(problem.pairs.A) * len(plant.states) <= MOST_SWEPT
    designs = [found, *(problem.tradeoff(found.region) if swept else [])]
    time = plant.scales.slowest
    found, *others = (d.unscaled(problem.to_plant, problem.sizes, 1 / time, time) for d in designs)
    box = {name: problem.box[name] for name in (*plant.states, *plant.inputs)}
    on_form = settings.vertices == "form"
    return TrackingDesign(problem.inputs, box, problem.polytope, on_form, found, others)


class GainProblem:
    """The gain's LMIs on one polytope of [A B ...].

    Time is in units of the longest time constant, so that a stiff plant's slow modes, which decide
    γ, do not sink below the solver's tolerance.
    """

    def __init__(
        self,
        settings: AccommodationSettings,
        plant: Plant,
        polytope: MatrixPolytope,
        record: Recorder,
        reach: float,
    ) -> None:
        self.settings, self.plant, self.record = settings, plant, record
        self.box = operating_box(plant, settings.box, reach)
        self.polytope = polytope = polytope.over(self.box, record)
        self.inputs, self.period = list(settings.driven(plant)), settings.period(plant)
        self.chosen, scales = plant.index("inputs", self.inputs), plant.scales
        Q, self.R = gain_weights(settings, plant)
        # The states' scales are evened out so that the same error in each costs about alike. An
        # error in a fast state is soon over, so its gain would otherwise be left to chance.
        speeds = abs(np.diagonal(polytope.vertices, axis1=1, axis2=2)).mean(axis=0)
        costs = np.diag(Q) / np.maximum(speeds[: len(Q)] * scales.slowest, 1.0)
        self.sizes = scales.x * np.sqrt(costs.max() / costs)
        self.Q = scaled_form(Q, self.sizes / scales.x)
        self.to_plant = scales.u[self.chosen][:, None] / self.sizes
        self.given = None if settings.K is None else np.array(settings.K) / self.to_plant
        fault = f"not controllable by {', '.join(self.inputs)}"
        remedy = "give the controller another input, or narrow the box"
        A, B = self._scaled(polytope.vertices)
        self.pairs = Pairs(A, B, 1 / scales.slowest, plant.states, fault, remedy)
        radius = None
        if self.given is None:
            radius = scales.slowest / max(scales.time / RADIUS, self.period)
            radius = max(radius, 1.5 * float(abs(np.linalg.eigvals(A)).max()))
        asked = settings.decay_rate, settings.pole_radius
        self.regions = self.pairs.regions(*asked, radius, scales.slowest)

    def _scaled(self, matrices: Array) -> tuple[Array, Array]:
        scales, n = self.plant.scales, len(self.sizes)
        A, B = np.split(matrices * scales.slowest, [n], axis=-1)
        B = scaled_map(B[..., self.chosen], self.sizes, scales.u[self.chosen])
        return scaled_map(A, self.sizes), B

    def certified(self, region: Region, R: Array | None) -> CertifiedGain | None:
        """The scaled gain for the continuous loop."""
        return feedback_gain(self.pairs.A, self.pairs.B, region, self.record, self.Q, R, self.given)

    def solve(self, region: Region) -> CertifiedGain | None:
        """A certified gain under which the sampled plant is stable too."""
        free = self.settings.R is None and self.given is None and self.R is not None
        for factor in CAUTION if free else (1.0,):
            found = self.certified(region, None if self.R is None else factor * self.R)
            if found is None or self._objection(found.gain) is None:
                return found
        return None

    def _objection(self, K: Array) -> DesignError | None:
        linear, step = self.plant.linearise().checked(), self.period * self.pairs.rate
        A, B = self._scaled(np.hstack([linear.A, linear.B]))
        if np.linalg.eigvals(A - B @ K).real.max() >= 0:
            return DesignError(
                "the gain holds on the vertices of the form, but the plant itself is unstable "
                'under it at the operating point; design on vertices = "slopes"',
                "vertices",
            )
        for pair in [(A, B), *zip(self.pairs.A, self.pairs.B, strict=True)] if step else ():
            held, moved = discretise(*pair, step)
            if abs(np.linalg.eigvals(held - moved @ K)).max() >= 1:
                return DesignError(
                    f"the gain is unstable when held for {self.period:g}; shorten the "
                    "sample_time, lower the gain or pole_radius, or set continuous = true"
                )
        return None

    def cause(self, region: Region) -> DesignError | None:
        """A gain of the user's that is not stable, or one that fails outside its polytope."""
        pairs = self.pairs
        if self.given is not None:
            worst = np.linalg.eigvals(pairs.A - pairs.B @ self.given).real.max()
            if worst >= 0:
                return DesignError(
                    f"leaves a pole with real part {worst * pairs.rate:.4g} at a vertex; the law "
                    "is u = K (reference - x), so check the sign, or narrow the box",
                    "K",
                )
        found = self.certified(region, self.R)
        return self._objection(found.gain) if found else None

    def tradeoff(self, region: Region) -> list[CertifiedGain]:
        """The least γ for some pole radii around the one in use."""
        middle = region.radius or RADIUS
        regions = [replace(region, radius=middle * factor) for factor in (0.25, 0.5, 1, 2)]
        designs = (self.certified(one, None) for one in regions if not self.pairs.obstacle(one))
        return [found for found in designs if found]
