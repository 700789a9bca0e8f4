"""The set kind ``invariant``: a large set that is searched for, and proved."""

from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.invariant.design import design
from ftcopt.sets.invariant.settings import InvariantSettings
from ftcopt.sets.safe_set import SafeSet


class Invariant(InvariantSettings):
    """A large set within the limits, proved invariant on the nonlinear, saturated closed loop.

    The search needs no hint. The set is a polytope, or an ellipsoid where that is far larger.
    Beyond four states, its faces lie along the axes and a few sums of two states.
    Its volume is that of its `variables`, which may leave out a state that no sensor reads.
    """

    def compute(self, loop: ClosedLoop) -> SafeSet:
        return design(self, loop)
