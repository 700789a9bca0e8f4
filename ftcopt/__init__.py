"""Fault-tolerant control of process plants. Start with :func:`load_study`."""

from typing import TYPE_CHECKING

from ftcopt.errors import ConvergenceError, DesignError, FtcoptError, InputError
from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.campaign import CampaignResult, run_campaign
    from ftcopt.deployment import export
    from ftcopt.fitting import FitResult, fit
    from ftcopt.monitoring import Monitor, replay
    from ftcopt.monitoring.live.runner import monitor
    from ftcopt.plant import Plant
    from ftcopt.protection.runner import protect
    from ftcopt.report.results import Design, Result, Results, load_results
    from ftcopt.simulation import Fault, Scenario
    from ftcopt.study.files import list_studies
    from ftcopt.study.kinds import register_kind
    from ftcopt.study.study import Study, load_study

__version__ = "0.1.0"
__all__ = [
    "CampaignResult",
    "ConvergenceError",
    "Design",
    "DesignError",
    "Fault",
    "FitResult",
    "FtcoptError",
    "InputError",
    "Monitor",
    "Plant",
    "Result",
    "Results",
    "Scenario",
    "Study",
    "export",
    "fit",
    "list_studies",
    "load_results",
    "load_study",
    "monitor",
    "protect",
    "register_kind",
    "replay",
    "run_campaign",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "CampaignResult": "campaign",
    "Design": "report.results",
    "Fault": "simulation",
    "FitResult": "fitting",
    "Monitor": "monitoring",
    "Plant": "plant",
    "Result": "report.results",
    "Results": "report.results",
    "Scenario": "simulation",
    "Study": "study.study",
    "export": "deployment",
    "fit": "fitting",
    "list_studies": "study.files",
    "load_results": "report.results",
    "load_study": "study.study",
    "monitor": "monitoring.live.runner",
    "protect": "protection.runner",
    "register_kind": "study.kinds",
    "replay": "monitoring",
    "run_campaign": "campaign",
}
_PACKAGES = (
    "analysis",
    "control",
    "diagnosis",
    "plant",
    "report",
    "sets",
    "simulation",
    "study",
    "supervisor",
)
__getattr__ = on_first_use(__name__, _HOMES | {name: name for name in _PACKAGES})


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
