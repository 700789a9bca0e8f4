"""The search for a functional observer, and for the cause where there is none."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.isolability import Signatures
from ftcopt.diagnosis.detection.suspects import suspect
from ftcopt.diagnosis.functional.equations import Flow, Relation
from ftcopt.diagnosis.functional.parity import FAULT_MODELS, Parity, find_parity
from ftcopt.diagnosis.functional.settings import MAX_ORDER, FunctionalSettings
from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant import Plant
from ftcopt.simulation import Context

# The orders that are tried beyond the least that the fault model needs.
SEARCHED = 3
_OTHERS = 'kind = "kalman" or "qlpv", which estimate faults without exact decoupling'


def _faults(settings: FunctionalSettings, plant: Plant) -> list[str]:
    if settings.faults is not None:
        return list(settings.faults)
    return [name for name in plant.faults if name not in settings.ignore]


def check_settings(settings: FunctionalSettings, context: Context) -> None:
    """Refuse settings that do not fit the plant or each other."""
    plant, faults = context.plant, _faults(settings, context.plant)
    if not plant.index("faults", faults, "faults"):
        raise InputError("has no fault to estimate; declare one under [faults]", "faults")
    for name in settings.ignore:
        if name not in plant.ranges:
            raise unknown("disturbance or fault", name, plant.ranges, "ignore")
        if name in faults:
            raise InputError(f"cannot both estimate and ignore {name!r}", "ignore")
    if isinstance(settings.rate, list):
        count = len(settings.rate)
        if not 1 <= count <= MAX_ORDER or settings.order not in (None, count):
            wanted = settings.order or f"1 to {MAX_ORDER}"
            raise InputError(f"needs {wanted} numbers, one for each state, not {count}", "rate")
    if settings.controllers is not None and settings.form != "constant":
        raise InputError('is only for form = "constant"; leave it out', "controllers")


def observed_flow(settings: FunctionalSettings, context: Context) -> Flow:
    """The plant as this form of the observer sees it."""
    if settings.form == "applied":
        return Flow.open(context.plant)
    active = [name for name, controller in context.controllers.items() if controller.active]
    names = active if settings.controllers is None else settings.controllers
    return Flow.closed(context.closed_loop(names))


def _candidates(settings: FunctionalSettings, plant: Plant) -> list[Array]:
    """The rates of each order that may be tried."""
    if isinstance(settings.rate, list):
        return [np.array(settings.rate)]
    rate = settings.rate or min(3 / plant.scales.time, 0.2 / plant.sample_time)
    most = FAULT_MODELS[settings.fault_model] + min(len(plant.states) - 1, SEARCHED)
    orders = [settings.order] if settings.order else range(1, most + 1)
    return [np.full(order, rate) for order in orders]


def design_observers(settings: FunctionalSettings, context: Context) -> dict[str, Parity]:
    """For each fault, the observer of least order whose identity holds."""
    flow = observed_flow(settings, context)
    return {fault: _search(settings, flow, fault) for fault in _faults(settings, context.plant)}


def _search(settings: FunctionalSettings, flow: Flow, fault: str) -> Parity:
    residuals = []
    for rates in _candidates(settings, flow.plant):
        relation = Relation(flow, fault, rates)
        parity = find_parity(relation, settings.fault_model, settings.ignore)
        if parity.residual <= settings.tolerance:
            return parity
        residuals.append(parity.residual)
    orders = "up to " * (len(residuals) > 1) + str(relation.order)
    raise DesignError(
        f"no functional observer of order {orders} estimates {fault!r} (the best identity is "
        f"off by {min(residuals):.2g} of its range): {_why_not(settings, relation)}"
    )


def _why_not(settings: FunctionalSettings, failed: Relation) -> str:
    """Find the cause by lifting one demand at a time."""
    flow, plant, fault = failed.flow, failed.flow.plant, failed.fault

    def exists(among: list[Relation], ignored: Collection[str] = (), model: str = "") -> bool:
        demands = model or settings.fault_model, {*settings.ignore, *ignored}
        return any(find_parity(r, *demands).residual <= settings.tolerance for r in among)

    def relations(other: Flow) -> list[Relation]:
        free = settings.model_copy(update={"order": None, "rate": failed.rate})
        return [Relation(other, fault, rates) for rates in _candidates(free, plant)]

    everything = relations(flow)
    if Signatures(plant, [suspect(plant, fault)]).detection(0) == "no":
        return "it has no effect on any output near the operating point; add a sensor"
    for relation in everything:
        if exists([relation]):
            return f"one of order {relation.order} exists; ask for that"
    others = [name for name in flow.unknowns if name != fault and name not in settings.ignore]
    for group in (*([name] for name in others), others):
        if group and exists(everything, group):
            return (
                f"these sensors cannot tell it from {' and '.join(group)}; list that under "
                f"ignore, add a sensor, or use {_OTHERS}"
            )
    if not flow.applied and exists(relations(Flow.open(plant))):
        return 'no constant vectors fit these controllers; use form = "applied"'
    if settings.fault_model == "ramp" and exists(everything, model="step"):
        return 'one exists for fault_model = "step"'
    hidden = [name for name in plant.states if name not in plant.direct]
    if hidden and exists(relations(replace(flow, outputs=flow.x)), others):
        return (
            f"no sensor reads {', '.join(hidden)} directly, and the nonlinear terms do not "
            f"cancel; add a sensor, or use {_OTHERS}"
        )
    return f"no combination of the outputs follows it with linear errors; use {_OTHERS}"
