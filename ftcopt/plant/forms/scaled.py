"""The linear model with every variable divided by its scale, as solvers want it."""

from __future__ import annotations

from ftcopt.arrays import scaled_map
from ftcopt.plant.linear import Linearisation
from ftcopt.plant.model import Plant


def scaled_model(plant: Plant, linear: Linearisation | None = None) -> Linearisation:
    """``linear``, by default the model at the operating point, scaled. Time keeps its unit."""
    m, s = plant.linearise() if linear is None else linear, plant.scales
    columns = (s.x, s.u, s.f, s.w)
    return Linearisation(
        *(scaled_map(M, s.x, by) for M, by in zip((m.A, m.B, m.Bf, m.Bw), columns, strict=True)),
        *(scaled_map(M, s.y, by) for M, by in zip((m.C, m.D, m.Df, m.Dw), columns, strict=True)),
    )
