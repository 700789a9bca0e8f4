"""Observers and detectors. Each class is a `kind` of study files, with the same settings."""

from typing import TYPE_CHECKING

from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.diagnosis.bank import Bank
    from ftcopt.diagnosis.bounds import Bounds
    from ftcopt.diagnosis.functional import Functional
    from ftcopt.diagnosis.kalman import Kalman
    from ftcopt.diagnosis.mhe import Mhe
    from ftcopt.diagnosis.qlpv import Qlpv
    from ftcopt.diagnosis.residuals import Residuals

__all__ = ["Bank", "Bounds", "Functional", "Kalman", "Mhe", "Qlpv", "Residuals"]
__getattr__ = on_first_use(
    __name__,
    {
        "Bank": "diagnosis.bank",
        "Bounds": "diagnosis.bounds",
        "Functional": "diagnosis.functional",
        "Kalman": "diagnosis.kalman",
        "Mhe": "diagnosis.mhe",
        "Qlpv": "diagnosis.qlpv",
        "Residuals": "diagnosis.residuals",
    },
)
