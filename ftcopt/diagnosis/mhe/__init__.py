"""Moving-horizon estimation, through do-mpc."""

from ftcopt.diagnosis.mhe.kind import Mhe

__all__ = ["Mhe"]
