"""The study with the fitted values, and with the noise and the ranges that the data support."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ftcopt.errors import FtcoptError, listed
from ftcopt.fitting.findings import NOT_A_BOUND
from ftcopt.plant import Plant
from ftcopt.report.data.text import text
from ftcopt.sets.reach.system import Assumptions, system_of
from ftcopt.study.files import parse_toml
from ftcopt.study.study import Study
from ftcopt.study.writing import study_text

# The bound on a reading's error, as a multiple of the largest that was seen.
HEADROOM = 1.5


def fitted_study(
    study: Study,
    plant: Plant,
    parameters: Mapping[str, Any],
    outputs: Mapping[str, Any],
    logs: list[str],
) -> tuple[str, list[str]]:
    """The text of ``fitted.toml``, and warnings on what it does not cover. ``plant`` was fitted."""
    ranges, warnings = _ranges(study, plant, parameters)
    outputs = {name: entry for name, entry in outputs.items() if entry["noise"] > 0}
    stated = study.spec.assumptions.noise
    # A log cannot show a sensor's drift or bias to come, which the user's own bound may hold.
    bounds = {
        name: max(_rounded(HEADROOM * max(entry["worst"], entry["noise"]), 3), stated.get(name, 0))
        for name, entry in outputs.items()
    }
    if spiky := [name for name, entry in outputs.items() if entry["outliers"]]:
        warnings.append(
            f"The bound on the error of {listed(spiky)} in fitted.toml leaves out the outliers. A "
            "certified supervisor takes such a reading for a broken assumption."
        )
    changes = {
        "parameters": _values(study, parameters),
        "diagnosis": {"noise": {n: _rounded(entry["noise"], 3) for n, entry in outputs.items()}},
        "assumptions": {"noise": bounds} | ({"parameters": ranges} if ranges else {}),
    }
    comments: dict[tuple[str, ...], str] = {
        ("parameters", name): _comment(entry) for name, entry in parameters.items()
    }
    comments["diagnosis",] = "The root mean square of each sensor's error in the fit."
    comments["assumptions",] = (
        f"noise is {HEADROOM:g} times the largest error in the fit, and parameters has the 95 % "
        "intervals. Neither is a guaranteed bound."
    )
    heading = "\n".join([f"Fitted by ftcopt to {listed(logs)}.", NOT_A_BOUND, *warnings])
    written = study_text(study, changes, heading, comments)
    try:
        Study(parse_toml(written), folder=study.folder).check()
    except FtcoptError as error:
        warnings.append(f"With the fitted values, the study needs mending before it runs: {error}.")
    return written, warnings


def _rounded(value: float, digits: int = 8) -> float:
    return float(f"{value:.{digits}g}")


def _comment(entry: Mapping[str, Any]) -> str:
    if entry["identified"]:
        return f"fitted; 95 % interval {text(entry['low'])} to {text(entry['high'])}"
    return f"NOT IDENTIFIED: {entry['note']}"


def _values(study: Study, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The new entries of ``[parameters]``. A member goes into its list, if it stands in one."""
    given, values = study.tables.get("parameters", {}), dict[str, Any]()
    for name, entry in parameters.items():
        family, _, index = name.rstrip("]").partition("[")
        members = given.get(family) if index and name not in given else None
        if isinstance(members, list) and 0 < int(index) <= len(members):
            values.setdefault(family, list(members))[int(index) - 1] = _rounded(entry["value"])
        else:
            values[name] = _rounded(entry["value"])
    return values


def _ranges(
    study: Study, plant: Plant, parameters: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The entries of ``assumptions.parameters``, and warnings on those that are left out."""
    ranges, warnings, exact, refused = {}, [], [], []
    for name, entry in parameters.items():
        value, old = _rounded(entry["value"]), study.spec.assumptions.parameters.get(name)
        if not entry["identified"]:
            if old:
                ranges[name] = [min(old.min, value), max(old.max, value)]
            else:
                exact.append(name)
        elif not old and (reason := _refusal(plant, name)):
            refused.append((name, reason))
        else:
            ranges[name] = low, high = [_rounded(entry["low"]), _rounded(entry["high"])]
            if old and (old.min < low or high < old.max):
                warnings.append(
                    f"The interval of {name} replaces the study's range, {old.min:g} to "
                    f"{old.max:g}. Widen it again if {name} changes over time."
                )
    if refused:
        warnings.append(
            f"fitted.toml gives no range for {listed(name for name, _ in refused)}, since a "
            f"certificate {refused[0][1]}. It takes the stored values as exact."
        )
    if exact:
        warnings.append(
            f"fitted.toml gives no range for {listed(exact)}, so a certificate takes the stored "
            "values as exact. What it says of states that are not measured may then be wrong."
        )
    return ranges, warnings


def _refusal(plant: Plant, name: str) -> str:
    """Why a range of this parameter would keep the plant from being certified, if it would."""

    def complaint(ranges: Mapping[str, float]) -> str:
        try:
            system_of(plant, Assumptions.model_validate({"parameters": ranges}))
        except FtcoptError as error:
            return error.message
        return ""

    if not (plant.ode.dead_times or plant.ode.algebraic or plant.ode.rates):
        return ""
    found = complaint({name: plant.parameters[name]})
    return "" if not found or complaint({}) else found
