"""What the report shows of a qLPV model, its observer and its certificates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.qlpv.alarm import Detector
from ftcopt.diagnosis.qlpv.design import ObserverDesign
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.structure import ObserverStructure
from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Box, MatrixPolytope
from ftcopt.plant.forms.qlpv.sector import blended, rates_of
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.simulation import Run
from ftcopt.solvers.integrate.cvodes import Trajectories
from ftcopt.solvers.optimise.sdp_design import CertifiedGain

MOST_PANELS = 6
MOST_POINTS = 1500


def premise_table(polytope: MatrixPolytope, title: str = "Premises of the qLPV form") -> Table:
    """The premises, whether each is measured, and their sectors once those are known."""
    columns, rows = ["premise", "meaning", "measured"], []
    for premise in polytope.premises:
        measured = f"no: needs {', '.join(premise.unmeasured)}" if premise.unmeasured else "yes"
        rows.append([premise.name, premise.meaning, measured])
    if len(polytope.sectors):
        columns += ["min", "max", "sector"]
        for row, premise, sector in zip(rows, polytope.premises, polytope.sectors, strict=True):
            row += [*sector, "as stated" if premise.stated else "guaranteed over the box"]
    caption = f"{2 ** len(rows)} vertices." if rows else "None: these matrices are constant."
    return Table(title, columns, rows, caption)


def box_table(plant: Plant, box: Box) -> Table:
    """The ranges that a design covers."""
    rows = [[plant.label(name), *sides] for name, sides in box.items()]
    return Table("Box", ["variable", "min", "max"], rows, "The certificate holds inside it only.")


def certificate_tables(bounds: Mapping[str, CertifiedGain]) -> list[Table]:
    """What is certified, by the name of each bound, and by how much each LMI holds."""
    first = next(iter(bounds.values()))
    figures: list[list[object]] = [
        ["decay rate", first.region.decay, -first.slowest_pole],
        ["pole radius", first.region.radius, first.fastest_pole],
        *([name, found.bound, found.attained] for name, found in bounds.items()),
    ]
    margins = [item for found in bounds.values() for item in found.margins.items()]
    caption = (
        "Minus the largest eigenvalue, at a unit diagonal and the worst vertex, computed without "
        "the solver. The inequality holds if this is positive."
    )
    return [
        Table("Certificate", ["quantity", "certified", "at the worst vertex"], figures),
        Table("LMI margins", ["inequality", "margin"], margins, caption),
    ]


def pole_chart(plant: Plant, found: CertifiedGain) -> Chart:
    """The poles at the vertices, with the region that was asked for."""
    closed, decay, radius = found.closed, found.region.decay, found.region.radius
    poles = np.linalg.eigvals(closed[:: max(len(closed) // 64, 1)]).ravel()
    series = [Series("poles at the vertices", poles.real, poles.imag, "crosses")]
    if radius is None:
        series.append(Series("decay rate asked for", x=[-decay], style="moment"))
    else:
        edge = np.arccos(-decay / radius)
        arc = radius * np.exp(1j * np.linspace(edge, 2 * np.pi - edge, 60))
        series.insert(0, Series("region asked for", arc.real, arc.imag, "area"))
    unit = f" (1/{plant.time_unit})" if plant.time_unit else ""
    return Chart("Vertex poles", [Panel(f"real part{unit}", f"imaginary part{unit}", series)])


def tradeoff_chart(
    plant: Plant, designs: Mapping[str, Sequence[tuple[str, CertifiedGain]]], caption: str
) -> Chart:
    """γ against the size of K, for named series of designs that each have a note."""
    series = []
    for label, own in designs.items():
        sizes, gammas = [abs(d.gain).max() for _, d in own], [d.bound for _, d in own]
        series += [Series(label, sizes, gammas)] if len(own) > 1 else []
        series.append(Series(label, sizes, gammas, "points", [note for note, _ in own]))
    gamma = f"γ ({plant.time_unit})" if plant.time_unit else "γ"
    return Chart("γ against gain size", [Panel("largest entry of |K|", gamma, series)], caption)


def _step_responses(plant: Plant, form: MatrixPolytope, box: Box) -> tuple[Array, list[Array]]:
    """Times, and the nonlinear, qLPV and linear states after a step, until the box is left."""
    point, linear, scale = plant.operating_point, plant.linearise(), plant.scales.x
    low, high = np.array([box[name] for name in plant.states]).T
    down, up = (np.array([box[name] for name in plant.inputs]).reshape(-1, 2) - point.u[:, None]).T
    # Towards the side with more room; up where both have the same but for rounding.
    step = 0.5 * np.where(up >= -0.999 * down, up, down)
    start = point.x if plant.inputs else (point.x + high) / 2
    # The step is no larger than keeps the linear model's steady state well inside the box.
    moved = np.linalg.lstsq(scaled_model(plant).A, -linear.B @ step / scale)[0] * scale
    room = np.where(moved > 0, high - point.x, point.x - low) + 1e-9 * scale
    step /= max(float((abs(moved) / room).max()) / 0.6, 1.0)
    tangent = ca.DM(linear.A) @ (plant.x - point.x) + linear.B @ step
    rates = (rates_of(plant), blended(plant, form), tangent)
    models = [Trajectories(plant.x, plant.u, ca.densify(rate), scale) for rate in rates]
    end = 5 * plant.scales.slowest
    # Twice, since a fast runaway leaves the box before the first point.
    for _ in range(2):
        path = models[0](start, point.u + step, end)
        inside = (np.minimum(path - low, high - path) >= -1e-9 * scale).all(axis=1)
        if inside.all():
            break
        end *= max(int(inside.argmin()) - 1, 1) / Trajectories.POINTS
    return np.linspace(0, end, len(path)), [model(start, point.u + step, end) for model in models]


def _comparison(plant: Plant, design: ObserverDesign) -> Chart:
    times, (nonlinear, qlpv, linear) = _step_responses(
        plant, design.structure.form, design.structure.box
    )
    panels = []
    for i, name in enumerate(plant.states[:MOST_PANELS]):
        series = [
            Series("nonlinear", times, nonlinear[:, i]),
            Series("qLPV", times[::10], qlpv[::10, i], "crosses"),
            Series("linear", times, linear[:, i], "dashed"),
        ]
        panels.append(Panel(plant.label("t"), plant.label(name), series))
    caption = (
        "A step from the operating point. The qLPV model is the weighted sum of its vertices; at "
        f"random points of the box its relative error is {design.exactness:.1e} at most."
    )
    return Chart("Nonlinear, qLPV and linear model", panels, caption)


def structure_exhibits(structure: ObserverStructure) -> list[Exhibit]:
    """What can be said before the design."""
    caption = "A fault that is not listed is mistaken for those that are."
    rows = [[channel.name, channel.place] for channel in structure.model.channels]
    return [
        premise_table(structure.form),
        Table("Estimated faults", ["signal", "in"], rows, caption),
    ]


def design_exhibits(design: ObserverDesign) -> list[Exhibit]:
    """The form, the observer's gains and their certificate."""
    structure, joint, H = design.structure, design.joint, design.certified.gain
    model, plant = structure.model, structure.model.plant
    shown: list[Exhibit] = [box_table(plant, design.structure.box), premise_table(structure.form)]
    if structure.errors.premises != structure.form.premises:
        shown.append(premise_table(structure.errors, "Premises of the estimation error"))
    columns = [f"{output} ({k + 1})" for k in range(len(H)) for output in plant.outputs]
    rows = [[name, *row] for name, row in zip(model.names, np.hstack(list(H)), strict=True)]
    caption = "In the plant's units"
    if names := ", ".join(premise.name for premise in structure.scheduled):
        caption += f", at each corner of {names}, low end first"
    shown.append(Table("Observer gain H", ["estimate", *columns], rows, caption + "."))
    theorem = {"L2 gain γ of Theorem 1": joint.tried[joint.multiplier]} if joint else {}
    shown += certificate_tables({"noise gain": design.certified} | theorem)
    shown += [_comparison(plant, design), pole_chart(plant, design.certified)]
    if joint:
        tried = {"Theorem 1": [(f"λ = {rate:.3g}", found) for rate, found in joint.tried.items()]}
        shown.append(tradeoff_chart(plant, tried, f"λ = {joint.multiplier:.3g} was chosen."))
    return shown


