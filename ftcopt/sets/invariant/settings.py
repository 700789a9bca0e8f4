"""The keys of an ``invariant`` set."""

from pydantic import Field

from ftcopt.sets.proof.invariance import DEFAULT_BUDGET
from ftcopt.sets.safe_set import SetKind
from ftcopt.settings import Range

DEFAULT_TRIALS = 3000


class InvariantSettings(SetKind):
    region: dict[str, Range] = Field(default_factory=dict)
    """Where to search, as a range for each state. Default: its limits, and where it has none, ten
    scales from the operating point or three times as far as the opposite limit."""
    trials: int = Field(default=DEFAULT_TRIALS, gt=0)
    """How many polytopes the search may try as it grows the set."""
    budget: int = Field(default=DEFAULT_BUDGET, gt=0)
    """How many boxes of states the proofs of one search may examine before they give up."""
