"""The qLPV proportional-integral observer."""

from ftcopt.diagnosis.qlpv.kind import QlpvObserver

__all__ = ["QlpvObserver"]
