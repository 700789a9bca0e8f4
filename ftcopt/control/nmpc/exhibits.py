"""The tables that describe the design of a nonlinear MPC."""

from __future__ import annotations

from ftcopt.control.features import approximations, captioned, is_batch, own_states
from ftcopt.control.nmpc.design import (
    STEP_ERROR,
    NmpcDesign,
    grid,
    response_delay,
    scaled_pair,
    step_error,
)
from ftcopt.control.nmpc.settings import NmpcSettings
from ftcopt.exhibits import Table
from ftcopt.plant import Plant
from ftcopt.simulation import Context


def horizon_table(settings: NmpcSettings, context: Context) -> Table:
    """How far a plan reaches, with a warning if its steps are too coarse."""
    plant, tracked = context.plant, ", ".join(settings.bands(context))
    horizon, step, elements = grid(settings, plant)
    caption = f"The longest time constant is {plant.scales.slowest:.3g} {plant.time_unit}."
    if (waiting := response_delay(settings, plant)) > horizon * step:
        caption += (
            f" Dead time and rate limits take {waiting:.3g}, longer than a plan; lengthen it."
        )
    error = step_error(*scaled_pair(settings, plant), step, elements, len(own_states(plant)))
    if error > STEP_ERROR:
        caption += f" One step misses the linear model by {error:.0%}; raise 'elements'."
    columns = ["back end", "steps", "step", "span", "elements", "tracked"]
    row = [settings.backend, horizon, step, horizon * step, elements, tracked]
    return Table("Horizon", columns, [row], caption)


def weights_table(design: NmpcDesign, plant: Plant) -> Table:
    """The weights in force."""
    weights = design.weights(plant)
    Q, P, R, S = weights.values()
    rows = [[name, Q[i, i], P[i, i], "", ""] for i, name in enumerate(own_states(plant))]
    rows += [[name, "", "", R[i, i], S[i, i]] for i, name in enumerate(design.inputs)]
    caption = (
        f"Diagonals, in the plant's units, for {design.horizon} steps of {design.step:.4g} "
        f"{plant.time_unit}. A set that is designed for this controller holds for its LQR law."
    )
    if is_batch(plant):
        caption += " In a batch, the errors of the tracked variables are weighed besides."
    if not design.records:
        caption += " No LQR law exists here, so that law holds the inputs steady."
    return Table("Weights", ["variable", *weights], rows, captioned(caption, approximations(plant)))
