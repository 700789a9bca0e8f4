"""What a bank puts into the summary and the report."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ftcopt.diagnosis.bank.design import BankDesign
from ftcopt.diagnosis.bank.online import CLEARED, BankBlock
from ftcopt.diagnosis.detection.isolability import isolability, sine
from ftcopt.diagnosis.kalman.exhibits import show_gain
from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Wording
from ftcopt.solvers.graphs.building import column

# The errors are many, so they are kept at this many moments only, and only for the report.
MOMENTS = 200
MAX_PANELS = 4


def bank_tables(context: Context, bank: BankDesign) -> list[Exhibit]:
    """For each suspect, the least lasting change that is detected, and that is named."""
    rows, effects = [], bank.effects[: bank.nameable]
    for i, (item, bounds) in enumerate(zip(bank.items[: bank.nameable], bank.bounds, strict=False)):
        size = np.linalg.norm(effects[i]) or np.nan
        rivals = [sine(effects[i], e) for j, e in enumerate(effects) if j != i and e.any()]
        apart = min(rivals, default=1.0)
        named = max(bank.limit, (CLEARED + bank.disturbed) / apart) if apart > 1e-6 else np.nan
        least = [value / size for value in (bank.limit, named)]
        shown = [value if np.isfinite(value) else "not at rest" for value in least]
        rows.append([item.label, item.nominal, bounds[0], bounds[-1], len(bounds) - 1, *shown])
    columns = ["suspect", "nominal", "from", "to", "intervals", "least detected", "least named"]
    caption = (
        "The lasting change whose mean effect just reaches the threshold, at the operating "
        "point; about twice that is found reliably."
    )
    table = Table("Observer bank", columns, rows, caption)
    return [table, *isolability(context.plant, bank.items)]


def show_design(context: Context, bank: BankDesign) -> dict[str, Any]:
    """In ``design``: the grids and the gain, as data and as tables."""
    context.show(*bank_tables(context, bank))
    sines = [sine(a, b) for a, b in itertools.combinations(bank.effects[: bank.nameable], 2)]
    items = bank.items[: bank.nameable]
    return show_gain(context, bank.tuning) | {
        "bounds": {item.name: b for item, b in zip(items, bank.bounds, strict=False)},
        "smoothing": bank.smoothing,
        "hold": bank.hold,
        "least_angle": np.degrees(np.arcsin(min(sines, default=1.0))),
    }


class BankReport:
    """Keeps what the report needs, and writes it at the end of each run."""

    def __init__(self, block: BankBlock, loop: Loop) -> None:
        self.block, self.context, self.bank = block, block.context, block.bank
        noise = block.tracker.tuning.noise
        self._errors = [loop.probe(column(*(e * noise for e in row))) for row in block.errors]
        self._due = loop.setting(np.inf)
        loop.wake_when(loop.count >= self._due, Wording(self._note, self._due))
        loop.on_start(self._start)
        loop.on_finish(self._finish)

    def _start(self, run: Run) -> None:
        self._kept: list[tuple[float, list[np.ndarray]]] = []
        run.set(self._due, 0 if run.detailed else np.inf)

    def _note(self, run: Run) -> None:
        self._kept.append((run.time, [run.get(probe) for probe in self._errors]))
        last = len(run.times) - 1
        run.set(self._due, min(run.count + max(last // MOMENTS, 1), last))

    def _finish(self, run: Run) -> None:
        name, verdicts = self.context.name, self.block.verdicts
        run.results[name] = found = verdicts.figures(run)
        if not run.count:
            return
        items = self.bank.items
        final = {item: float(run.column(f"{name}.{item.name}")[-1]) for item in items}
        found["estimates"] = {item.name: v for item, v in final.items() if v != item.nominal}
        if not run.detailed:
            return
        run.show(verdicts.table(found))
        run.show(self._overview(run))
        for item in verdicts.standing(run)[:2]:
            run.show(self._errors_of(items.index(item), final[item]))

    def _overview(self, run: Run) -> Chart:
        plant, name = self.context.plant, self.context.name
        panels, time = [self.block.alarm.panel(self.context, run)], plant.label("t")
        if self.block.alarm.events(run, "alarm"):
            series = [Series("rate of the residual", "t", self.block.auxiliary)]
            panels.append(Panel(time, "auxiliary residual", series))
        for item in self.bank.items:
            if (run.column(f"{name}.{item.name}") != item.nominal).any():
                series = [Series("estimate", "t", f"{name}.{item.name}")]
                if not item.effect and item.name in run.columns:
                    series.append(Series("true", "t", item.name, "dashed"))
                panels.append(Panel(time, plant.label(item.name), series))
        caption = "The residual is the norm of the nominal observer's smoothed errors."
        return Chart(f"Diagnosis by {name}", panels, caption)

    def _errors_of(self, j: int, value: float) -> Chart:
        plant, item, bounds = self.context.plant, self.bank.items[j], self.bank.bounds[j]
        times = [time for time, _ in self._kept]
        errors = np.array([rows[j] for _, rows in self._kept]).reshape(len(times), len(bounds), -1)
        first = int(np.clip(np.searchsorted(bounds, value) - 1, 0, len(bounds) - 2))
        pair = (first, first + 1) if value != item.nominal else ()
        panels = []
        for k in np.sort(np.argsort(-np.ptp(errors[-1], axis=0))[:MAX_PANELS]):
            series = [
                Series(f"{item.name} = {bound:.5g}", times, errors[:, i, k])
                if i in pair
                else Series("other bounds", times, errors[:, i, k], "dashed")
                for i, bound in enumerate(bounds)
            ]
            series.append(Series("zero", y=[0], style="level"))
            panels.append(Panel(plant.label("t"), plant.label(plant.outputs[k]), series))
        caption = "Predicted - measured, smoothed. The solid pair is the interval of the estimate."
        return Chart(f"Errors of the observers for {item.name}", panels, caption)
