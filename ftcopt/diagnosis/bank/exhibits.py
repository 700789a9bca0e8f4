"""What a bank puts into the summary and the report."""

from __future__ import annotations

import numpy as np

from ftcopt.diagnosis.bank.online import BankBlock
from ftcopt.exhibits import Chart, Panel, Series
from ftcopt.simulation import Loop, Run
from ftcopt.solvers.graphs.building import column

# The errors are many, so they are kept at this many moments only, and only for the report.
MOMENTS = 200
MAX_PANELS = 4


class _Report:
    def __init__(self, block: BankBlock, loop: Loop) -> None:
        self.block, self.context, self.layout = block, block.context, block.layout
        noise = block.tracker.tuning.noise
        self._errors = [loop.probe(column(*(e * noise for e in row))) for row in block.errors]
        self._due = loop.setting(np.inf)
        loop.wake_when(loop.count >= self._due, self._note)

    def start(self, run: Run) -> None:
        self._kept: list[tuple[float, list[np.ndarray]]] = []
        run.set(self._due, 0 if run.detailed else np.inf)

    def _note(self, run: Run) -> None:
        self._kept.append((run.time, [run.get(probe) for probe in self._errors]))
        last = len(run.times) - 1
        run.set(self._due, min(run.count + max(last // MOMENTS, 1), last))

    def finish(self, run: Run) -> None:
        name, verdicts = self.context.name, self.block.verdicts
        run.results[name] = found = verdicts.figures(run)
        if not run.count:
            return
        items = self.layout.items
        final = {item: float(run.column(f"{name}.{item.name}")[-1]) for item in items}
        found["estimates"] = {item.name: v for item, v in final.items() if v != item.nominal}
        if not run.detailed:
            return
        run.show(verdicts.table(found))
        run.show(self._overview(run))
        for item in verdicts.told[:2]:
            run.show(self._errors_of(items.index(item), final[item]))

    def _overview(self, run: Run) -> Chart:
        plant, name = self.context.plant, self.context.name
        panels, time = [self.block.alarm.panel(self.context, run)], plant.label("t")
        if self.block.alarm.events(run, "alarm"):
            series = [Series("rate of the residual", "t", self.block.auxiliary)]
            panels.append(Panel(time, "auxiliary residual", series))
        for item in self.layout.items:
            if (run.column(f"{name}.{item.name}") != item.nominal).any():
                series = [Series("estimate", "t", f"{name}.{item.name}")]
                if not item.effect and item.name in run.columns:
                    series.append(Series("true", "t", item.name, "dashed"))
                panels.append(Panel(time, plant.label(item.name), series))
        caption = "The residual is the norm of the nominal observer's smoothed errors."
        return Chart(f"Diagnosis by {name}", panels, caption)

    def _errors_of(self, j: int, value: float) -> Chart:
        plant, item, bounds = self.context.plant, self.layout.items[j], self.layout.bounds[j]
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


def connect_report(block: BankBlock, loop: Loop) -> None:
    """Keep what the report needs, and write it at the end of each run."""
    report = _Report(block, loop)
    loop.on_start(report.start)
    loop.on_finish(report.finish)
