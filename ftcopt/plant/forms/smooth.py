"""The plant's expressions in a form that an optimiser can differentiate everywhere."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ftcopt.plant.model import Plant
from ftcopt.plant.symbolic import explicit_rates
from ftcopt.solvers.graphs.walking import walk

ROUNDED = 1e-3


def smoothed(plant: Plant, *values: ca.SX) -> ca.Function:
    """``plant.function(values)``, with roots that are defined, and have a slope, everywhere.

    A plan may empty a tank. So a^p becomes a (a² + e²)^((p - 1) / 2) for 0 < p < 1, with e a
    thousandth of a at the operating point, and other fractional powers are flat below zero.
    """

    def apply(op: int, operands: list[Any]) -> ca.SX:
        base, *rest = map(ca.SX, operands)
        power = 0.5 if op == ca.OP_SQRT else 1.0
        if op in (ca.OP_POW, ca.OP_CONSTPOW):
            varies = ca.depends_on(rest[0], ca.vertcat(*plant.symbols[:4]))
            power = 1.0 if varies else float(ca.evalf(plant.substituted(rest[0])))
        if power % 1 and ca.depends_on(base, ca.vertcat(plant.x, plant.u)):
            size = ROUNDED * abs(plant.call(plant.function([base]), plant.operating_point.x)[0])
            if 0 < power < 1 and size > 0:
                squared = base**2 + size**2
                if power == 0.5 and not rest:
                    return base / ca.sqrt(ca.sqrt(squared))
                return base * squared ** ((rest[0] - 1) / 2)
            base = ca.fmax(base, 1e-60)
        return ca.SX.binary(op, base, *rest) if rest else ca.SX.unary(op, base)

    [entries] = walk(plant.function(values), [part.elements() for part in plant.symbols], apply)
    return plant.function(entries)


def smooth_rates(plant: Plant) -> ca.Function:
    """The equations, :func:`smoothed`."""
    return smoothed(plant, *explicit_rates(plant, plant.balances))
