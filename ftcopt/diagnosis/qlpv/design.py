"""The offline design of the qLPV PI observer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, checked_weight, scaled_map
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.joint import JointDesign, joint_design, joint_inputs
from ftcopt.diagnosis.qlpv.settings import ObserverSettings
from ftcopt.diagnosis.qlpv.structure import ObserverStructure, structure_of
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant.forms.qlpv.search import Pairs, search
from ftcopt.plant.forms.qlpv.sector import exactness, operating_box, rates_of
from ftcopt.plant.forms.terms import may_jump, names_in
from ftcopt.solvers.optimise.sdp_design import CertifiedGain, Region, observer_gain
from ftcopt.solvers.record import Recorder

# The states' own drift, beside that of the faults, in the variance that is minimised.
STATE_DRIFT = 0.1
# The default bandwidth stays where each fault keeps this share of its slow effect on the outputs.
ROLL_OFF = 0.1
# It is lowered until noise scatters each estimate by at most this share of its scale, but not below
# this share of the plant's slowest rate.
SCATTER, SLOWEST = 0.02, 0.3


@dataclass(frozen=True)
class ObserverDesign:
    """In the plant's units. The ``certified`` gain is H, and its bound the noise gain."""

    structure: ObserverStructure
    exactness: float
    bandwidth: float
    certified: CertifiedGain
    joint: JointDesign | None

    def to_json(self) -> dict[str, Any]:
        """As it is stored."""
        structure, model = self.structure, self.structure.model
        assumptions = [
            "the plant and its estimate stay in the box, and the premises in their sectors",
            "the faults are constant, and only those that are estimated occur",
        ]
        if may_jump(ca.vertsplit(rates_of(model.plant))):
            assumptions.append("the equations are continuous in the box")
        return {
            "evidence": "linear",
            "assumptions": assumptions,
            "estimates": model.names,
            "box": structure.box,
            "form": structure.form.to_json(),
            "exactness": self.exactness,
            "errors": structure.errors.to_json(),
            "scheduled": [premise.name for premise in structure.scheduled],
            "bandwidth": self.bandwidth,
            **self.certified.to_json("H", "noise_gain"),
            "joint": self.joint and self.joint.to_json(),
        }


def checked_structure(settings: ObserverSettings, model: Augmented) -> ObserverStructure:
    """The observer's structure, if the settings suit the plant."""
    plant = model.plant
    if not plant.outputs:
        raise InputError("needs a measurement; add one under [outputs]")
    signals = model.names[len(plant.states) :]
    levels = settings.threshold if isinstance(settings.threshold, dict) else {}
    named = {"start": (settings.start, model.names), "threshold": (levels, signals)}
    for key, (given, names) in named.items():
        for name in set(given).difference(names):
            raise unknown("estimate", name, names, key)
    if settings.synthesis == "joint":
        joint_inputs(model)
        checked_weight(1 if settings.Q is None else settings.Q, "Q", len(plant.states))
    for key in ("multiplier", "Q") if settings.synthesis == "separate" else ():
        if getattr(settings, key) is not None:
            raise InputError('applies only with synthesis = "joint"', key)
    structure = structure_of(settings, model)
    exactness(plant, structure.form, operating_box(plant, settings.box))
    return structure


def design_observer(
    settings: ObserverSettings, model: Augmented, record: Recorder, noise: Array
) -> ObserverDesign:
    """The gains for the widest box that has any. ``noise`` is that stated for each sensor."""
    structure = structure_of(settings, model)
    problem, found = search(
        lambda reach: ObserverProblem(settings, structure, reach, record, noise)
    )
    error = exactness(model.plant, problem.structure.form, problem.structure.box)
    found = found.unscaled(problem.to_plant, problem.scales, problem.rate, problem.per_sample)
    return ObserverDesign(problem.structure, error, problem.rate, found, problem.joint)


