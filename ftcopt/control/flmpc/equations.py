"""Feedback linearisation, the linear MPC over it, and the map of the input limits between them.

Gholami Ahangarani, Salahshoor and Moshiri, "Fault-Tolerant Control of a Nonlinear Process with
Input Constraints" (2012), Eqs. 2-12. The paper has one input and relative degree 2; here each of
several outputs has any degree r. Its Eqs. 13-18 are in ``solvers.optimise.feasible_directions``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ftcopt.arrays import Array, scaled_map
from ftcopt.control.flmpc.settings import MAX_HORIZON, FlmpcSettings
from ftcopt.control.lqr import scaled_weight
from ftcopt.errors import InputError
from ftcopt.plant import Plant
from ftcopt.plant.effects import transmitted
from ftcopt.plant.forms.lie import NormalForm, affine_fields, lie_derivative
from ftcopt.plant.linear import discretise
from ftcopt.solvers.graphs.building import (
    Layout,
    clip,
    column,
    eliminated,
    function,
    not_finite,
    peak,
)

# The default horizon spans this many of the linear model's mean delays, β1 / β0.
SPAN = 3
NEWTON_STEPS = 6
# The longest of those steps, in scales.
NEWTON_REACH = 5.0


class LinearMpc:
    """Eqs. 5, 6 and 12: e+ = A e + B v for the scaled chains e and new inputs v, and its cost.

    The plant's e is divided by ``form.scale`` and its v by ``v_scale``, and v = ``low`` e +
    ``top`` y^(r). With s = (e, the previous v), the moves are the previous v + ``T`` w, and the
    cost is ``size`` (|w + ``G`` s|² + s' ``rest`` s). ``K`` s is minus the first free move.

    e and v are measured from the set point of their own sample. A change of set point ahead thus
    shifts e, and adds the terms of :meth:`foreseen` to the cost.
    """

    def __init__(
        self, settings: FlmpcSettings, form: NormalForm, betas: list[Array], period: float
    ):
        self.form, self.coefficients, self.period = form, betas, period
        # Where each output itself lies in e.
        self.heads = [i for i, order in enumerate(form.orders) if order == 0]
        self.y_scale = form.scale[self.heads]
        self.v_scale = self.y_scale * [beta[0] for beta in betas]
        self.low = scaled_map(block_diag(*(beta[:-1] for beta in betas)), self.v_scale, form.scale)
        self.top = np.array([beta[-1] for beta in betas]) / self.v_scale
        # Eq. 4, Σ βi y^(i) = v, discretised for a held v. Eq. 5 prints the continuous matrices as
        # if they were discrete, and -β1/β2 for 1/β2 in B.
        shift = scaled_map(block_diag(*(np.eye(r, k=1) for r in form.degrees)), form.scale)
        drive = block_diag(*(np.eye(r)[:, -1:] for r in form.degrees))
        drive = drive / self.top / form.scale[:, None]
        self.A, self.B = discretise(shift - drive @ self.low, drive, period)

        span = math.ceil(SPAN * max(beta[1] / beta[0] for beta in betas) / period - 1e-6)
        moves = settings.control_horizon
        self.horizon = settings.prediction_horizon or max(min(span, MAX_HORIZON), moves)
        self.moves = min(moves, self.horizon)
        self.Q, self.R = weights(settings, self.y_scale, self.v_scale)
        self._condense()

    def _condense(self) -> None:
        """Eq. 6 as the QP of Eq. 12."""
        (n, k), moves = self.B.shape, self.moves
        # Rows over (e, the previous v, the changes of v).
        unit = np.eye(n + k + k * moves)
        e, v = unit[:n], unit[n : n + k]
        cost = block_diag(np.zeros((n + k, n + k)), *[self.R] * moves)
        self._weighted = []
        for j in range(self.horizon):
            if j < moves:
                v = v + unit[n + k + k * j :][:k]
            e = self.A @ e + self.B @ v
            self._weighted.append(self.Q @ e[self.heads])
            cost = cost + e[self.heads].T @ self._weighted[-1]
        self.size = float(np.diag(self.Q).max())
        cost = cost / self.size
        # In w = L'Δv the Hessian is the identity, which suits both solvers whatever the tuning.
        try:
            L = np.linalg.cholesky(cost[n + k :, n + k :])
        except np.linalg.LinAlgError:
            raise InputError("is too small beside output_weight; raise it", "move_weight") from None
        inverse = solve_triangular(L, np.eye(len(L)), lower=True)
        self._inverse = inverse
        self.G = inverse @ cost[n + k :, : n + k]
        self.T = np.kron(np.tri(moves), np.eye(k)) @ inverse.T
        self.K, self.rest = self.T[:k] @ self.G, cost[: n + k, : n + k] - self.G.T @ self.G

    def foreseen(self, rises: Iterable[Array]) -> Array:
        """What coming set points add to the cost: ``size`` (2 a's + 2 b'w + c), as rows (a, b, c).

        ``rises`` gives, for each sample of the horizon, how far the scaled set points then lie
        above the present ones. Its rows are as many cases.
        """
        (n, k), unit = self.B.shape, np.eye(len(self.A))[self.heads]
        e, before, cross, square = (np.zeros((1, size)) for size in (n, k, 1, 1))
        for rise, weighted in zip(rises, self._weighted, strict=True):
            e, before = e @ self.A.T - (rise - before) @ unit, rise
            errors = e[:, self.heads]
            cross, square = (
                cross + errors @ weighted,
                square + (errors @ self.Q * errors).sum(1, keepdims=True),
            )
        a, b = np.hsplit(cross, [n + k])
        return np.column_stack([a, b @ self._inverse.T, square]) / self.size

    def outputs(self, e: Array, v: Array, rises: Array) -> Array:
        """The predicted outputs less the present set points, in the plant's units.

        ``v`` has a row for each move, and ``rises`` one for each sample from the present on.
        """
        path = [e]
        for j in range(self.horizon):
            path.append(self.A @ path[-1] + self.B @ (v[min(j, self.moves - 1)] + rises[j]))
        return (np.array(path) * self.form.scale)[:, self.heads]


def weights(settings: FlmpcSettings, y_scale: Array, v_scale: Array) -> list[Array]:
    """δ and γ of Eq. 6, for the scaled outputs and moves."""
    scales = {"output_weight": y_scale, "move_weight": v_scale}
    return [scaled_weight(getattr(settings, k), k, scales[k], settings.coordinates) for k in scales]


class LawAtState(NamedTuple):
    """v = c + D u at one state. Commands lie from ``low`` to ``high``, and so the u that arrives
    from ``least`` to ``most``; those two give the limits on v of Eqs. 8 and 9.
    """

    c: ca.SX
    D: ca.SX
    low: ca.SX
    high: ca.SX
    least: ca.SX
    most: ca.SX


class LinearisingLaw:
    """Eqs. 2 and 3, in terms of the symbol ``signals``, whose parts are ``now``.

    The sum in Eq. 2 is printed up to r - 2. It runs up to r here, as Eqs. 4 and 9 need.

    The signals are in the plant's units. Of a command, ``gain`` * command + ``bias`` arrives; ``u``
    holds the inputs that it does not drive, ``low`` and ``high`` limits set while running,
    ``drift`` the rate that the model does not explain, and ``wanted`` the outputs' set points. An
    input with a rate limit has come as far as the command ``position``. ``rises`` has the scaled
    set points at each move less the present ones, and ``foreseen`` what they all add to the cost.
    """

    def __init__(self, plant: Plant, linear: LinearMpc) -> None:
        self.plant, self.linear, form = plant, linear, linear.form
        n, chosen = len(plant.states), plant.index("inputs", form.inputs)
        sizes = dict(zip("xufwp", (symbol.numel() for symbol in plant.symbols), strict=True))
        own = dict.fromkeys(
            ("gain", "bias", "low", "high", "wanted", "u_set", "position"), len(chosen)
        )
        coming = {"rises": (len(chosen), linear.moves), "foreseen": sum(linear.G.shape) + 1}
        self.layout = Layout(count=1, **sizes, drift=n, x_set=n, **own, **coming)
        self.signals = ca.SX.sym("signals", self.layout.size)
        self.now = now = self.layout.split(self.signals)
        rates = enumerate(plant.ode.rates.get(name) for name in form.inputs)
        # How far each input with a rate limit can move in a sample.
        self.strides = {i: rate * linear.period for i, rate in rates if rate}

        field, G = affine_fields(plant, form.inputs)
        field, links, tops, gains = field + now.drift, [], [], []
        for i, (head, degree) in enumerate(zip(linear.heads, form.degrees, strict=True)):
            links.append(form.coordinates[head] - now.wanted[i])
            for _ in range(degree - 1):
                links.append(lie_derivative(links[-1], field, plant.x))
            tops.append(linear.top[i] * lie_derivative(links[-1], field, plant.x))
            gains.append(linear.top[i] * lie_derivative(links[-1], G, plant.x))
        e = column(*links) / form.scale
        self._inner = plant.index("states", form.internal)
        self._outer = [i for i in range(len(plant.states)) if i not in self._inner]
        slope = ca.jacobian(e, plant.x[self._outer]) @ ca.diag(plant.scales.x[self._outer])
        parameters = {name: plant.terms[name] for name in plant.parameters}
        low, high = (ca.SX(side)[chosen] for side in plant.input_limits(plant.x, parameters))
        offset, D = ca.DM(linear.low) @ e + column(*tops), ca.vertcat(*gains)
        rate = field + G @ ca.solve(D, (v := ca.SX.sym("v", len(tops))) - offset)

        def made(name: str, results: list[ca.SX], *more: ca.SX) -> ca.Function:
            known = column(now.u, now.f, now.w, now.p)
            results = ca.substitute(results, [column(*plant.symbols[1:])], [known])
            return function(name, [plant.x, self.signals, *more], results)

        self._chains = made("chains", [e, slope])
        self._fields = made("fields", [offset, D, low, high])
        if self._inner:
            inner = rate[self._inner]
            self._hidden = made("hidden", [inner, ca.jacobian(inner, plant.x[self._inner])], v)

    def chains(self, x: ca.SX) -> ca.SX:
        """e of Eq. 3: each output's error and its derivatives below the r-th, scaled."""
        return self._chains(x, self.signals)[0]

    def at(self, x: ca.SX) -> LawAtState:
        """The law and the limits at a state."""
        now, (c, D, *own) = self.now, self._fields(x, self.signals)
        low, high = clip(now.low, *own), clip(now.high, *own)
        # A stuck actuator delivers its bias, even where the command has no limit.
        sent = [ca.if_else(now.gain == 0, 0, end) for end in (low, high)]
        ends = [transmitted(end, now.gain, now.bias, lambda u: clip(u, *own)) for end in sent]
        return LawAtState(c, D, low, high, ca.fmin(*ends), ca.fmax(*ends))

    def command(self, at: LawAtState, v: ca.SX) -> ca.SX:
        """Eq. 2: the command, within its limits, that brings about ``v``."""
        now = self.now
        asked = (ca.solve(at.D, v - at.c) - now.bias) / now.gain
        asked = ca.if_else(now.gain == 0, now.u_set, asked)
        return ca.if_else(ca.fabs(asked) <= np.inf, clip(asked, at.low, at.high), asked)

    def predicted(self, moves: list[ca.SX]) -> tuple[list[LawAtState], ca.SX]:
        """Eq. 11: the law now and after each of ``moves``, and how often no state was found.

        The moves are the last plan's, as in Eq. 10. From the first miss on, the law is kept.
        """
        x, found, unmapped = self.now.x, ca.SX(1), ca.SX(0)
        e, laws = self.chains(x), [self.at(x)]
        for j, move in enumerate(moves):
            v = move + self.now.rises[:, j]
            e = ca.DM(self.linear.A) @ e + ca.DM(self.linear.B) @ v
            x, near = self._state_with(e, x, v)
            old, new = laws[-1], self.at(x)
            found *= near * (ca.det(new.D) * ca.det(old.D) > 0) * (not_finite(new.c) == 0)
            unmapped += 1 - found
            laws.append(LawAtState(*(ca.if_else(found, *ab) for ab in zip(new, old, strict=True))))
        return laws, unmapped

    def _state_with(self, e: ca.SX, x: ca.SX, v: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The state a sample after ``x`` whose chains are ``e``, and whether it was found."""
        x, scale, h = ca.SX(x), self.plant.scales.x[self._outer], self.linear.period
        side = ca.det(self._chains(x, self.signals)[1])
        if self._inner:
            # An implicit step, since stable zero dynamics may be much faster than the sampling.
            rate, slope = self._hidden(x, self.signals, v)
            x[self._inner] += eliminated(ca.SX.eye(len(self._inner)) - h * slope, h * rate)
        for _ in range(NEWTON_STEPS):
            value, slope = self._chains(x, self.signals)
            move = ca.solve(slope, e - value)
            x[self._outer] += scale * move * ca.fmin(1, NEWTON_REACH / ca.norm_inf(move))
        value, slope = self._chains(x, self.signals)
        near = peak(ca.fabs(e - value)) < 1e-4 * (1 + ca.norm_inf(e))
        return x, near * (ca.det(slope) * side > 0)

    def limit_rows(self, laws: list[LawAtState], before: ca.SX) -> list[ca.SX]:
        """Eqs. 8 and 9 as lower <= A w <= upper, with rows of length 1.

        Returns (A, lower, upper, the lengths that the rows had in the inputs' units).
        A row for each input and move is followed by one for each of ``strides`` and move.
        """
        now, limits, steps = self.now, [], []
        position = now.gain * now.position + now.bias
        last_row, last_idle = ca.SX(before.numel(), len(self.linear.T)), position
        k = before.numel()
        for j, at in enumerate(laws):
            inverse = ca.inv(at.D)
            row, idle = inverse @ ca.DM(self.linear.T[k * j :][:k]), inverse @ (before - at.c)
            least, most = ca.SX(at.least), ca.SX(at.most)
            for i, stride in self.strides.items():
                # Standing still stays feasible beyond a new limit; the command is clipped to that.
                least[i], most[i] = ca.fmin(least[i], position[i]), ca.fmax(most[i], position[i])
                room = stride * ca.if_else(now.gain[i] == 0, 1, ca.fabs(now.gain[i]))
                change = idle[i] - last_idle[i]
                steps.append((row[i, :] - last_row[i, :], -room - change, room - change))
            limits.append((row, least - idle, most - idle))
            last_row, last_idle = row, idle
        A, lower, upper = (ca.vertcat(*part) for part in zip(*limits, *steps, strict=True))
        length = ca.sqrt(ca.sum2(A**2))
        return [
            ca.densify(ca.diag(1 / length) @ A),
            column(lower / length),
            column(upper / length),
            length,
        ]
