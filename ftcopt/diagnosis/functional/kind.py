"""The functional observer: it estimates a fault without estimating the state."""

from typing import Any

from ftcopt.diagnosis.functional.design import check_settings, design_observers
from ftcopt.diagnosis.functional.exhibits import design_tables
from ftcopt.diagnosis.functional.online import FaultEstimator
from ftcopt.diagnosis.functional.settings import FunctionalSettings
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop


class Functional(FunctionalSettings):
    """Estimates each fault, unaffected by disturbances, other faults and unmeasured states.

    It writes `NAME.FAULT` and its alarm level `NAME.FAULT.threshold`, and raises one `alarm` for
    each fault in a run.
    """

    def accuracy(self, context: Context, fault: str) -> tuple[float, float]:
        """The time by which the estimate trails a ramp, and the most that it can be biased."""
        estimator = FaultEstimator(context, self, fault)
        return estimator.lag, estimator.parity.bias

    def check(self, context: Context) -> list[Exhibit]:
        check_settings(self, context)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        found = design_observers(self, context)
        context.show(*design_tables(found))
        stored = {fault: vars(parity) for fault, parity in found.items()}
        return {"evidence": "sampled", "form": self.form, "faults": stored}

    def connect(self, context: Context, loop: Loop) -> None:
        for fault in context.design["faults"]:
            FaultEstimator(context, self, fault).connect(loop)
