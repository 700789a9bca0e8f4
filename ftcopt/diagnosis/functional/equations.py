"""The parity identity of a functional observer, and the observer that it gives.

Ranjan and Kravaris, J. Process Control (2024) 103329, Eqs. 5-13, after Venkateswaran and Kravaris.
With D the derivative along the plant and a(s) = s^v + a_1 s^(v-1) + ... + a_v, Eq. 7 asks for

    D^v (beta_0 . terms) + D^(v-1) (beta_1 . terms) + ... + beta_v . terms = a(D) f,

where beta_0 weighs the outputs alone. Asking this of every input and disturbance, and of their
derivatives, includes the decoupling of Eqs. 8-9. For v = 1 that is beta_0 E = 0; Eq. 12 prints
beta_1. The paper's terms are the outputs; the inputs and the plant's rates are added here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.plant import Plant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.solvers.graphs.building import column


@dataclass(frozen=True)
class Flow:
    """x' = ``rate`` and y = ``outputs``, in x, the known inputs u and the unknowns d.

    d holds the faults, then the disturbances. With the laws put in for the inputs, u is empty.
    """

    plant: Plant
    x: ca.SX
    u: ca.SX
    d: ca.SX
    rate: ca.SX
    outputs: ca.SX
    centre: Array
    scale: Array
    applied: bool

    @classmethod
    def open(cls, plant: Plant) -> Flow:
        """The plant with whatever inputs it receives."""
        x, u, f, w = plant.symbols[:4]
        rate, y = column(plant.derivative(x, u, f, w)), column(plant.measure(x, u, f, w))
        centre = plant.operating_point.x
        return cls(plant, x, u, column(f, w), rate, y, centre, plant.scales.x, True)

    @classmethod
    def closed(cls, loop: ClosedLoop) -> Flow:
        """The plant under laws that act continuously and never saturate."""
        rate, y = loop.rate(saturated=False), column(loop.plant.measure(*loop.arguments(False)))
        return cls(loop.plant, loop.x, column(), loop.d, rate, y, loop.centre, loop.scale, False)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of d."""
        return (*self.plant.faults, *self.plant.disturbances)

    @property
    def steady_inputs(self) -> Array:
        """u at the operating point."""
        return self.plant.operating_point.u[: self.u.numel()]

    def at_rest(self, value: ca.SX) -> Array:
        """An expression's value at the fault-free operating point."""
        function = ca.Function("at_rest", [self.x, self.u, self.d], [value])
        return function(self.centre, self.steady_inputs, 0).full()

    def output_scale(self) -> Array:
        """The size of a change that matters in each output."""
        sizes = np.append(self.scale, [self.plant.scales.named[name] for name in self.unknowns])
        slopes = self.at_rest(ca.jacobian(self.outputs, column(self.x, self.d)))
        lengths = np.linalg.norm(np.nan_to_num(slopes) * sizes, axis=1)
        return np.where(lengths > 0, lengths, 1.0)

    def state_from(self, y: ca.SX, fault: str = "", size: ca.SX | float = 0.0) -> ca.SX:
        """The state nearest the operating point that gives y; exact for linear sensors."""
        deviation = y - self.at_rest(self.outputs)
        if fault:
            slope = ca.jacobian(self.outputs, self.d[self.unknowns.index(fault)])
            deviation -= ca.DM(np.nan_to_num(self.at_rest(slope))) * size
        weights = 1 / self.output_scale()
        # A nonlinear sensor would spoil the states that the linear ones give exactly.
        weights *= [bool(ca.is_linear(value, self.x)) for value in self.outputs.elements()]
        C = np.nan_to_num(self.at_rest(ca.jacobian(self.outputs, self.x)))
        inverse = np.linalg.pinv(C * self.scale * weights[:, None], rcond=1e-10)
        inverse[np.abs(inverse) < 1e-13] = 0.0
        return self.centre + ca.DM(inverse * self.scale[:, None] * weights) @ deviation


