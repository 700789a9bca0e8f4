"""Nonlinear model predictive control: one description, three back ends."""

from ftcopt.control.nmpc.kind import Nmpc

__all__ = ["Nmpc"]
