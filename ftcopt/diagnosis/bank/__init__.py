"""A bank of interval observers."""

from ftcopt.diagnosis.bank.kind import Bank

__all__ = ["Bank"]
