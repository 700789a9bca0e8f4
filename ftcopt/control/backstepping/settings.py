"""The settings of the backstepping controller."""

from pydantic import Field

from ftcopt.settings import Names, NonNegative, Positive
from ftcopt.simulation import Controller


class BacksteppingSettings(Controller):
    _tuning_keys = ("gains",)

    chain: Names | None = None
    """The states, from the controlled one to the one that the input drives. Default: the path
    from a state under `[recovery]`, else from one with a wanted value, else the longest that is in
    strict-feedback form."""
    gains: Positive | list[Positive] | None = None
    """The rate at which each step's error decays, per unit of time. Default: twice the plant's
    typical rate, but at most 0.2 per sample. If that does little against offsets or passes on too
    much noise, each state's own rate of decay plus a multiple of it."""
    weights: list[Positive] | None = None
    """The weight on each squared error in the Lyapunov function, in the plant's units; textbooks
    use 1. Default: such that the units do not matter."""
    reference_time: NonNegative | None = None
    """The time constant of the filter on the set point, whose order is the chain's length; 0 for
    none. Default: a fifth of the plant's longest time constant, but at least 1 / the least gain."""
    guard: Positive = Field(default=0.01, lt=1)
    """The law divides by the effect that each state, and the input, has on the state before it. To
    avoid a division by zero, that effect is taken as at least this share of its steady value."""
