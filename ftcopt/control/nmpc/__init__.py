"""Nonlinear model predictive control: one description, three back ends."""

from ftcopt.control.nmpc.settings import Nmpc

__all__ = ["Nmpc"]
