"""The results and the exhibits of the network supervisor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ftcopt.exhibits import Chart, Panel, Series, Style, Table, plain
from ftcopt.simulation import Context, Run
from ftcopt.supervisor.network.design import UnitRoles
from ftcopt.supervisor.network.online import LocalSupervisor, written
from ftcopt.supervisor.network.wire import HUB, Wire
from ftcopt.supervisor.switching.exhibits import RegionChart, show_tables

MAX_CHARTS = 4


def units_table(units: Sequence[UnitRoles]) -> Table:
    """What each unit measures, receives and runs."""
    rows = []
    for unit in units:
        inlets = [f"{inlet} from {source}" for inlet, source in unit.inlets.items()]
        groups = (unit.context.plant.outputs, inlets, unit.fallbacks, unit.others)
        rows.append([unit.name, *(", ".join(group) for group in groups)])
    columns = ["unit", "measures", "inlets", "configurations", "always on"]
    return Table("Units", columns, rows, "A unit's configurations are in order of preference.")


def report(run: Run, context: Context, units: Sequence[LocalSupervisor], wire: Wire) -> None:
    """Put the decisions and the messages into the run's results, and show them."""
    decisions = sorted((d for u in units for d in u.memory.decisions), key=lambda d: d.time)
    lost = sum(message.lost for message in wire.log)
    counts = {"sent": len(wire.log), "lost": lost, "continuous": wire.continuous_count(run)}
    messages = plain([message.stored() for message in wire.log])
    found = {"decisions": [d.stored() for d in decisions], "messages": messages}
    run.results[context.name] = found | {"message_counts": counts}
    if not (run.detailed and (decisions or wire.log)):
        return
    show_tables(run, context.plant, decisions)
    if wire.log:
        _show_messages(run, context, units, wire, counts)
    with_regions = [u for u in units if any(d.fallbacks for d in u.memory.decisions)]
    for unit in with_regions[:MAX_CHARTS]:
        chart = RegionChart(run, unit.context, unit.fallbacks, unit.memory.decisions)
        chart.show(f"Regions and decisions of {unit.unit}")


def _show_messages(
    run: Run, context: Context, units: Sequence[LocalSupervisor], wire: Wire, counts: dict[str, int]
) -> None:
    plant, rows = context.plant, [*(unit.unit for unit in reversed(units)), HUB]
    series = []
    for label, lost in (("message", False), ("lost message", True)):
        x, y, share = list[float](), list[float](), 0.5 if lost else 1.0
        for message in (message for message in wire.log if message.lost == lost):
            start, end = rows.index(message.sender), rows.index(message.to)
            x += [message.sent, message.sent + share * message.latency, np.nan]
            y += [start, start + share * (end - start), np.nan]
        if x:
            series.append(Series(label, x, y, "dashed" if lost else "line"))
            series.append(Series(label, x[1::3], y[1::3], "crosses" if lost else "points"))
    marks: dict[str, list[tuple[float, int]]] = {"failure": [], "decision": [], "switch": []}
    for unit in units:
        row = rows.index(unit.unit)
        marks["decision"] += [(d.time, row) for d in unit.memory.decisions]
        for event in run.events:
            if event["kind"] == "fault" and unit.concerns(event):
                marks["failure"].append((event["time"], row))
            elif event["kind"] == "switch" and event["to"] in unit.context.controllers:
                marks["switch"].append((event["time"], row))
    for label, points in marks.items():
        if points:
            style: Style = "crosses" if label == "failure" else "points"
            series.append(Series(label, [t for t, _ in points], [y for _, y in points], style))
    caption = (
        f"{counts['sent']} messages were sent, of which {counts['lost']} were lost. Sharing the "
        f"same streams at every sample would have taken {counts['continuous']:,}."
    )
    run.show(Chart("Messages in time", [Panel(plant.label("t"), "", series, rows=rows)], caption))
    time = f" ({plant.time_unit})" if plant.time_unit else ""
    columns = [f"sent{time}", "from", "to", f"arrived{time}", "bounds"]
    table = []
    for m in wire.log:
        arrived = ("lost" if m.lost else "after the end") if m.arrived is None else m.arrived
        table.append([m.sent, m.sender, m.to, arrived, written(m.notice.bounds)])
    run.show(Table("Messages", columns, table, "Each bound comes from simulations of its sender."))
