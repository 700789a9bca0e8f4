"""The functional observer: it estimates a fault without estimating the state."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ftcopt.arrays import Array
from ftcopt.diagnosis.functional.online import FaultEstimator
from ftcopt.diagnosis.functional.parity import CHECK_POINTS, FAULT_MODELS, Parity, Relation
from ftcopt.diagnosis.functional.parity_model import Flow
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.exhibits import Exhibit, Table
from ftcopt.plant import Plant
from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Context, Loop, Observer

MAX_ORDER = 6
# The orders that are tried beyond the least that the fault model needs.
SEARCHED = 3
_OTHERS = 'kind = "kalman" or "qlpv", which estimate faults without exact decoupling'


class Functional(Observer):
    """Estimates each fault, unaffected by disturbances, other faults and unmeasured states.

    It writes `NAME.FAULT` and its alarm level `NAME.FAULT.threshold`, and raises one `alarm` for
    each fault in a run.
    """

    faults: Names | None = None
    """The faults that it estimates. Default: all."""
    ignore: Names = []
    """Disturbances and faults that the estimates need not be decoupled from. The alarm level
    allows for their ranges."""
    fault_model: Literal["step", "ramp"] = "step"
    """The kind of fault that it follows with no lasting error."""
    order: int | None = Field(default=None, ge=1, le=MAX_ORDER)
    """The number of its states for each fault. Default: the least that works."""
    rate: Positive | list[Positive] | None = None
    """How fast its error decays, per unit of time: one number, or one for each state. Default:
    three times the plant's typical rate, and at most a fifth of the sample rate."""
    form: Literal["applied", "constant"] = "applied"
    """`applied` is fed with the inputs that the plant gets, so it is exact under saturation and
    with any controller. `constant` is the form of Ranjan and Kravaris, on the outputs alone: exact
    only while `controllers` are on and do not saturate."""
    controllers: Names | None = None
    """For the `constant` form, the controllers that it assumes. Default: those on at the start."""
    filter_time: NonNegative | None = None
    """The time constant of a low-pass filter on the estimates. Default: what brings the sensors'
    noise down to 2 % of the fault's range, and at most half of 1 / rate."""
    tolerance: Positive = 1e-8
    """The error of the parity identity that is accepted, as a share of the fault's range."""

    def estimated_faults(self, plant: Plant) -> list[str]:
        """The faults that it writes estimates of."""
        if self.faults is not None:
            return list(self.faults)
        return [name for name in plant.faults if name not in self.ignore]

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that it can be biased."""
        return self._estimator(context, fault).lag, context.design["faults"][fault]["bias"]

    def check(self, context: Context) -> list[Exhibit]:
        plant, faults = context.plant, self.estimated_faults(context.plant)
        if not plant.index("faults", faults, "faults"):
            raise InputError("has no fault to estimate; declare one under [faults]", "faults")
        for name in self.ignore:
            if name not in plant.ranges:
                raise unknown("disturbance or fault", name, plant.ranges, "ignore")
            if name in faults:
                raise InputError(f"cannot both estimate and ignore {name!r}", "ignore")
        if isinstance(self.rate, list):
            count = len(self.rate)
            if not 1 <= count <= MAX_ORDER or self.order not in (None, count):
                wanted = self.order or f"1 to {MAX_ORDER}"
                raise InputError(f"needs {wanted} numbers, one for each state, not {count}", "rate")
        if self.controllers is not None and self.form != "constant":
            raise InputError('is only for form = "constant"; leave it out', "controllers")
        return []

    def _flow(self, context: Context) -> Flow:
        if self.form == "applied":
            return Flow.open(context.plant)
        active = [name for name, controller in context.controllers.items() if controller.active]
        names = active if self.controllers is None else self.controllers
        return Flow.closed(context.closed_loop(names))

    def _candidates(self, plant: Plant) -> list[Array]:
        """The rates of each order that may be tried."""
        if isinstance(self.rate, list):
            return [np.array(self.rate)]
        rate = self.rate or min(3 / plant.scales.time, 0.2 / plant.sample_time)
        most = FAULT_MODELS[self.fault_model] + min(len(plant.states) - 1, SEARCHED)
        orders = [self.order] if self.order else range(1, most + 1)
        return [np.full(order, rate) for order in orders]

    def design(self, context: Context) -> dict[str, Any]:
        plant, flow = context.plant, self._flow(context)
        found, rows = {}, []
        for fault in self.estimated_faults(plant):
            relation, rates, parity = self._search(flow, fault)
            found[fault] = {"rates": rates, "terms": relation.terms.names, **vars(parity)}
            rows.append([fault, relation.order, rates.min(), parity.lag, parity.residual])
            context.show(_parity_table(relation, parity))
        columns = ["fault", "order", "slowest rate", "lag behind a ramp", "error of the identity"]
        caption = (
            f"The identity was checked on {2 * CHECK_POINTS} random points that were not used to "
            "find it, out to the limits. Its worst error is given as a share of the fault's range."
        )
        context.show(Table("Functional observer", columns, rows, caption))
        return {"evidence": "sampled", "form": self.form, "faults": found}

    def _search(self, flow: Flow, fault: str) -> tuple[Relation, Array, Parity]:
        tried = []
        for rates in self._candidates(flow.plant):
            relation = Relation(flow, fault, rates)
            parity = relation.solve(self.fault_model, self.ignore)
            if parity.residual <= self.tolerance:
                return relation, rates, parity
            tried.append((relation, parity.residual))
        orders = ("up to " if len(tried) > 1 else "") + str(tried[-1][0].order)
        why = self._why_not(flow, fault, [relation for relation, _ in tried])
        raise DesignError(
            f"no functional observer of order {orders} estimates {fault!r} (the best identity is "
            f"off by {min(residual for _, residual in tried):.2g} of its range): {why}"
        )

    def _why_not(self, flow: Flow, fault: str, tried: list[Relation]) -> str:
        """Find the cause by lifting one demand at a time."""
        plant = flow.plant

        def exists(
            relations: list[Relation], ignored: Collection[str] = (), model: str = ""
        ) -> bool:
            solve = (
                r.solve(model or self.fault_model, {*self.ignore, *ignored}) for r in relations
            )
            return any(parity.residual <= self.tolerance for parity in solve)

        def relations(other: Flow) -> list[Relation]:
            free = self.model_copy(update={"order": None, "rate": tried[0].rate})
            return [Relation(other, fault, rates) for rates in free._candidates(plant)]

        everything = relations(flow)
        if not flow.shows(fault):
            return "it has no effect on any output near the operating point; add a sensor"
        for relation in everything:
            if exists([relation]):
                return f"one of order {relation.order} exists; ask for that"
        others = [name for name in flow.unknowns if name != fault and name not in self.ignore]
        for group in (*([name] for name in others), others):
            if group and exists(everything, group):
                return (
                    f"these sensors cannot tell it from {' and '.join(group)}; list that under "
                    f"ignore, add a sensor, or use {_OTHERS}"
                )
        if not flow.applied and exists(relations(Flow.open(plant))):
            return 'no constant vectors fit these controllers; use form = "applied"'
        if self.fault_model == "ramp" and exists(everything, model="step"):
            return 'one exists for fault_model = "step"'
        hidden = [name for name in plant.states if name not in plant.direct]
        if hidden and exists(relations(replace(flow, outputs=flow.x)), others):
            return (
                f"no sensor reads {', '.join(hidden)} directly, and the nonlinear terms do not "
                f"cancel; add a sensor, or use {_OTHERS}"
            )
        return f"no combination of the outputs follows it with linear errors; use {_OTHERS}"

    def _estimator(self, context: Context, fault: str) -> FaultEstimator:
        design = context.design["faults"][fault]
        relation = Relation(self._flow(context), fault, np.array(design["rates"]))
        return FaultEstimator(context, relation, design, self.filter_time)

    def connect(self, context: Context, loop: Loop) -> None:
        for fault in context.design["faults"]:
            self._estimator(context, fault).connect(loop)


def _parity_table(relation: Relation, parity: Parity) -> Table:
    names = relation.terms.names
    rows = [[name, *entries] for name, entries in zip(names, parity.beta.T, strict=True)]
    caption = "They weigh deviations from the operating point, in the plant's units."
    least, most = parity.gain
    if most - least > 1e-6:
        caption += (
            f" The fault's effect varies with the inputs and the state: from {least:.2g} to "
            f"{most:.2g} times that at the operating point. The estimate's speed varies with it"
            + ("." if least > 0 else ", and it diverges where the effect is reversed.")
        )
    columns = ["term", *(f"β{k}" for k in range(relation.order + 1))]
    kept = [row for row in rows if any(row[1:])]
    return Table(f"Parity vectors of {relation.fault}", columns, kept, caption)
