"""The keys of an ``admissible`` set."""

from typing import Literal

from pydantic import Field

from ftcopt.sets.safe_set import SetKind
from ftcopt.settings import Positive

MAX_STEPS = 5000


class AdmissibleSettings(SetKind):
    time_step: Positive | None = None
    """The time between the moments at which the limits are imposed; a multiple of the laws' sample
    times. Default: a tenth of the loop's shortest time constant, at least a hundredth of its
    longest."""
    over_faults: Literal["intersection", "largest", "varying"] = "intersection"
    """`intersection`: safe for each constant fault in the range. `largest`: the set at the end of
    the range farthest from zero, as Ranjan and Kravaris take it. `varying`: safe for a fault that
    changes freely within the range."""
    input_limits: bool = True
    """Whether the commands must stay within the actuators' limits and rate limits. Without this the
    linear model takes the actuators to be unlimited."""
    backend: Literal["highs", "cvxpy"] = "highs"
    """What solves the linear programs. Both give the same set."""
    max_steps: int = Field(default=MAX_STEPS, ge=1)
    """The steps of the recursion after which it counts as not converged."""
    max_faces: int | None = Field(default=None, ge=1)
    """The faces beyond which it counts as not converged. Default: 10,000, or 2,000 with uncertain
    parameters."""
    spot_check: bool | Literal["enforce"] = True
    """Whether to run the nonlinear loop from up to 48 points just inside the edge, and report how
    many break a limit. That changes neither the set nor its status. With `enforce`, a set that such
    runs leave is shrunk, or replaced by a proved one."""
