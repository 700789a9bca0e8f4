"""Says when an estimated fault has put the set point out of the actuators' reach."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.errors import DesignError
from ftcopt.plant import Plant, find_steady_state
from ftcopt.simulation import Context, Loop, Run
from ftcopt.simulation.loop.transitions import Wording

# The check is repeated once a set point or an estimate has moved by this share of its scale.
MOVED = 0.002


def out_of_reach(
    plant: Plant, wanted: Mapping[str, float], free: Sequence[str], values: Mapping[Suspect, float]
) -> str:
    """Why no command holds ``wanted`` at these ``values``; empty if one does, or it is unknown."""

    def chosen(place: str, effect: str = "") -> dict[str, float]:
        return {s.target: v for s, v in values.items() if (s.place, s.effect) == (place, effect)}

    point, parameters = plant.operating_point, chosen("parameter")
    gain = plant.vector("inputs", chosen("actuator", "gain"), np.ones(len(plant.inputs)))
    bias = plant.vector("inputs", chosen("actuator", "bias"), np.zeros(len(plant.inputs)))
    f = plant.vector("faults", chosen("fault"), np.zeros(len(plant.faults)))
    try:
        found = find_steady_state(
            plant,
            wanted=wanted,
            free=free,
            x=point.x,
            u=gain * point.u + bias,
            f=f,
            parameters=parameters,
        )
    except DesignError:
        return ""
    commands = (found.u - bias) / np.maximum(gain, 1e-9)
    limited = plant.saturate(found.x, commands, parameters)
    for i in plant.index("inputs", free):
        if abs(commands[i] - limited[i]) > 1e-6 * plant.scales.u[i]:
            return (
                f"needs {plant.inputs[i]} = {commands[i]:.4g}, beyond its limit of {limited[i]:g}"
            )
    return ""


def connect_reachable(context: Context, loop: Loop, items: Sequence[Suspect], pause: float) -> None:
    """Add an ``unreachable`` event when that is so for this observer's estimates of ``items``.

    Checks are a ``pause`` apart, and two in a row must agree, as an estimate may overshoot.
    """
    plant, held = context.plant, context.setpoints.held
    if not (held and context.controllers):
        return
    names = [f"{context.name}.{item.name}" for item in items] + [f"{n}.setpoint" for n in held]
    scales = [item.scale for item in items] + [plant.scales.named[name] for name in held]
    now, nominal = loop.read(*names), [item.nominal for item in items]
    checked, due = loop.setting(np.zeros(len(names))), loop.setting(-np.inf)
    strikes = loop.setting(0)

    def check(run: Run) -> None:
        present = [run[name] for name in names]
        run.set(checked, present)
        run.set(due, run.time + pause)
        running = [c for name, c in context.controllers.items() if run[f"{name}.running"]]
        free = list(dict.fromkeys(name for c in running for name in c.driven(plant)))
        values = {s: v for s, v in zip(items, present, strict=False) if v != s.nominal}
        wanted = dict(zip(held, present[len(items) :], strict=True))
        # With inputs to spare, another mix of them might do.
        why = out_of_reach(plant, wanted, free, values) if len(free) == len(wanted) else ""
        run.set(strikes, run.get(strikes) + 1 if why else 0)
        if run.get(strikes) == 2:
            state = ", ".join(f"{item.name} = {value:.4g}" for item, value in values.items())
            goal = ", ".join(f"{name} = {value:g}" for name, value in wanted.items())
            reason = f"{context.name}: with {state}, {goal} {why}"
            run.event("unreachable", reason, observer=context.name)

    wording = Wording(check, checked, due, strikes)
    faulty = ca.mmax(now[: len(items)] != ca.DM(nominal))
    moved = ca.mmax(ca.fabs(now - checked) / ca.DM(scales)) > MOVED
    loop.wake_when(faulty * (loop.time >= due) * ca.fmax(moved, strikes == 1), wording)
