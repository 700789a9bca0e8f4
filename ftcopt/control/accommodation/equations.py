"""The accommodation law, u = (u_ref + K (x_ref - x) - bias) / gain.

Ortiz-Torres et al., Rev. Mex. Ing. Quím. (2020), doi:10.24275/rmiq/Sim1379: the reference model is
Eq. 17, the law Eq. 21 and its tracking error the upper block of Eq. 24. Eq. 19 subtracts the fault
and Eq. 20 adds it; it is added here. The paper cancels a bias only. The division by a gain, and the
shift of the reference under other faults, are not from it.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, scaled_map, unscaled_map
from ftcopt.plant import Plant
from ftcopt.plant.effects import delivered
from ftcopt.simulation import Estimates
from ftcopt.solvers.graphs.building import column

# An actuator with no more gain than this is lost.
LOST = 1e-4
# In the steady shift, states that are not held and the inputs weigh this little.
SLIGHT = 1e-4
# Steps of the chord method that find the steady state under a fault of the process.
SHIFT_STEPS = 4


def cancelling(wanted: ca.SX, gain: ca.SX, bias: ca.SX) -> ca.SX:
    """The commands for which ``wanted`` arrives through faulty actuators, unless they are lost."""
    return ca.if_else(gain > LOST, (wanted - bias) / gain, wanted)


def _chord(plant: Plant, inputs: Sequence[str], held: Sequence[str]) -> Array:
    """The matrix from an excess in (x', held) to the change of (x, inputs) that removes it.

    The state stays steady, and the ``held`` variables as near as the inputs can keep them.
    """
    linear, scales, n = plant.linearise().checked(), plant.scales, len(plant.states)
    chosen = plant.index("inputs", inputs)
    slopes = dict(zip(plant.outputs, np.hstack([linear.C, linear.D[:, chosen]]), strict=True))
    slopes |= dict(zip(plant.states, np.eye(n, n + len(chosen)), strict=True))
    columns = np.append(scales.x, scales.u[chosen])
    rows = np.append(SLIGHT * scales.x / scales.time, [scales.named[name] for name in held])
    matrix = np.vstack([np.hstack([linear.A, linear.B[:, chosen]]), *map(slopes.__getitem__, held)])
    slight = SLIGHT * np.diag(np.append(np.ones(n), [1e-2] * len(chosen)))
    inverse = np.linalg.pinv(np.vstack([scaled_map(matrix, rows, columns), slight]), rcond=1e-14)
    return -unscaled_map(inverse[:, : len(rows)], columns, rows)


def steady_shift(
    known: Estimates, inputs: Sequence[str], held: Sequence[str], x: ca.SX, u: ca.SX, taken: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """The change of ``x`` and of the ``inputs`` that makes up for faults outside their actuators.

    Inputs marked in ``taken`` are another controller's, which makes up for their faults.
    """
    plant, n = known.plant, len(known.plant.states)
    chosen, shift = plant.index("inputs", inputs), ca.SX.zeros(n + len(inputs))
    gain, bias = (ca.SX(value) for value in known.actuators)
    gain[chosen], bias[chosen] = 1, 0
    if column(gain - 1, bias, known.f, known.w).is_zero() and not known.parameters:
        return shift[:n], shift[n:]
    gain, bias = ca.if_else(taken, 1, gain), ca.if_else(taken, 0, bias)
    function = plant.function([plant.terms[name] for name in held])
    goal = column(plant.derivative(x, u), plant.call(function, x, u))
    matrix = ca.DM(_chord(plant, inputs, held))
    scale = np.append(plant.scales.x, plant.scales.u[chosen])

    def step(shift: ca.SX) -> ca.SX:
        arriving = delivered(plant, x, u, gain, bias, unclipped=1)
        arriving[chosen] += shift[n:]
        point = (x + shift[:n], arriving, known.f, known.w, known.parameters)
        return matrix @ (column(plant.derivative(*point), plant.call(function, *point)) - goal)

    shift = step(shift)
    change = step(shift)
    for _ in range(SHIFT_STEPS - 1):
        following = step(shift + change)
        # A step counts only if the next is shorter, so the iteration cannot run away.
        better = ca.sumsqr(following / scale) < ca.sumsqr(change / scale)
        shift = ca.if_else(better, shift + change, shift)
        change = ca.if_else(better, following, 0)
    return shift[:n], shift[n:]