@dataclass(frozen=True)
class KnownTerms:
    """The known terms that a parity relation may combine, as a function of (y, u, fault).

    The first are the outputs. For a flow with applied inputs there follow the inputs and the
    plant's rates, these at the measured state and without the part that is linear in the fault.
    All are zero at the operating point.
    """

    function: ca.Function
    scale: Array
    names: Sequence[str]

    @classmethod
    def of(cls, flow: Flow, fault: str) -> KnownTerms:
        """The terms for estimating ``fault``."""
        plant, steady = flow.plant, flow.at_rest(flow.outputs).ravel()
        y, u, f = ca.SX.sym("y", steady.size), ca.SX.sym("u", flow.u.numel()), ca.SX.sym("f")
        values, scale, names = [y - steady], [flow.output_scale()], list(plant.outputs)
        if flow.applied:
            d = column(*(f if name == fault else 0 for name in flow.unknowns))
            rates = ca.Function("rates", [flow.x, flow.u, flow.d], [flow.rate])
            rate = rates(flow.state_from(y, fault, f), u, d)
            local = ca.Function("local", [y, u, f], [rate, ca.jacobian(rate, column(y, u, f))])
            rest, slopes = (np.nan_to_num(v.full()) for v in local(steady, flow.steady_inputs, 0))
            sizes = np.concatenate([scale[0], plant.scales.u, [plant.scales.named[fault]]])
            lengths = np.linalg.norm(slopes * sizes, axis=1)
            values += [u - flow.steady_inputs, rate - rest - ca.DM(slopes[:, -1]) * f]
            scale += [plant.scales.u, np.maximum(lengths, 1e-3 * flow.scale / plant.scales.time)]
            names += [*plant.inputs, *(f"rate of {name}" for name in plant.states)]
        return cls(ca.Function("terms", [y, u, f], [column(*values)]), np.concatenate(scale), names)


class Relation:
    """The two sides of the identity for one fault and one order.

    ``jets`` has a row for each input and unknown: its value, then its derivatives.
    """

    def __init__(self, flow: Flow, fault: str, rates: Array) -> None:
        self.flow, self.fault, self.rates, self.order = flow, fault, rates, len(rates)
        self.polynomial = np.poly(-rates).astype(float)
        self.rate = float(np.exp(np.log(rates).mean()))
        self.terms = KnownTerms.of(flow, fault)
        self.place = flow.u.numel() + flow.unknowns.index(fault)
        signals = column(flow.u, flow.d)
        later = ca.SX.sym("later", signals.numel(), self.order)
        self.jets = ca.horzcat(signals, later)
        self._moving = column(flow.x, self.jets[:, :-1]), column(flow.rate, later)
        self.values = self.terms.function(flow.outputs, flow.u, signals[self.place])
        derivatives = [self.values]
        for _ in range(self.order):
            derivatives.append(self.along(derivatives[-1]))
        self.free = np.ones((self.order + 1, len(self.terms.scale)), dtype=bool)
        self.free[0, flow.outputs.numel() :] = False
        left = column(*derivatives[::-1])[np.flatnonzero(self.free).tolist()]
        right = ca.dot(ca.DM(self.polynomial[::-1]), self.jets[self.place, :].T)
        self.point = column(flow.x, self.jets)
        self.row = column(left, right)
        self.sides = ca.Function("sides", [self.point], [self.row])
        self.size = flow.plant.scales.named[fault]

    def along(self, value: ca.SX) -> ca.SX:
        """The time derivative of an expression of the state and the ``jets``."""
        return ca.jtimes(value, *self._moving)

    def observer(self, beta: Array, z: ca.SX, y: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Eqs. 5-6 and 10-11, with z in reverse order: the estimate, z', and the first z.

        estimate = z_1 + beta_0 . terms, and z_k' = z_(k+1) + beta_k . terms - a_k estimate. The
        first z leaves no error while no fault acts and no input moves.
        """
        flow, healthy = self.flow, ca.substitute(self.values, self.flow.d, 0)
        direct = ca.dot(ca.DM(beta[0, : y.numel()]), y - flow.at_rest(flow.outputs))
        estimate = z[0] + direct
        forcing = ca.DM(beta[1:]) @ self.terms.function(y, u, estimate)
        rate = column(*z.elements()[1:], 0) + forcing - ca.DM(self.polynomial[1:]) * estimate
        states = [-ca.dot(ca.DM(beta[0]), healthy)]
        for row in beta[1:-1]:
            states.append(self.along(states[-1]) - ca.dot(ca.DM(row), healthy))
        at = column(flow.state_from(y), flow.steady_inputs)
        at = column(at, np.zeros(self.point.numel() - at.numel()))
        return estimate, rate, column(-direct, ca.substitute(column(*states[1:]), self.point, at))
