"""Plants: equations, operating points and linear models."""

from ftcopt.plant.exchange.models import from_casadi, from_control, from_do_mpc, to_control
from ftcopt.plant.linear import Linearisation
from ftcopt.plant.model import Plant
from ftcopt.plant.steady import find_steady_state
from ftcopt.plant.symbolic import OperatingPoint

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
