"""Whether the points of a step can be trusted to show all that happens between them.

An integrator's error estimate sees only its own points, so a narrow pulse or resonance can pass
between them. Such a feature needs an operation that is sharp over the range of its argument: a
switch, an exponential, a division or a wave. If every such operation is tame over a step, its
result is as smooth as its argument, and so, by induction, is the whole expression. The arguments
are therefore bounded over the step, by their values at its ends and its middle and by their bend.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from ftcopt.simulation.loop.wiring import Wiring
from ftcopt.solvers.graphs.building import column

_COMPARING = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX}
_GROUPS = {
    **dict.fromkeys((*_COMPARING, ca.OP_FABS, ca.OP_SIGN), "switch"),
    **dict.fromkeys((ca.OP_EXP, ca.OP_TANH, ca.OP_SINH, ca.OP_COSH, ca.OP_ATAN), "steep"),
    **dict.fromkeys((ca.OP_POW, ca.OP_CONSTPOW), "steep"),
    **dict.fromkeys((ca.OP_DIV, ca.OP_INV, ca.OP_ATAN2), "divisor"),
    **dict.fromkeys((ca.OP_SIN, ca.OP_COS, ca.OP_TAN), "wave"),
}
# The most that an argument may change in a step: of an exponential, which matters only within
# EXPONENTS of zero; of a wave; and of a divisor, as a share of its size.
STEEP, EXPONENTS, WAVE, DIVISOR = 6.0, 50.0, 3.0, 0.875
# States that move by less than this share of their scale move by the integration error alone.
STILL = 1e-7


class Resolution:
    """``arguments(x, m, s, d)`` gives the arguments of the sharp operations that limits rest on.

    ``relevant`` marks the states that limits rest on between samples.
    ``growing`` marks the states that may feed their own growth. However small such a state is, it
    must be accurate in proportion to itself, since a trace can grow to any size.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._scale, x, symbols = wiring.scale, wiring.x, wiring.flow.sx_in()
        rates, watched, _ = wiring.flow(*symbols)
        watched = column(watched, wiring.delayed(*symbols))
        needs = ca.jacobian_sparsity(rates, x)
        links = ca.DM.ones(needs).sparse()
        relevant = np.array(ca.which_depends(watched, x, 1, False), dtype=bool)
        while (more := relevant | (links.T @ relevant > 0)).sum() > relevant.sum():
            relevant = more
        self.relevant = relevant
        kept = np.flatnonzero(relevant).tolist()
        graph = ca.Function("relevant", symbols, [column(rates[kept, 0], watched)])
        found = {(group, value.element_hash()): value for group, value in _sharp(graph)}
        values = column(*found.values())
        uses = ca.DM.ones(ca.jacobian_sparsity(values, column(x, wiring.loop.time)))
        varying = np.unique(uses.row()).tolist()
        self._groups = np.array([group for group, _ in found], dtype=str)[varying]
        self._uses = uses[varying, :]
        self.arguments = ca.Function("arguments", symbols, [values[varying, 0]])
        self.growing = np.zeros(x.numel(), dtype=bool)
        labels = connected_components(links, connection="strong")[1]
        for label in np.unique(labels[relevant]):
            block = np.flatnonzero(labels == label).tolist()
            self.growing[block] = not _never_grows(ca.jacobian(rates[block], x[block]))
        self.growing[wiring.algebraic] = False

    def hidden(self, states: list[ca.SX], arguments: list[ca.SX]) -> ca.SX:
        """1 if something may hide in a step, given both at its start, its middle and its end."""
        first, middle, last = states
        moved = (ca.fabs(last - middle) + ca.fabs(middle - first)) / self._scale
        # The time, which comes last, always moves.
        stirred, doubts = column(self._uses @ column(moved, 1)) > STILL, ca.SX(0)
        for group in np.unique(self._groups):
            own = np.flatnonzero(self._groups == group).tolist()
            doubts += ca.dot(_doubt(group, *(values[own] for values in arguments)), stirred[own])
        return doubts > 1


def _sharp(graph: ca.Function) -> Iterator[tuple[str, ca.SX]]:
    """The group and the argument of each sharp operation."""
    nodes = graph.instructions_sx()
    for k in range(graph.n_instructions()):
        if (op := graph.instruction_id(k)) not in _GROUPS:
            continue
        node = nodes[k]
        first, last = node.dep(0), node.dep(node.n_dep() - 1)
        if op in _COMPARING:
            # A comparison with infinity only looks for NaN.
            if not any(v.is_constant() and abs(float(v)) >= 1e300 for v in (first, last)):
                yield "switch", first - last
        elif op == ca.OP_ATAN2:
            # An angle turns fast near the origin, and jumps where its first argument is zero.
            yield from (("divisor", first**2 + last**2), ("switch", first))
        elif op not in (ca.OP_POW, ca.OP_CONSTPOW):
            yield _GROUPS[op], last
        elif not (last.is_constant() and 0 < float(last) <= 4):
            yield "steep", last * ca.log(ca.fabs(first))


def _doubt(group: str, a: ca.SX, b: ca.SX, c: ca.SX) -> ca.SX:
    """2 if this operation alone may hide something, and 1 if two like it could."""
    bend = ca.fabs(a - 2 * b + c)
    low, high = ca.fmin(ca.fmin(a, b), c) - bend, ca.fmax(ca.fmax(a, b), c) + bend
    if group == "switch":
        # One switch leaves a lasting change, which the error estimate sees. Two can make a pulse.
        return ca.if_else(ca.sign(a) != ca.sign(c), 1, 2 * (low * high < 0))
    if group == "steep":
        return 2 * (high - low > STEEP) * (high > -EXPONENTS) * (low < EXPONENTS)
    if group == "wave":
        return 2 * (high - low > WAVE)
    nearest = ca.fmax(low, -high)
    return 2 * (high - low > DIVISOR * ca.fmax(high, -low)) * (nearest < np.exp(EXPONENTS))


def _never_grows(slopes: ca.SX) -> bool:
    """Whether a block of the Jacobian is constant, with no unstable pole."""
    return slopes.is_constant() and np.linalg.eigvals(ca.evalf(slopes).full()).real.max() <= 0
