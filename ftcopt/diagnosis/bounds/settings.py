"""The keys of the ``bounds`` observer."""

from ftcopt.settings import Names
from ftcopt.simulation import Observer


class BoundsSettings(Observer):
    coordinates: Names = []
    """Further combinations of the states to bound, such as "T + 14.4 * CA". The helpful ones are
    found from the equations, so this is seldom needed."""
    alarm: bool = True
    """Whether it raises an alarm when no healthy plant can explain the readings."""
    restart: bool = True
    """Whether it goes on with a guess once an assumption is broken. If not, it does no more work,
    and its signals keep their last values."""