class ObserverProblem:
    """The observer's LMIs over one box, with time in units of 1 / bandwidth."""

    def __init__(
        self,
        settings: ObserverSettings,
        structure: ObserverStructure,
        reach: float,
        record: Recorder,
        noise: Array,
    ) -> None:
        model, errors, plant = structure.model, structure.errors, structure.model.plant
        self.settings, self.model, self.record = settings, model, record
        ranges = operating_box(plant, settings.box, reach)
        # A command has the range of its input.
        box = {name: ranges[name.removesuffix(".command")] for name in names_in(model.symbols)}
        form = structure.form.over(box, record)
        known = dict(zip(form.premises, form.sectors, strict=True))
        own = replace(errors, premises=[p for p in errors.premises if p not in known])
        known |= dict(zip(own.premises, own.over(box, record).sectors, strict=True))
        self.errors = errors.within([known[premise] for premise in errors.premises])
        self.structure = replace(structure, form=form, errors=self.errors, box=box)
        self.schedule = structure.schedule(errors)

        self.rate = settings.bandwidth or self._bandwidth(noise)
        # Each fault is sized to move the outputs by 1 at the bandwidth: then all drift alike.
        sizes = self._responses(self.rate)
        self.scales = model.scales / np.append([1] * len(plant.states), np.where(sizes, sizes, 1))
        self.A, self.C = self._scaled(self.errors.vertices, self.scales, self.rate)
        self.to_plant = self.scales[:, None] / plant.scales.y * self.rate
        self.given = structure.H / self.to_plant if structure.H.size else None
        # What turns an H2 norm into a gain on noise that is held over each sample.
        self.per_sample = float(np.sqrt(self.rate * plant.sample_time))
        self.joint: JointDesign | None = None
        remedy = "estimate fewer faults, add a sensor, or narrow the box"
        self.pairs = Pairs(self.A.mT, self.C.mT, self.rate, model.names, "not observable", remedy)
        radius = None
        if self.given is None and settings.synthesis == "separate":
            radius = max(10.0, 2 * float(abs(np.linalg.eigvals(self.A)).max()))
        asked = settings.decay_rate, settings.pole_radius
        self.regions = self.pairs.regions(*asked, radius, plant.scales.slowest)

    def _scaled(self, matrices: Array, scales: Array, rate: float) -> tuple[Array, Array]:
        A, C = self.model.split(matrices)
        return scaled_map(A, scales) / rate, scaled_map(C, self.model.plant.scales.y, scales)

    def _responses(self, rate: float) -> Array:
        """How far each scaled fault moves the scaled outputs at this frequency."""
        model, n = self.model, len(self.model.plant.states)
        A, C = self._scaled(self.errors.vertices.mean(axis=0), model.scales, rate)
        # Off the imaginary axis, where an undamped pole or zero could lie.
        s = np.exp(1.3j)
        response = C[:, :n] @ np.linalg.solve(s * np.eye(n) - A[:n, :n], A[:n, n:]) + C[:, n:]
        return np.linalg.norm(response, axis=0)

    def _bandwidth(self, noise: Array) -> float:
        """A few times the plant's typical rate, unless the faults hardly show at that speed.

        It is lowered further while noise would scatter an estimate widely.
        """
        plant = self.model.plant
        rate = min(3 / plant.scales.time, 0.3 / plant.sample_time)
        least = ROLL_OFF * self._responses(slowest := 1 / plant.scales.slowest)
        # Not 3, which would be a tie for a plant whose time constants are all alike.
        while rate > 3.001 * slowest and (self._responses(rate) < least).any():
            rate /= 1.5
        level = float((noise / plant.scales.y).max(initial=0.0))
        while level and rate > SLOWEST * slowest:
            sizes = self._responses(rate)
            # An estimate averages about 1 / (rate h) readings, and divides by the fault's effect.
            if not (level * np.sqrt(rate * plant.sample_time) > SCATTER * sizes[sizes > 0]).any():
                break
            rate /= 1.5
        return rate

    def solve(self, region: Region, *, bounded: bool = True) -> CertifiedGain | None:
        """The certified gains, scaled."""
        model, bound = self.model, self.settings.noise_gain
        if self.settings.synthesis == "joint" and self.joint is None:
            self.joint = joint_design(self.settings, self.structure, self.record)
            if self.joint is None:
                return None
            self.given = self.joint.H / self.to_plant
        drift = np.append([STATE_DRIFT] * len(model.plant.states), [1.0] * len(model.channels))
        return observer_gain(
            self.A,
            self.C,
            self.schedule,
            region,
            self.record,
            drift=np.diag(drift),
            error=np.diag(self.scales / model.scales),
            direct=model.feedthrough(self.errors)[0] / self.to_plant,
            noise_bound=bound / self.per_sample if bound and bounded else None,
            H=self.given,
        )

    def cause(self, region: Region) -> DesignError | None:
        """A gain of the user's that is not stable, or a bound on noise that is too tight."""
        if self.given is not None:
            poles = np.linalg.eigvals(self.A - self.given[self.schedule] @ self.C).real * self.rate
            if poles.max() >= 0:
                return DesignError(
                    f"leaves a pole with real part {poles.max():.4g} at a vertex, so the estimates "
                    "would not settle; correct it, or remove it to have one designed",
                    "H",
                )
        if self.settings.noise_gain and (found := self.solve(region, bounded=False)):
            return DesignError(
                f"is out of reach at a decay rate of {region.decay * self.rate:.3g}; lower "
                f"decay_rate, or raise it: with no bound it is {found.bound * self.per_sample:.3g}",
                "noise_gain",
            )
        return None
