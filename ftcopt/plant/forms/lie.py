"""Lie derivatives, relative degree, the normal form and its zero dynamics.

Expressions are in the plant's own symbols ``x``, ``u``, ``f``, ``w`` and ``p``; evaluate them with
``plant.call(plant.function([...]), x, u, ...)``. All but the states count as constant in time.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import null_space, qr

from ftcopt.arrays import Array, scaled_map
from ftcopt.errors import DesignError, InputError
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.model import Plant

# In scaled units: below this a derivative is rounding error.
_ZERO = 1e-9


def lie_derivative(value: ca.SX, field: ca.SX, x: ca.SX) -> ca.SX:
    """(d value / dx) field, with a column for each column of ``field``."""
    return ca.jacobian(value, x) @ field


def _scaled_values(plant: Plant, matrix: ca.SX, rows: Array, columns: Array) -> Array:
    """``matrix`` at the operating point (first) and at points round it, in scaled units."""
    point, scales, rng = plant.operating_point, plant.scales, np.random.default_rng(0)
    spread = np.repeat([0.0, 0.01, 0.1, 0.5], [1, 4, 4, 8])[:, None]
    x = point.x + spread * scales.x * rng.uniform(-1, 1, (len(spread), len(point.x)))
    u = point.u + spread * scales.u * rng.uniform(-1, 1, (len(spread), len(point.u)))
    function = plant.function([ca.vec(matrix.T)])
    values = function(x.T, u.T, 0, 0, plant.parameter_vector()).full().T
    return scaled_map(values.reshape(-1, *matrix.shape), rows, columns)


def affine_fields(plant: Plant, inputs: Sequence[str]) -> tuple[ca.SX, ca.SX]:
    """(drift, G) with x' = drift + G u for the named inputs; neither depends on those.

    Raises an InputError that names the equation if the plant is not of that form.
    """
    chosen = plant.index("inputs", inputs, "inputs")
    u, parameters = plant.u[chosen], {name: plant.terms[name] for name in plant.parameters}
    rate = plant.derivative(plant.x, plant.u, plant.f, plant.w, parameters)
    G = ca.jacobian(rate, u)
    if ca.depends_on(G, u):
        # Compared by value, so that a kink counts and a term that cancels does not.
        rest = ca.SX(plant.operating_point.u[chosen])
        fixed = ca.substitute(G, u, rest)
        bend = rate - ca.substitute(rate, u, rest) - fixed @ (u - rest)
        far = ca.horzcat(bend, *(ca.substitute(bend, u, end) for end in _ends(plant, chosen)))
        size = _scaled_values(plant, far, plant.scales.x / plant.scales.time, np.ones(1))
        curved = (np.abs(size) > _ZERO).any(axis=(0, 2)) | np.isnan(size[0]).any(axis=1)
        if curved.any():
            row = int(curved.argmax())
            names = [name for name in inputs if ca.depends_on(G[row, :], plant.terms[name])]
            raise InputError(
                f"the plant is not input-affine: the equation of {plant.states[row]} is not linear "
                f"in {', '.join(names or inputs)}; make that term itself the input, or use nmpc",
                "inputs",
            )
        return ca.substitute(rate, u, rest) - fixed @ rest, fixed
    return ca.substitute(rate, u, ca.SX.zeros(len(chosen))), G


def _ends(plant: Plant, chosen: list[int]) -> list[ca.SX]:
    point = plant.operating_point
    limits = plant.input_limits(point.x)
    reach = [point.u + side * 2 * plant.scales.u for side in (-1, 1)]
    return [ca.SX(end[chosen]) for end in np.where(np.isfinite(limits), limits, reach)]


@dataclass(frozen=True)
class NormalForm:
    """The chains y, L_f y, ..., L_f^(r-1) y of each output, and y^(r) = drift + gain u.

    ``coordinates`` stacks the chains, with each output itself and not its deviation. ``scale``
    holds their scales and ``orders`` how often each was differentiated. ``internal`` names states
    that complete them to coordinates of the whole state near the operating point, and ``zeros``
    are the poles of the zero dynamics there (with as many inputs as outputs).
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    degrees: tuple[int, ...]
    coordinates: ca.SX
    drift: ca.SX
    gain: ca.SX
    scale: Array
    orders: tuple[int, ...]
    internal: tuple[str, ...]
    zeros: np.ndarray

    def require_minimum_phase(self, plant: Plant) -> None:
        """Refuse outputs whose zero dynamics are not stable."""
        if self.zeros.size and self.zeros[0].real > -_ZERO / plant.scales.time:
            raise DesignError(
                f"holding {', '.join(self.outputs)} with {', '.join(self.inputs)} leaves zero "
                f"dynamics that are not stable (a pole at {np.real_if_close(self.zeros[0]):.4g}); "
                "choose another output",
                "output",
            )


