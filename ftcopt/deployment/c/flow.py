"""What the C code needs between samples: a Runge-Kutta step, and room for its dead times."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping

import casadi as ca
import numpy as np

from ftcopt.deployment.blocks import Block
from ftcopt.deployment.c.text import DOUBLES, INTS, defines, table
from ftcopt.errors import InputError
from ftcopt.simulation.engine.fused import allowed_error
from ftcopt.simulation.engine.history import FIT, SHARES
from ftcopt.solvers.integrate.schemes import DORMAND_PRINCE

# The steps that one sample may take, beyond those that its fastest mode needs. A plant may run
# away, and has no deadline.
SPARE_STEPS, PLANT_STEPS = 256, 1_000_000
MAX_SEGMENTS, NEWTON_STEPS = 64, 200


class Flow:
    """``place`` gives where a symbol lies in the C code's vector. ``history`` is a size."""

    def __init__(self, block: Block, place: Callable[[ca.SX], int]) -> None:
        engine, self._step = block.engine, block.study.plant.sample_time
        self._wiring = wiring = engine.wiring
        self.functions: dict[str, ca.Function] = {}
        fastest = 0.0
        if len(engine.x):
            self.functions["stride"] = self._stride()
            given = wiring.flow.sx_in()
            slopes = ca.Function("slopes", given, [ca.jacobian(wiring.flow(*given)[0], given[0])])
            A = slopes(
                engine.x,
                wiring.sample(engine.x, engine.m, engine.s, engine.d)[0],
                engine.s,
                engine.d,
            )
            fastest = (
                np.abs(np.linalg.eigvals(np.nan_to_num(A.full(), posinf=0, neginf=0))).max()
                * self._step
            )
        if wiring.algebraic:
            self.functions["defect"] = wiring.defect
        self._kinks = [place(kink) for kink in wiring.loop._kinks]
        self._delays: list[tuple[int, ...]] = []
        self._cuts, self.history, self._moving = [0.0, 1.0], 0, False
        if delays := wiring.loop.delays:
            self.functions["delayed"] = wiring.delayed
            lags = np.array([engine.place(item.fixed)[0] for item in delays]) / self._step
            if wiring.moving.any():
                self._moving, self._cuts = True, _cuts(lags, lags[wiring.moving].min(), fastest)
            for item, lag, moving in zip(delays, lags, wiring.moving, strict=True):
                depth = math.ceil(lag) + 2
                self._delays.append(
                    (place(item.fixed), place(item.piece), self.history, depth, moving)
                )
                self.history += depth * (self._segments * (len(SHARES) + 1) + 1)
        self._parts = self._segments * (1 + 3 * self._moving + len(delays))
        self._most = PLANT_STEPS if block.is_plant else SPARE_STEPS + 4 * self._parts
        self._most += math.ceil(4 * fastest)

    @property
    def _segments(self) -> int:
        return len(self._cuts) - 1 + len(self._kinks)

    def _stride(self) -> ca.Function:
        """(x, m, s, d, h) -> (x after the step, the square of its error over the tolerance)."""
        wiring = self._wiring
        given = wiring.flow.sx_in()
        rates = ca.Function("rates", given, [wiring.flow(*given)[0]], {"never_inline": True})
        (x, m, s, d), h = rates.mx_in(), ca.MX.sym("h")

        def rate(state: ca.MX, node: float) -> ca.MX:
            return rates(state, m, s, ca.vertcat(d[0] + node * h, d[1:]))

        end, estimate = DORMAND_PRINCE.step(rate, x, h)
        error = ca.sumsqr(estimate / allowed_error(x, wiring))
        return ca.Function("stride", [x, m, s, d, h], [end, error])

    def operations(self, cost: Mapping[str, int]) -> int:
        """The most in one sample, given the ``cost`` of each function."""
        each_part = cost.get("delayed", 0) + cost.get("defect", 0) * (NEWTON_STEPS + 1)
        return self._most * cost.get("stride", 0) + 2 * self._parts * each_part

    def tables(self) -> Iterable[str]:
        """Its constants."""
        own = self._wiring.algebraic
        yield defines(MOST_STEPS=self._most, ALGEBRAIC=len(own), DELAYS=len(self._delays))
        if self._wiring.x.numel():
            yield defines(SEGMENTS=self._segments, KINKS=len(self._kinks))
            yield table(DOUBLES, "fixed_cuts", self._cuts)
            yield table(INTS, "kinks", self._kinks)
        if own:
            yield defines(NEWTON_STEPS=NEWTON_STEPS)
            yield table(INTS, "algebraic", own)
            yield table(DOUBLES, "algebraic_scales", self._wiring.scale[own])
        if self._delays:
            yield defines(MOVING=int(self._moving))
            yield table("static const struct delay", "delays", self._delays, "{0, 0, 0, 1, 0}")
            for name, values in (("nodes", SHARES), ("fit", FIT.ravel())):
                yield table(DOUBLES, name, values)


def _cuts(lags: Iterable[float], shortest: float, fastest: float) -> list[float]:
    """The shares of a sample between which all that enters a dead time is smooth, and slow.

    A sample's kink comes out of each dead time, and may then pass through another.
    """
    if shortest * MAX_SEGMENTS < 1:
        raise InputError(
            f"cannot be exported with a dead time below 1/{MAX_SEGMENTS} of a sample; shorten "
            "sample_time, or model that dead time as a lag"
        )
    kinks = set(np.round(np.fromiter(lags, float) % 1, 12).tolist())
    if len(kinks) <= 4:
        kinks |= {(a + b) % 1 for a, b in itertools.combinations_with_replacement(kinks, 2)}
    parts = max(math.ceil(1 / shortest - 1e-9), min(math.ceil(4 * fastest), 8))
    cuts = [0.0]
    for cut in sorted({*kinks, *(k / parts for k in range(parts))}):
        cuts += [cut] * (cuts[-1] + 1e-6 < cut < 1 - 1e-6)
    return [*cuts, 1.0]