def _truth(run: Run, plant: Plant, channel: Suspect) -> Array | None:
    """The simulated fault, for display; a log has none."""
    name = channel.target
    if not all(needed in run.columns for needed in (name, *plant.states)):
        return None
    if channel.place == "sensor":
        return run.column(f"{name}.measured") - run.column(name)
    if channel.place != "actuator":
        return run.column(name)
    command = ca.SX.sym("command")
    sent = plant.saturate(plant.x, ca.repmat(command, len(plant.inputs)))[plant.inputs.index(name)]
    function = ca.Function("sent", [plant.x, command], [sent])
    states = np.array([run.column(state) for state in plant.states])
    sent = function(states, run.column(f"{name}.command")[None]).full().ravel()
    if channel.effect == "bias":
        return run.column(name) - sent
    return run.column(name) / np.where(sent == 0, np.nan, sent)


def show_run(
    name: str, model: Augmented, detector: Detector | None, weights: int, run: Run
) -> None:
    """The run's figures, and charts of the estimates and the weights."""
    plant, time = model.plant, model.plant.label("t")
    final = {s: run.column(f"{name}.{s}")[-1] for s in model.names if run.count}
    run.results[name] = (detector.figures(run) if detector else {}) | {"estimates": final}
    if not (run.detailed and run.count):
        return
    panels, every = [], max(run.count // MOST_POINTS, 1)
    times = run.column("t")[::every]
    limits = detector.limits(times).T if detector else np.zeros((0, len(times)))
    for channel, limit in zip(model.channels, limits, strict=True):
        series = [Series("estimate", "t", f"{name}.{channel.name}")]
        if (truth := _truth(run, plant, channel)) is not None:
            series.append(Series("true", times, truth[::every], "dashed"))
        limit = limit * run.column(f"{name}.{channel.name}.widening")[::every]
        # The raised threshold of the start would flatten the plot.
        sizes = abs(run.column(f"{name}.{channel.name}") - channel.nominal)
        limit = np.where(limit <= max(np.nanmax(sizes), 2 * limit.min()), limit, np.nan)
        for side in (limit, -limit):
            series.append(Series("threshold", times, channel.nominal + side, "dashed"))
        unit = channel.unit(plant)
        panels.append(Panel(time, channel.name + (f" ({unit})" if unit else ""), series))
    for state in [state for state in plant.states if state not in model.read][:MOST_PANELS]:
        series = [Series("estimate", "t", f"{name}.{state}")]
        series += [Series("true", "t", state, "dashed")] if state in run.columns else []
        panels.append(Panel(time, plant.label(state), series))
    if panels:
        run.show(Chart(f"Estimates of {name}", panels))
    if weights:
        series = [Series(f"vertex {i + 1}", "t", f"{name}.weight.{i + 1}") for i in range(weights)]
        panel = Panel(time, "weight", series, y_range=(-0.02, 1.02))
        run.show(Chart("Scheduling weights", [panel]))
