"""How fast the bounds of a polytope must move so that no solution gets out.

The coordinates are z = M x, of which the first are the states. A *box* is the vector b of upper
bounds on (z, -z), so that every face moves outward when its entry grows. By the comparison theorem
for differential inequalities (Harrison 1977; with redundant coordinates, Shen and Scott, Comput.
Chem. Eng. 106 (2017) 596), solutions stay in a moving box if for each face k

    b_k' >= the greatest outward rate on that face, over the rest of the box and all the unknowns.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.reach.coordinates import RowForms, constants_of
from ftcopt.sets.reach.system import System
from ftcopt.solvers.graphs.building import column, function
from ftcopt.solvers.interval import symbolic as iv
from ftcopt.solvers.interval.symbolic import Bounding

Intervals = dict[int, ca.SX]
PIECES = 64


class BoxCoordinates:
    """The rows of M. Their intervals narrow each other, since they are of the same states."""

    def __init__(self, states: int, further: Array) -> None:
        self.states, self.rows = states, np.vstack([np.eye(states), further])
        self.size = len(self.rows)
        self.support = [np.flatnonzero(row).tolist() for row in self.rows]

    def intervals(self, box: ca.SX) -> list[ca.SX]:
        """The interval of each coordinate."""
        ends = box.elements()
        return [ca.vertcat(-low, high) for high, low in zip(ends, ends[self.size :], strict=False)]

    def box(self, intervals: Sequence[ca.SX]) -> ca.SX:
        """The inverse of :meth:`intervals`."""
        return column(*(z[1] for z in intervals), *(-z[0] for z in intervals))

    def implied(self, row: int, z: Sequence[ca.SX], without: int = -1) -> ca.SX:
        """The interval of a further coordinate from those of its states, or of all but one."""
        weights = self.rows[row]
        kept = [j for j in self.support[row] if j != without]
        return iv.total([iv.apply("mul", z[j], iv.point(weights[j])) for j in kept])

    def solved(self, row: int, state: int, z: Sequence[ca.SX]) -> ca.SX:
        """The interval of one state from those of a further coordinate and of its other states."""
        rest = iv.apply("sub", z[row], self.implied(row, z, state))
        return iv.apply("div", rest, iv.point(self.rows[row, state]))

    def narrowed(self, z: Sequence[ca.SX]) -> list[ca.SX]:
        """Each interval narrowed by the others. One is inverted if no state lies in them all."""
        z, further = list(z), range(self.states, self.size)
        for _ in range(2):
            for row in further:
                for state in self.support[row]:
                    z[state] = iv.narrowed(z[state], self.solved(row, state, z))
        for row in further:
            z[row] = iv.narrowed(z[row], self.implied(row, z))
        return z

    def on_face(self, row: int, slab: ca.SX, z: Sequence[ca.SX]) -> list[ca.SX]:
        """The intervals where one coordinate lies in ``slab``.

        If no state is there, any bound holds for it, and the nearest corner gives a continuous one.
        """
        z = [*z[:row], slab, *z[row + 1 :]]
        others = [r for r in range(self.states, self.size) if row in self.support[r]]
        for other in others if row < self.states else [row]:
            for state in (state for state in self.support[other] if state != row):
                found, (low, high) = (
                    iv.narrowed(z[state], self.solved(other, state, z)),
                    z[state].elements(),
                )
                z[state] = ca.vertcat(ca.fmin(found[0], high), ca.fmax(found[1], low))
        return z

    @cached_property
    def of_states(self) -> ca.Function:
        """(low, high) of the states -> the least box that holds them."""
        low, high = (ca.SX.sym("x", self.states) for _ in range(2))
        z = [ca.vertcat(*pair) for pair in zip(low.elements(), high.elements(), strict=True)]
        z += [self.implied(row, z) for row in range(self.states, self.size)]
        return function("of_states", [low, high], [self.box(z)])

    def state_bounds(self, box: Array) -> Array:
        """The least and the greatest value of each state, as two rows."""
        return np.array([-box[self.size : self.size + self.states], box[: self.states]])


class BoxField:
    """The bounds of a system's expressions over boxes.

    Each function takes the bounds of the unknowns as one vector: low and high, for each in turn.
    """

    def __init__(self, system: System, coordinates: BoxCoordinates) -> None:
        self.system, self.coordinates = system, coordinates
        self._constants = constants_of(system)
        self._own = ca.SX.sym("z", coordinates.size - coordinates.states)
        self._keys = [symbol.element_hash() for symbol in column(system.x, self._own).elements()]
        self._box = ca.SX.sym("box", 2 * coordinates.size)
        self._unknowns = ca.SX.sym("unknowns", 2 * system.unknowns.numel())
        pairs = ca.vertsplit(self._unknowns, 2) if system.unknowns.numel() else []
        hashes = (symbol.element_hash() for symbol in system.unknowns.elements())
        self._ranges: Intervals = dict(zip(hashes, pairs, strict=True))

    def _known(self, z: Sequence[ca.SX]) -> Mapping[int, ca.SX]:
        return self._ranges | dict(zip(self._keys, z, strict=True))

    @cached_property
    def _narrowed(self) -> list[ca.SX]:
        return self._balanced(self.coordinates.narrowed(self.coordinates.intervals(self._box)))

    @cached_property
    def _zero(self) -> list[Bounding]:
        return [Bounding(zero, self._constants) for zero in self.system.zero.elements()]

    def _balanced(self, z: list[ca.SX], face: int | None = None) -> list[ca.SX]:
        """``z`` narrowed by the algebraic equations; on a ``face``, never to nothing."""
        for zero in self._zero:
            found = self._fitted(z, zero, iv.ZERO, 1, face)
            z = [
                new
                if face is None or new is old
                else ca.vertcat(ca.fmin(new[0], old[1]), ca.fmax(new[1], old[0]))
                for old, new in zip(z, found, strict=True)
            ]
        return z

    def _fitted(
        self, z: list[ca.SX], value: Bounding, wanted: ca.SX, rounds: int, but: int | None = None
    ) -> list[ca.SX]:
        """``z`` after interval Newton steps towards where ``value`` is as ``wanted``."""
        z, keys = list(z), [symbol.element_hash() for symbol in value.variables]
        places = [(i, self._keys.index(key)) for i, key in enumerate(keys) if key in self._keys]
        for i, state in [place for place in places if place[1] != but] * rounds:
            ranges = value.ranges(self._known(z))
            slope = value.evaluate(ranges, [i]).slopes.get(i, iv.ZERO)
            middle = iv.point(ranges[i][0] / 2 + ranges[i][1] / 2)
            there = value.evaluate([*ranges[:i], middle, *ranges[i + 1 :]]).value
            step = iv.apply("div", iv.apply("sub", wanted, there), slope)
            z[state] = iv.narrowed(z[state], iv.apply("add", middle, step))
        return z

    @cached_property
    def _rates(self) -> list[Bounding]:
        return [Bounding(rate, self._constants) for rate in self.system.rates.elements()]

    @cached_property
    def faces(self) -> ca.Function:
        """(inner, outer, box, unknowns) -> the greatest outward rate of each face.

        Face k is taken anywhere from ``inner[k]`` to ``outer[k]``, and all else within the box.
        """
        frame = self.coordinates
        inner, outer = (ca.SX.sym(name, 2 * frame.size) for name in ("inner", "outer"))
        write, forms = RowForms(self.system, self._constants), [[rate] for rate in self._rates]
        for row, own in zip(frame.rows[frame.states :], self._own.elements(), strict=True):
            forms.append([Bounding(form, self._constants) for form in write(row, own)])
        speeds = []
        for k in range(2 * frame.size):
            lower, row = divmod(k, frame.size)
            slab = ca.vertcat(-outer[k], -inner[k]) if lower else ca.vertcat(inner[k], outer[k])
            known = self._known(self._balanced(frame.on_face(row, slab, self._narrowed), row))
            found = [-form(known)[0] if lower else form(known)[1] for form in forms[row]]
            # Any form that is known will do, so here the minimum may drop a NaN.
            speeds.append(ca.mmin(column(*found)) if found[1:] else found[0])
        return function("faces", [inner, outer, self._box, self._unknowns], [column(*speeds)])

    @cached_property
    def narrow(self) -> ca.Function:
        """box -> the same polytope, with its bounds drawn in as far as the others allow."""
        return function("narrow", [self._box], [self.coordinates.box(self._narrowed)])

    @cached_property
    def limits(self) -> ca.Function:
        """(box, unknowns) -> the greatest value of each limit's row."""
        known = self._known(self._narrowed)
        rows = [Bounding(row, self._constants)(known)[1] for row in self.system.limits.elements()]
        if self.system.zero.numel():
            # A slope such as a titration curve's spans decades, so it is bounded piece by piece.
            key = self._keys[len(self.system.plant.ode.declared)]
            (low, high), row = (
                known[key].elements(),
                Bounding(self.system.limits[-1], self._constants),
            )
            cuts = [low, *(low + (high - low) * k / PIECES for k in range(1, PIECES)), high]
            pieces = [row({**known, key: column(*ends)})[1] for ends in itertools.pairwise(cuts)]
            # A maximum would drop a NaN.
            rows[-1] = ca.mmax(column(*(ca.if_else(v < np.inf, v, np.inf) for v in pieces)))
        return function("limits", [self._box, self._unknowns], [column(*rows)])

    @cached_property
    def solved(self) -> ca.Function:
        """(box, unknowns) -> the interval of each algebraic variable that is no coordinate."""
        known = self._known(self._narrowed)
        found = [Bounding(value, self._constants)(known) for value in self.system.solved.values()]
        return function("solved", [self._box, self._unknowns], [column(*found)])

    @cached_property
    def rates(self) -> ca.Function:
        """(box, unknowns) -> the least and the greatest rate of each state, a column for each."""
        known = self._known(self._narrowed)
        own = [rate(known) for rate in self._rates[: len(self.system.states)]]
        found = ca.hcat([*own, *(column(-slew, slew) for slew in self.system.slews)])
        return function("rates", [self._box, self._unknowns], [found])

    @cached_property
    def corrected(self) -> ca.Function:
        """(box, unknowns, readings) -> what is left of the box, and how far each reading misses it.

        ``readings`` holds a low and a high for each output, or NaN. Each state is narrowed by an
        interval Newton step, which is exact for a sensor that is linear.
        """
        frame, z = self.coordinates, list(self._narrowed)
        readings, misses = ca.SX.sym("readings", 2, self.system.readings.numel()), []
        sensors = [Bounding(value, self._constants) for value in self.system.readings.elements()]
        for sensor, reading in zip(sensors, ca.horzsplit(readings) if sensors else [], strict=True):
            shown = sensor(self._known(z))
            misses.append(ca.fmax(shown[0] - reading[1], reading[0] - shown[1]))
            linear = ca.is_linear(self.system.readings[len(misses) - 1], self.system.x)
            z = self._fitted(z, sensor, reading, 1 if linear else 3)
        results = [frame.box(frame.narrowed(self._balanced(z))), column(*misses)]
        return function("corrected", [self._box, self._unknowns, ca.vec(readings)], results)
