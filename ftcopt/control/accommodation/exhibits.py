"""What the report shows of the accommodation law."""

from __future__ import annotations

import numpy as np

import ftcopt.diagnosis.qlpv.exhibits as lmi
from ftcopt.control.accommodation.design import TrackingDesign
from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.simulation import Run

PREMISES = "Premises of the tracking error"


def design_exhibits(plant: Plant, design: TrackingDesign) -> list[Exhibit]:
    """The gain, its certificate, and what other pole radii would give."""
    found = design.certified
    rows = [[name, *row] for name, row in zip(design.inputs, found.gain, strict=True)]
    caption = "u = u_ref + K (x_ref - x) less the faults, in the plant's units."
    shown: list[Exhibit] = [
        lmi.box_table(plant, design.box),
        lmi.premise_table(design.polytope, PREMISES),
        Table("Tracking gain K", ["input", *plant.states], rows, caption),
        *lmi.certificate_tables({"L2 gain γ": found}),
        lmi.pole_chart(plant, found),
    ]
    if others := [(f"{other.region.radius:.3g}", other) for other in design.tradeoff]:
        caption = "Notes are pole radii. Where γ is level, a mode that K hardly moves sets it."
        series = {"least γ": others, "this design": [("", found)]}
        shown.append(lmi.tradeoff_chart(plant, series, caption))
    return shown


def show_run(name: str, plant: Plant, run: Run) -> None:
    """How far the plant was from its reference, as figures and as a chart."""
    states = [state for state in plant.states if state in run.columns]
    if not (states and run.count):
        return
    gaps = {s: abs(run.column(s) - run.column(f"{name}.{s}.reference")) for s in states}
    run.results[name] = {
        "iae_to_reference": {s: np.trapezoid(gap, run.column("t")) for s, gap in gaps.items()}
    }
    if run.detailed:
        panels = []
        for state in states[: lmi.MOST_PANELS]:
            reference = Series("healthy reference", "t", f"{name}.{state}.reference", "dashed")
            series = [Series("plant", "t", state), reference]
            panels.append(Panel(plant.label("t"), plant.label(state), series))
        how = "with" if run.column(f"{name}.running").any() else "without"
        run.show(Chart(f"Plant and reference, {how} accommodation by {name}", panels))
