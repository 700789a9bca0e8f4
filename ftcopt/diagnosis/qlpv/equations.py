"""The plant with its faults as further states, and the error dynamics of its PI observer.

Ortiz-Torres et al., Rev. Mex. Ing. Quím. (2020), doi:10.24275/rmiq/Sim1379: the faulty plant is
Eq. 20, the observer Eq. 22 and its error the lower block of Eq. 24. Eq. 22 prints the fault's
estimate where Eq. 24 needs its derivative, which is used here. Unlike the paper's, this observer
evaluates the equations at x~, which has readings for the measured states and estimates elsewhere:

    z' = F(x~, u, faults) + Am(ζ) (zm - x~m) + H(ζ) (y - y^)

Am holds the columns of the qLPV form's A for the measured states. With measured premises this is
A(ζ) z + B(ζ) u + a + H(ζ) (y - y^), but it stays exact outside the sector. By the mean value
theorem the error obeys e' = ([Am, dF/d(the rest)] - H C) e, with the slopes taken between the
estimate and the truth. The polytope of those matrices is what the gains are certified on, so an
unmeasured premise needs no further assumption.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.detection.suspects import Suspect
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import MatrixPolytope, Premise, decompose, expanded
from ftcopt.plant.forms.qlpv.sector import labels_of
from ftcopt.plant.forms.terms import Sum, added, names_in
from ftcopt.solvers.graphs.building import column


class Augmented:
    """The symbolic model of one observer. Its ``names`` are the states, then the channels."""

    def __init__(self, plant: Plant, channels: Sequence[Suspect]) -> None:
        self.plant, self.channels = plant, list(channels)
        self.names = [*plant.states, *(channel.name for channel in channels)]
        self.scales = np.append(plant.scales.x, [channel.scale for channel in channels])
        suspect = {(channel.place, channel.target) for channel in channels}
        self.free = {c.target: plant.terms[c.target] for c in channels if not c.effect}
        doubtful = column(plant.f, plant.w, *self.free.values())
        self.read = {
            state: line
            for state, line in plant.direct.items()
            if ("sensor", line[0]) not in suspect
            and set(names_in(plant.terms[line[0]])).isdisjoint(names_in(doubtful))
        }
        self.commands = {
            channel.target: ca.SX.sym(f"{channel.target}.command")
            for channel in channels
            if channel.effect == "gain"
        }
        sound = [name for name in plant.inputs if ("actuator", name) not in suspect]
        self.known = {*self.read, *sound, *(symbol.name() for symbol in self.commands.values())}
        self.symbols = column(plant.x, plant.u, *self.commands.values(), *self.free.values())

        both = self.equations(plant.x, plant.u, self.free)
        self.slopes = ca.horzcat(
            ca.jacobian(both, plant.x), *(self._slope(both, c) for c in channels)
        )
        """d(x', y) / d(states, channels)."""
        rows = ca.vertsplit(self.slopes[len(plant.states) :, :])
        self.affine = [not ca.symvar(row[:, : len(plant.states)]) for row in rows]
        """Whether each output is predicted from the estimates alone, and not from x~."""

    def equations(self, x: ca.SX, u: ca.SX, values: Mapping[str, ca.SX]) -> ca.SX:
        """x' and y, stacked, with these ``values`` of faults, disturbances and parameters."""
        plant = self.plant
        f, w = (column(*(values.get(n, 0) for n in g)) for g in (plant.faults, plant.disturbances))
        point = (x, u, f, w, {n: value for n, value in values.items() if n in plant.parameters})
        return column(plant.derivative(*point), plant.measure(*point))

    def _slope(self, both: ca.SX, channel: Suspect) -> ca.SX:
        plant = self.plant
        if channel.place == "sensor":
            row = len(plant.states) + plant.outputs.index(channel.target)
            return ca.SX.eye(both.numel())[:, row]
        slope = ca.jacobian(both, plant.terms[channel.target])
        return slope * self.commands[channel.target] if channel.effect == "gain" else slope

    def steady(self, value: ca.SX) -> Array:
        """An expression of ``symbols`` at the healthy operating point."""
        plant, point = self.plant, self.plant.operating_point
        commands = [point.values[name] for name in self.commands]
        free = [plant.parameters.get(name, 0.0) for name in self.free]
        function = ca.Function("steady", [self.symbols], [value])
        return function(np.concatenate([point.x, point.u, commands, free])).full()

    def split(self, matrices: Array) -> tuple[Array, Array]:
        """(A, C) of the augmented model, from matrices laid out as ``slopes``."""
        n = len(self.plant.states)
        rows = [(0, 0)] * (matrices.ndim - 2) + [(0, len(self.channels)), (0, 0)]
        return np.pad(matrices[..., :n, :], rows), matrices[..., n:, :]

    def forcing(self, H: Array, B: Sequence[Array], D: Sequence[Array]) -> Array:
        """How signals that are not estimated enter the error, if they enter x' by B and y by D."""
        return np.pad(np.hstack(B), ((0, len(self.channels)), (0, 0))) - H @ np.hstack(D)

    def injection(self, form: MatrixPolytope) -> list[list[Sum]]:
        """The form's A, with each unmeasured premise frozen at the operating point."""
        n, frozen = len(self.plant.states), self.steady(form.values).ravel()
        entries = [[added({}, {(): value}) for value in row[:n]] for row in form.constant]
        for premise, value, slope in zip(form.premises, frozen, form.slopes, strict=True):
            terms: Sum = {(): value} if premise.unmeasured else premise.terms
            for i, j in zip(*slope[:, :n].nonzero(), strict=True):
                entries[i][j] = added(entries[i][j], terms, slope[i, j])
        return entries

    def errors(self, form: MatrixPolytope, keep: Collection[Premise] = ()) -> MatrixPolytope:
        """The polytope of the error dynamics, laid out as ``slopes``."""
        plant, entries, n = self.plant, expanded(form.terms, self.slopes), len(self.plant.states)
        injection = self.injection(form)
        for j in plant.index("states", list(self.read)):
            for i in range(n):
                entries[i][j] = injection[i][j]
            for i, affine in enumerate(self.affine):
                entries[n + i][j] = entries[n + i][j] if affine else {}
        measured = [premise for premise in form.premises if not premise.unmeasured]
        labels = {k: v for k, v in labels_of(plant).items() if k not in {p.name for p in measured}}
        return decompose(form.terms, entries, self.known, measured, labels, keep, prefix="σ")

    def feedthrough(self, errors: MatrixPolytope) -> tuple[Array, Array]:
        """How the readings reach (z', y^) through x~, at the operating point."""
        plant = self.plant
        surplus = self.steady(self.slopes - errors.at(errors.values))
        picks = np.zeros((len(self.names), len(plant.outputs)))
        for state, (output, gain, _) in self.read.items():
            picks[plant.states.index(state), plant.outputs.index(output)] = 1 / gain
        return self.split(surplus @ picks)
