"""The observer's bounds, drawn around the true states."""

from __future__ import annotations

from ftcopt.exhibits import Chart, Panel, Series
from ftcopt.plant import Plant
from ftcopt.simulation import Run

MAX_PANELS = 6


def enclosure_chart(name: str, plant: Plant, run: Run) -> Chart:
    """The states that come nearest to a limit first."""

    def room(i: int) -> float:
        low, high = (run.column(f"{name}.{plant.states[i]}.{side}") for side in ("low", "high"))
        gap = min(low.min() - plant.state_min[i], plant.state_max[i] - high.max())
        return float(gap / plant.scales.x[i])

    panels = []
    for i in sorted(range(len(plant.ode.declared)), key=room)[:MAX_PANELS]:
        state = plant.states[i]
        series = [Series("bound", "t", f"{name}.{state}.{side}") for side in ("low", "high")]
        series += [Series("actual", "t", state, colour="#222222")] if state in run.columns else []
        panels.append(Panel(plant.label("t"), plant.label(state), series))
    caption = "While the assumptions hold, the true state lies between the bounds at every sample."
    return Chart(f"{name}: the enclosure of the states", panels, caption)
