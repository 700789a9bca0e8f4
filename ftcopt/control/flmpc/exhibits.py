"""The tables that describe the design of a feedback-linearising MPC."""

from __future__ import annotations

import numpy as np

from ftcopt.arrays import unscaled_form
from ftcopt.control.flmpc.design import FlmpcDesign
from ftcopt.exhibits import Table
from ftcopt.plant import Plant
from ftcopt.plant.forms.lie import NormalForm


def form_table(form: NormalForm) -> Table:
    """The outputs, their relative degrees and the zero dynamics."""
    poles = ", ".join(f"{np.real_if_close(pole):.4g}" for pole in form.zeros)
    caption = "The outputs and their derivatives fix the whole state: there are no zero dynamics."
    if form.internal:
        verdict = "stable" if form.zeros[0].real < 0 else "not stable"
        caption = (
            f"The zero dynamics, in {', '.join(form.internal)}, are {verdict} at the operating "
            f"point, with poles at {poles}."
        )
    rows = list(zip(form.outputs, form.degrees, strict=True))
    return Table(
        f"Outputs held by {', '.join(form.inputs)}", ["output", "relative degree"], rows, caption
    )


def tuning_table(design: FlmpcDesign, plant: Plant) -> Table:
    """The coefficients, weights and horizons in force."""
    linear = design.linear
    betas = [", ".join(f"{b:.4g}" for b in beta) for beta in linear.coefficients]
    weights = unscaled_form(linear.Q, linear.y_scale), unscaled_form(linear.R, linear.v_scale)
    rows = list(zip(linear.form.outputs, betas, *map(np.diag, weights), strict=True))
    caption = (
        f"{linear.moves} moves over {linear.horizon} samples of {linear.period:.4g} "
        f"{plant.time_unit}. While no limit binds, the linearised loop shrinks an error by a "
        f"factor of {abs(design.poles[0]):.4g} a sample."
    )
    if not design.predict_limits:
        caption += " All its moves have the input limits of the present state."
    return Table("Tuning", ["output", "β0 to βr", "output weight", "move weight"], rows, caption)
