"""What the report shows of a qLPV model, its observer and its certificates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.diagnosis.qlpv.alarm import Detector
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Box, Polytope
from ftcopt.plant.forms.qlpv.sector import blended, rates_of
from ftcopt.simulation import Run

MOST_PANELS = 6
MOST_POINTS = 1500


def premise_table(polytope: Polytope, title: str = "Premises of the qLPV form") -> Table:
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


def margin_table(margins: Mapping[str, float], figures: Sequence[Sequence[Any]]) -> list[Table]:
    """What is certified, and by how much each LMI holds."""
    caption = (
        "Minus the largest eigenvalue, at a unit diagonal and the worst vertex, computed without "
        "the solver. The inequality holds if this is positive."
    )
    return [
        Table("Certificate", ["quantity", "certified", "at the worst vertex"], figures),
        Table("LMI margins", ["inequality", "margin"], list(margins.items()), caption),
    ]


def pole_chart(plant: Plant, closed: Array, decay: float, radius: float | None) -> Chart:
    """The poles at the vertices, with the region that was asked for."""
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


def tradeoff_chart(plant: Plant, designs: Sequence[Mapping[str, Any]], caption: str) -> Chart:
    """γ against the size of K, for designs with a "series", "K", "gamma" and "note"."""
    series = []
    for label in dict.fromkeys(design["series"] for design in designs):
        own = [design for design in designs if design["series"] == label]
        sizes, gammas = [abs(np.array(d["K"])).max() for d in own], [d["gamma"] for d in own]
        series += [Series(label, sizes, gammas)] if len(own) > 1 else []
        series.append(Series(label, sizes, gammas, "points", [design["note"] for design in own]))
    gamma = f"γ ({plant.time_unit})" if plant.time_unit else "γ"
    return Chart("γ against gain size", [Panel("largest entry of |K|", gamma, series)], caption)


def step_responses(plant: Plant, form: Polytope, box: Box) -> dict[str, tuple[Array, Array]]:
    """(times, states) of the three models after one step, until the plant leaves the box."""
    from scipy.integrate import solve_ivp

    point, linear, scale = plant.operating_point, plant.linearise(), plant.scales.x
    low, high = np.array([box[name] for name in plant.states]).T
    edges = np.array([box[name] for name in plant.inputs]).reshape(-1, 2) - point.u[:, None]
    push = 0.5 * np.where(edges[:, 1] >= -edges[:, 0], edges[:, 1], edges[:, 0])
    start = point.x if plant.inputs else (point.x + high) / 2
    # The step is no larger than keeps the linear model's steady state well inside the box.
    moved = np.linalg.lstsq(linear.A * scale / scale[:, None], -linear.B @ push / scale)[0] * scale
    room = np.where(moved > 0, high - point.x, point.x - low) + 1e-9 * scale
    push /= max(float((abs(moved) / room).max()) / 0.6, 1.0)
    rates = {
        "nonlinear": rates_of(plant),
        "qLPV": blended(plant, form),
        "linear": ca.DM(linear.A) @ (plant.x - point.x) + linear.B @ push,
    }

    def inside(_: float, x: Array) -> float:
        return float((np.minimum(x - low, high - x) / scale).min() + 1e-9)

    inside.terminal = True  # type: ignore[attr-defined]
    end, found = 5 * plant.scales.slowest, dict[str, tuple[Array, Array]]()
    for label, rate in rates.items():
        function = ca.Function("rate", [plant.x, plant.u], [rate])
        solution = solve_ivp(
            lambda _, x, function=function: function(x, point.u + push).full().ravel(),
            (0, end),
            start,
            "LSODA",
            dense_output=True,
            events=None if found else inside,
            rtol=1e-9,
            atol=1e-9 * scale,
        )
        end = solution.t[-1]
        times = np.linspace(0, end, 121)
        found[label] = times, solution.sol(times)
    return found


def _comparison(plant: Plant, form: Polytope, design: Mapping[str, Any]) -> Chart:
    responses, styles = step_responses(plant, form, design["box"]), ("line", "crosses", "dashed")
    panels = []
    for i, name in enumerate(plant.states[:MOST_PANELS]):
        series = [
            Series(label, times[::every], states[i, ::every], style)  # type: ignore[arg-type]
            for (label, (times, states)), style, every in zip(
                responses.items(), styles, (1, 6, 1), strict=True
            )
        ]
        panels.append(Panel(plant.label("t"), plant.label(name), series))
    caption = (
        "A step from the operating point. The qLPV model is the weighted sum of its vertices; at "
        f"random points of the box its relative error is {design['exactness']:.1e} at most."
    )
    return Chart("Nonlinear, qLPV and linear model", panels, caption)


def design_exhibits(
    model: Augmented, form: Polytope, errors: Polytope, design: Mapping[str, Any], closed: Array
) -> list[Exhibit]:
    """The form, the observer's gains and their certificate."""
    plant, joint = model.plant, design["joint"]
    shown: list[Exhibit] = [box_table(plant, design["box"]), premise_table(form)]
    if errors.premises != form.premises:
        shown.append(premise_table(errors, "Premises of the estimation error"))
    columns = [f"{output} ({k + 1})" for k in range(len(design["H"])) for output in plant.outputs]
    rows = [[name, *row] for name, row in zip(model.names, np.hstack(design["H"]), strict=True)]
    caption = "In the plant's units"
    if design["scheduled"]:
        caption += f", at each corner of {', '.join(design['scheduled'])}, low end first"
    shown.append(Table("Observer gain H", ["estimate", *columns], rows, caption + "."))
    figures = [
        ["decay rate", design["decay_rate"], -design["slowest_pole"]],
        ["pole radius", design["pole_radius"], abs(np.linalg.eigvals(closed)).max()],
        ["noise gain", design["noise_gain"], design["noise_gain_at_vertices"]],
    ]
    if joint:
        figures.append(["L2 gain γ of Theorem 1", joint["gamma"], joint["gamma_at_vertices"]])
    shown += margin_table(design["margins"] | (joint["margins"] if joint else {}), figures)
    shown.append(_comparison(plant, form, design))
    shown.append(pole_chart(plant, closed, design["decay_rate"], design["pole_radius"]))
    if joint:
        notes = [
            {"series": "Theorem 1", "note": f"λ = {d['multiplier']:.3g}"} | d
            for d in joint["search"]
        ]
        shown.append(tradeoff_chart(plant, notes, f"λ = {joint['multiplier']:.3g} was chosen."))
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
        run.show(
            Chart("Scheduling weights", [Panel(time, "weight", series, y_range=(-0.02, 1.02))])
        )
