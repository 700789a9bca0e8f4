"""The qLPV proportional-integral observer."""

from ftcopt.diagnosis.qlpv.kind import Qlpv

__all__ = ["Qlpv"]
