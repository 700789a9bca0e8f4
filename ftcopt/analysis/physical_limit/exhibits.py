"""The physical limits beside the supervisor's switch: figures, a table and a chart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ftcopt.analysis.physical_limit.equations import Takeover
from ftcopt.analysis.physical_limit.path import UnsupervisedPath
from ftcopt.analysis.physical_limit.search import Answer
from ftcopt.exhibits import Chart, Panel, Series, Style, Table
from ftcopt.simulation import Context, Run

GOALS = {"limits": "keep the limits", "recovery": "recover"}
_WORDS = {
    "found": "",
    "no-limit": "no limit within the run: ",
    "too-late": "too late already: ",
    "unconfirmed": "no answer: ",
}
MOST_PANELS = 4


def report(
    run: Run,
    context: Context,
    task: Takeover,
    path: UnsupervisedPath,
    answers: Mapping[str, Answer],
) -> None:
    """Fill the summary and add the exhibits. ``task`` is that of the recovery."""
    since, unit = path.since, task.model.time_unit
    results: dict[str, Any] = {"inputs": task.inputs, "since": since}
    rows: list[Sequence[Any]] = []

    def moment(time: float | None) -> dict[str, Any]:
        return {"time": time, "delay": None if time is None else time - since}

    for goal, answer in answers.items():
        when = moment(answer.time if answer.status == "found" else None)
        results[goal] = {"status": answer.status, **when, "margin": answer.margin}
        results[goal]["reason"] = answer.reason
        what = f"Latest takeover to {GOALS[goal]}"
        rows.append([what, *when.values(), _WORDS[answer.status] + answer.reason])

    switches = [e for e in run.events if e["kind"] == "switch" and e["time"] >= since]
    results["switch"], said = None, "it does not switch"
    if switches:
        to = switches[0]["to"]
        results["switch"], said = {**moment(switches[0]["time"]), "to": to}, f"to {to}"
        driven = context.controllers[to].driven(task.model)
        if beyond := [name for name in driven if name not in task.inputs]:
            said += f", which drives {', '.join(beyond)}: the limits above do not bind it"
    switched = switches[0]["time"] if switches else None
    rows.append(["The supervisor switches", *moment(switched).values(), said])
    results["unaided"] = moment(path.last) if path.lost else None
    if path.lost:
        rows.append(["Unaided, the plant leaves its limits", *moment(path.last).values(), ""])

    units = f" ({unit})" if unit else ""
    run.results[context.name] = results
    run.show(
        Table(
            f"Physical limit with {', '.join(task.inputs)} ({context.name})",
            ["Moment", f"Time{units}", f"After {since:g} {unit}".rstrip(), "Remark"],
            rows,
            "Until the takeover the scenario runs without its supervisor. The input then knows the "
            "true state and the faults to come, and must bring the plant to rest within its "
            "limits. The solver is local, so a later takeover may exist.",
        )
    )
    _chart(run, context.name, task, path, answers, switched)


def _chart(
    run: Run,
    name: str,
    task: Takeover,
    path: UnsupervisedPath,
    answers: Mapping[str, Answer],
    switched: float | None,
) -> None:
    trials = {goal: a.run for goal, a in answers.items() if a.run and a.status == "found"}
    if not trials:
        return
    # Show the rescue, and not the long rest after it.
    end = path.since
    for trial in trials.values():
        z = task.scaled(np.column_stack([trial.column(key) for key in task.whole]))
        away = np.abs(z - z[-1]).max(axis=1)
        end = max(end, trial.column("t")[np.flatnonzero(away >= 0.05 * away.max())[-1]])
    end += 0.1 * (end - path.since)
    waiting = np.linspace(path.since, min(path.last, end), 200)
    panels = []
    for key in [*task.watched[:MOST_PANELS], *task.inputs[:MOST_PANELS]]:
        series = []
        for goal, trial in trials.items():
            t = trial.column("t")
            label, values = f"latest to {GOALS[goal]}", trial.column(key)[t <= end]
            style: Style = "steps" if key in task.inputs else "line"
            series.append(Series(label, t[t <= end], values, style))
        shown = np.concatenate([item.y for item in series])
        if key in task.plant.states:
            values = path.at(waiting)[:, task.plant.states.index(key)]
            series.append(Series("unaided", waiting, values, "dashed"))
        reach = 0.5 * np.ptp(shown)
        if near := [y for y in task.limits.get(key, ()) if np.abs(shown - y).min() <= reach]:
            series.append(Series("limit", y=near, style="level"))
        if switched is not None and switched <= end:
            series.append(Series("the supervisor switches", x=[switched], style="moment"))
        panels.append(Panel(task.model.label("t"), task.plant.label(key), series))
    caption = "The simulated plant under the inputs found, from the latest takeover on."
    run.show(Chart(f"The last rescue ({name})", panels, caption))
