"""The maximal admissible set of a linearised closed loop, over a range of faults."""

from ftcopt.sets.admissible.design import design
from ftcopt.sets.admissible.enforcement import enforced
from ftcopt.sets.admissible.settings import AdmissibleSettings
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.safe_set import SafeSet


class Admissible(AdmissibleSettings):
    """All states from which the linearised loop keeps every limit for ever.

    Disturbances and uncertain parameters may take any value in their ranges at each time step.
    """

    def compute(self, loop: ClosedLoop) -> SafeSet:
        return (enforced if self.spot_check == "enforce" else design)(self, loop)
