"""The offline design of the qLPV PI observer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ftcopt.arrays import Array, checked_array, checked_weight
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.settings import ObserverSettings
from ftcopt.errors import DesignError, InputError
from ftcopt.plant.forms.qlpv.polytope import Polytope, Premise
from ftcopt.plant.forms.qlpv.search import Pairs
from ftcopt.plant.forms.qlpv.sector import operating_box
from ftcopt.solvers.optimise.sdp_design import (
    Certified,
    Records,
    Region,
    joint_gains,
    observer_gain,
)

# A designed gain varies with at most this many premises; each doubles the unknowns.
MAX_SCHEDULED = 3
# The states' own drift, beside that of the faults, in the variance that is minimised.
STATE_DRIFT = 0.1
# The default bandwidth stays where each fault keeps this share of its slow effect on the outputs.
ROLL_OFF = 0.1
# The search takes the least λ whose γ is this near the best, since the gain grows with λ.
NEAR_BEST = 1.01
MULTIPLIERS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)


def structure(
    settings: ObserverSettings, model: Augmented
) -> tuple[Polytope, Polytope, list[Premise], Array | None]:
    """(form, error polytope, the premises that schedule H, the user's H over those)."""
    form, given = model.form(settings), None
    measured = [premise for premise in form.premises if not premise.unmeasured]
    if settings.H is not None:
        if settings.synthesis == "joint":
            raise InputError("is what the joint synthesis finds; remove one of the two", "H")
        scheduled, given = _given_gain(settings.H, model, form)
    elif settings.synthesis == "joint":
        scheduled = measured[:MAX_SCHEDULED]
    else:
        errors, n = model.errors(form), len(model.plant.states)
        # H C is affine in each premise only if no premise is in both.
        pairs = zip(errors.premises, errors.slopes, strict=True)
        usable = [p for p, slope in pairs if not p.unmeasured and not slope[n:].any()]
        return form, errors, usable[:MAX_SCHEDULED], None
    errors = model.errors(form, scheduled)
    for premise in scheduled:
        if errors.slopes[errors.premises.index(premise), len(model.plant.states) :].any():
            raise InputError(f"cannot vary with {premise.name}, as an output's slope does", "H")
    return form, errors, scheduled, given


def _given_gain(H: Any, model: Augmented, form: Polytope) -> tuple[list[Premise], Array]:
    shape, count = (len(model.names), len(model.plant.outputs)), len(form.premises)
    if not (H and H[0] and isinstance(H[0][0], list)):
        return [], checked_array(H, "H", shape)[None]
    gains = checked_array(H, "H", (2**count, *shape)).reshape(*[2] * count, *shape)
    varies = [bool(np.ptp(gains, axis=j).any()) for j in range(count)]
    scheduled = [premise for premise, used in zip(form.premises, varies, strict=True) if used]
    for premise in scheduled:
        if premise.unmeasured:
            raise InputError(
                f"varies with the premise {premise.name}, which is not measured; give the same "
                "gain at both ends of its sector",
                "H",
            )
    return scheduled, gains[tuple(slice(None) if v else 0 for v in varies)].reshape(-1, *shape)


def schedule_of(polytope: Polytope, scheduled: list[Premise]) -> list[int]:
    """The number of the gain that each vertex uses."""
    count = len(polytope.premises)
    numbers = np.zeros(2**count, dtype=int)
    for premise in scheduled:
        bit = count - 1 - polytope.premises.index(premise)
        numbers = 2 * numbers + (np.arange(2**count) >> bit & 1)
    return numbers.tolist()


class ObserverProblem:
    """The observer's LMIs over one box, with time in units of 1 / bandwidth."""

    def __init__(
        self, settings: ObserverSettings, model: Augmented, reach: float, records: Records
    ) -> None:
        plant = model.plant
        self.settings, self.model, self.records = settings, model, records
        self.box = model.widened(operating_box(plant, settings.box, reach))
        form, errors, self.scheduled, given = structure(settings, model)
        self.form = form.over(self.box, records)
        known = dict(zip(form.premises, self.form.sectors, strict=True))
        own = replace(errors, premises=[p for p in errors.premises if p not in known])
        known |= dict(zip(own.premises, own.over(self.box, records).sectors, strict=True))
        self.errors = errors.within([known[premise] for premise in errors.premises])
        self.schedule = schedule_of(errors, self.scheduled)

        self.rate = settings.bandwidth or self._bandwidth()
        # Each fault is sized to move the outputs by 1 at the bandwidth: then all drift alike.
        sizes = self._responses(self.rate)
        self.scales = model.scales / np.append([1] * len(plant.states), np.where(sizes, sizes, 1))
        self.A, self.C = self._scaled(*model.split(self.errors.vertices), self.scales, self.rate)
        self.to_plant = self.scales[:, None] / plant.scales.y * self.rate
        self.given = None if given is None else given / self.to_plant
        self.joint: dict[str, Any] | None = None
        remedy = "estimate fewer faults, add a sensor, or narrow the box"
        self.pairs = Pairs(self.A.mT, self.C.mT, self.rate, model.names, "not observable", remedy)

    def _scaled(self, A: Array, C: Array, scales: Array, rate: float) -> tuple[Array, Array]:
        return A * scales / scales[:, None] / rate, C * scales / self.model.plant.scales.y[:, None]

    def _responses(self, rate: float) -> Array:
        """How far each scaled fault moves the scaled outputs at this frequency."""
        model, n = self.model, len(self.model.plant.states)
        A, C = self._scaled(*model.split(self.errors.vertices.mean(axis=0)), model.scales, rate)
        # Off the imaginary axis, where an undamped pole or zero could lie.
        s = np.exp(1.3j)
        response = C[:, :n] @ np.linalg.solve(s * np.eye(n) - A[:n, :n], A[:n, n:]) + C[:, n:]
        return np.linalg.norm(response, axis=0)

    def _bandwidth(self) -> float:
        """A few times the plant's typical rate, unless the faults hardly show at that speed."""
        plant = self.model.plant
        rate = min(3 / plant.scales.time, 0.3 / plant.sample_time)
        least = ROLL_OFF * self._responses(slowest := 1 / plant.scales.slowest)
        # Not 3, which would be a tie for a plant whose time constants are all alike.
        while rate > 3.001 * slowest and (self._responses(rate) < least).any():
            rate /= 1.5
        return rate

    def regions(self) -> list[Region]:
        """The pole regions to try. Gains from elsewhere need only meet what the user asks."""
        settings, scales = self.settings, self.model.plant.scales
        radius = settings.pole_radius and settings.pole_radius / self.rate
        if self.given is not None or settings.synthesis == "joint":
            return [Region((settings.decay_rate or 0.0) / self.rate, radius)]
        radius = radius or max(10.0, 2 * float(abs(np.linalg.eigvals(self.A)).max()))
        if settings.decay_rate is not None:
            return [Region(settings.decay_rate / self.rate, radius)]
        decay = min(1 / (scales.slowest * self.rate), self.pairs.ceiling(), 1.0, radius) / 2
        return [Region(max(decay, 0.0) * share, radius) for share in (1.0, 0.1)]

    @property
    def per_sample(self) -> float:
        """What turns an H2 norm into a gain on noise that is held over each sample."""
        return float(np.sqrt(self.rate * self.model.plant.sample_time))

    def solve(self, region: Region, *, bounded: bool = True) -> Certified | None:
        """The certified gains, scaled."""
        model, bound = self.model, self.settings.noise_gain
        if self.settings.synthesis == "joint" and self.joint is None:
            self.joint = self._search_multiplier()
            if self.joint is None:
                return None
            self.given = self.joint.pop("H") / self.to_plant
        drift = np.append([STATE_DRIFT] * len(model.plant.states), [1.0] * len(model.channels))
        return observer_gain(
            self.A,
            self.C,
            self.schedule,
            region,
            self.records,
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

    def _search_multiplier(self) -> dict[str, Any] | None:
        """Theorem 1 on the vertices of the form, in the plant's units."""
        settings, model, plant = self.settings, self.model, self.model.plant
        n, time, inputs = len(plant.states), plant.scales.time, joint_inputs(model)
        Q = np.diag(plant.scales.x**-2)
        Q = Q if settings.Q is None else checked_weight(settings.Q, "Q", n)
        # States scaled so that Q weighs them alike keep the LMI well conditioned.
        chosen, sx = plant.index("inputs", inputs), np.diag(Q) ** -0.5
        sx *= (plant.scales.x / sx).max()
        vertices = self.form.vertices / sx[:, None] * time
        A, B = vertices[:, :, :n] * sx, vertices[:, :, n:][:, :, chosen] * plant.scales.u[chosen]
        C = model.steady(model.slopes)[n:, :n] * sx / plant.scales.y[:, None]
        error = np.linalg.cholesky(Q * np.outer(sx, sx)).T.astype(float)
        schedule, push = schedule_of(self.form, self.scheduled), np.linalg.inv(error) * time
        tried: list[dict[str, Any]] = []
        designs: list[dict[str, Any]] = []
        for multiplier in [settings.multiplier * time] if settings.multiplier else MULTIPLIERS:
            pair = joint_gains(A, B, C, schedule, multiplier, self.records, push=push, error=error)
            if pair is None:
                continue
            found, H = pair
            K = found.gain * plant.scales.u[chosen][:, None] / sx
            fastest = float(abs(np.linalg.eigvals(found.closed)).max()) / time
            figures = {"multiplier": multiplier / time, "gamma": found.bound, "K": K}
            tried.append(figures | {"fastest_pole": fastest})
            if settings.multiplier or fastest * plant.sample_time <= 1:
                H = H * np.append(sx, model.scales[n:])[:, None] / plant.scales.y / time
                checks = {"gamma_at_vertices": found.attained, "margins": found.margins}
                designs.append(figures | checks | {"H": H, "inputs": inputs})
        if tried and not designs:
            raise DesignError("every gain of the joint synthesis is too fast for the sample_time")
        best = min((design["gamma"] for design in designs), default=0.0)
        return next(
            (d | {"search": tried} for d in designs if d["gamma"] <= NEAR_BEST * best), None
        )


def joint_inputs(model: Augmented) -> list[str]:
    """The inputs of the joint synthesis, if the theorem applies."""
    plant = model.plant
    additive = all((c.place, c.effect) == ("actuator", "bias") for c in model.channels)
    direct = model.steady(model.slopes)[len(plant.states) :, len(plant.states) :]
    if not (model.channels and additive and all(model.affine)) or direct.any():
        raise InputError(
            "needs additive actuator faults only, and outputs that are linear in the states; "
            'use "separate"',
            "synthesis",
        )
    return [channel.target for channel in model.channels]
