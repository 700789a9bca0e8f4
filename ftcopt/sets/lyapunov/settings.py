"""The keys of a ``lyapunov`` set."""

from typing import Literal

from pydantic import Field

from ftcopt.sets.safe_set import SetKind
from ftcopt.settings import Formula, Names, Positive, Weight


class LyapunovSettings(SetKind):
    P: Weight | None = None
    """The matrix of V, in the units of z. Default: the controller's, else one that is optimised."""
    variables: Names | None = None
    """The states that V depends on; the others must not affect them. Default: all."""
    coordinates: list[Formula] | None = None
    """z, as expressions of the states, one for each state used. Default: the variables."""
    level: Positive | None = None
    """A level to confirm or refute, for the given P. Default: the largest."""
    narrow_ranges: bool = False
    """If no set holds for the whole ranges of faults and disturbances, try a quarter of them and
    then none, and report which. It is on for the regions that a supervisor adds by itself."""
    evidence: Literal["auto", "proved", "sampled"] = "auto"
    """`auto` tries a proof for up to four states and uncertain terms, and takes it if it reaches
    90 % of the sampled level; `proved` takes whatever level can be proved; `sampled` tries none."""
    budget: int = Field(default=60_000, gt=0)
    """How many boxes of states a proof may examine before it gives up."""
