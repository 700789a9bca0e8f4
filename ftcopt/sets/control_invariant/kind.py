"""The largest control-invariant set of the linearised plant."""

from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.control_invariant.design import design
from ftcopt.sets.control_invariant.settings import ControlInvariantSettings
from ftcopt.sets.safe_set import SafeSet


class ControlInvariant(ControlInvariantSettings):
    """All states from which some input keeps every limit of the linearised plant for ever.

    It belongs to no controller, so it bounds what any backup could save, and no supervisor may
    watch it. Faults, disturbances and uncertain parameters may change at each time step.
    """

    def compute(self, loop: ClosedLoop) -> SafeSet:
        return design(self, loop)
