"""Fault-tolerant control of process plants. Start with :func:`load_study`."""

import importlib
from typing import TYPE_CHECKING, Any

from ftcopt.errors import ConvergenceError, DesignError, FtcoptError, InputError

if TYPE_CHECKING:
    from ftcopt.plant import Plant
    from ftcopt.report.folder import load_results
    from ftcopt.report.results import Design, Result, Results
    from ftcopt.study.campaign import CampaignResult, run_campaign
    from ftcopt.study.files import list_studies
    from ftcopt.study.kinds import register_kind
    from ftcopt.study.replay import Monitor, replay
    from ftcopt.study.study import Study, load_study

__version__ = "0.1.0"
__all__ = [
    "CampaignResult",
    "ConvergenceError",
    "Design",
    "DesignError",
    "FtcoptError",
    "InputError",
    "Monitor",
    "Plant",
    "Result",
    "Results",
    "Study",
    "list_studies",
    "load_results",
    "load_study",
    "register_kind",
    "replay",
    "run_campaign",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "CampaignResult": "study.campaign",
    "Design": "report.results",
    "Monitor": "study.replay",
    "Plant": "plant",
    "Result": "report.results",
    "Results": "report.results",
    "Study": "study.study",
    "list_studies": "study.files",
    "load_results": "report.folder",
    "load_study": "study.study",
    "register_kind": "study.kinds",
    "replay": "study.replay",
    "run_campaign": "study.campaign",
}
_PACKAGES = ("control", "diagnosis", "plant", "report", "sets", "simulation", "study", "supervisor")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"ftcopt.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return importlib.import_module(f"ftcopt.{name}")
    raise AttributeError(f"module 'ftcopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
