"""The set kind ``lyapunov``: the largest level set on which a closed loop makes V fall."""

from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.lyapunov.design import design
from ftcopt.sets.lyapunov.settings import LyapunovSettings
from ftcopt.sets.safe_set import SafeSet


class Lyapunov(LyapunovSettings):
    """The largest level set of V = (z - centre)' P (z - centre) in which V falls and limits hold.

    It serves any closed loop with explicit laws, or a plant with no inputs. Under a
    `bounded-lyapunov` controller it is that controller's stability region. Where a fault or
    disturbance can last, V falls only to a small value, called the core, and not to zero.
    """

    def compute(self, loop: ClosedLoop) -> SafeSet:
        return design(self, loop)
