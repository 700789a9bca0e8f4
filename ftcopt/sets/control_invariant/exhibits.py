"""The tables and the chart of a control-invariant set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.geometry import outlines

MAX_PLANES = 2


def summary(found: SafeSet, plant: Plant) -> Exhibit:
    """How the set was found."""
    labels = {
        "time_step": plant.label("t").replace("time", "time step", 1),
        "steps": "rounds of cuts",
        "faces": "faces",
        "operating_point_margin": "margin of the operating point",
    }
    rows: list[list[Any]] = [["remaining actuators", ", ".join(found.details["inputs"]) or "none"]]
    rows += [[label, found.details[key]] for key, label in labels.items() if key in found.details]
    caption = "A margin is the distance to the nearest face, in units of the states' scales."
    return Table("Control-invariant set", ["quantity", "value"], rows, caption)


def after_losses(
    whole: SafeSet, others: Mapping[tuple[str, ...], SafeSet | str], plant: Plant
) -> list[Exhibit]:
    """What is left of the set after each loss of actuators. A text says why none was found."""
    rows: list[list[Any]] = []
    planes: dict[tuple[str, str], list[Series]] = {}
    for lost, found in {(): whole, **others}.items():
        label = ", ".join(lost) or "none"
        if isinstance(found, str):
            rows.append([label, found, None, None, None])
            continue
        share = found.volume / whole.volume if whole.volume and found.volume is not None else None
        margin = found.details.get("operating_point_margin")
        rows.append([label, found.status, found.volume, share, margin])
        shadows = (
            outlines(found.variables, found.halfspaces.outline) if found.status == "ok" else []
        )
        for shadow in shadows[:MAX_PLANES]:
            series = Series(f"{label} lost", shadow["points"][:, 0], shadow["points"][:, 1], "area")
            planes.setdefault((shadow["x"], shadow["y"]), []).append(series)
    columns = ["lost", "set", "volume", "share of the volume", "margin of the operating point"]
    caption = (
        "Where the set is empty, no controller keeps the linear model within its limits and the "
        "region over the whole of the ranges."
    )
    shown: list[Exhibit] = [Table("After the loss of actuators", columns, rows, caption)]
    panels = [Panel(plant.label(x), plant.label(y), series) for (x, y), series in planes.items()]
    return shown + [Chart("The sets after each loss", panels)] * bool(panels)
