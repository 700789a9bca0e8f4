"""Plants: equations, operating points and linear models."""

from ftcopt.plant.exchange.models import from_casadi, from_control, from_do_mpc, to_control
from ftcopt.plant.linear import Linearisation
from ftcopt.plant.model import Plant
from ftcopt.plant.steady import OperatingPoint, find_steady_state

__all__ = [
    "Linearisation",
    "OperatingPoint",
    "Plant",
    "find_steady_state",
    "from_casadi",
    "from_control",
    "from_do_mpc",
    "to_control",
]