def normal_form(plant: Plant, outputs: Sequence[str], inputs: Sequence[str]) -> NormalForm:
    """The normal form of ``outputs``, which are names or expressions of the plant.

    Raises an InputError where the relative degree is undefined at the operating point.
    """
    return _normal_form(plant, tuple(outputs), tuple(inputs))


@functools.lru_cache(maxsize=32)
def _normal_form(plant: Plant, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> NormalForm:
    drift, G = affine_fields(plant, inputs)
    chosen, scales = plant.index("inputs", inputs), plant.scales
    chains, sizes, gains = [], [], []
    for text in outputs:
        chain = [plant.term(text, "output")]
        if ca.depends_on(chain[0], plant.u[chosen]):
            raise InputError(f"{text} depends on an input directly; choose another", "output")
        slope = _scaled_values(plant, ca.jacobian(chain[0], plant.x), np.ones(1), scales.x)[0]
        size = [float(np.linalg.norm(slope)) or 1.0]
        while True:
            gain = lie_derivative(chain[-1], G, plant.x)
            values = _scaled_values(
                plant, gain, np.array([size[-1] / scales.time]), scales.u[chosen]
            )
            if (np.abs(values) > _ZERO).any():
                break
            if len(chain) == len(plant.states):
                raise _undefined(text, f"{', '.join(inputs)} never reaches it")
            chain.append(lie_derivative(chain[-1], drift, plant.x))
            size.append(size[-1] / scales.time)
        if not np.isfinite(values[0]).all() or np.abs(values[0]).max() <= _ZERO:
            raise _undefined(text, "the inputs act on it nearby, but not at the operating point")
        chains.append(chain)
        sizes += size
        gains.append((gain, values[0, 0] / np.linalg.norm(values[0])))
    if np.linalg.matrix_rank(np.array([row for _, row in gains]), tol=1e-7) < len(outputs):
        raise _undefined(", ".join(outputs), "the inputs cannot move them independently")
    coordinates = ca.vertcat(*(link for chain in chains for link in chain))
    top = ca.vertcat(*(lie_derivative(chain[-1], drift, plant.x) for chain in chains))
    gain = ca.vertcat(*(row for row, _ in gains))
    slopes = _scaled_values(plant, ca.jacobian(coordinates, plant.x), np.array(sizes), scales.x)[0]
    hidden = null_space(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
    pivots = qr(hidden.T, pivoting=True)[2][: hidden.shape[1]] if hidden.size else []
    return NormalForm(
        outputs=outputs,
        inputs=inputs,
        degrees=tuple(map(len, chains)),
        coordinates=coordinates,
        drift=top,
        gain=gain,
        scale=np.array(sizes),
        orders=tuple(order for chain in chains for order in range(len(chain))),
        internal=tuple(plant.states[i] for i in sorted(pivots)),
        zeros=_zeros(plant, top + gain @ plant.u[chosen], chosen, hidden),
    )


def _undefined(output: str, cause: str) -> InputError:
    return InputError(
        f"the relative degree of {output} is undefined: {cause}; choose another output or input",
        "output",
    )


def _zeros(plant: Plant, highest: ca.SX, chosen: list[int], hidden: Array) -> np.ndarray:
    """The poles on the subspace ``hidden``, under the least input that keeps y^(r) at zero."""
    sx, su = plant.scales.x, plant.scales.u[chosen]
    linear = scaled_model(plant, plant.linearise().checked())
    ones = np.ones(highest.numel())
    by_x = _scaled_values(plant, ca.jacobian(highest, plant.x), ones, sx)[0]
    by_u = _scaled_values(plant, ca.jacobian(highest, plant.u[chosen]), ones, su)[0]
    size = np.linalg.norm(by_u, axis=1, keepdims=True)
    held = linear.A - linear.B[:, chosen] @ np.linalg.pinv(by_u / size) @ (by_x / size)
    return np.sort_complex(np.linalg.eigvals(hidden.T @ held @ hidden))[::-1]
