"""Boxes that no solution leaves: every face has an outward rate of at most 0.

Only :meth:`Invariance.holds` is trusted. The rest is a search, whose cost follows the sparsity of
the plant.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ftcopt.arrays import Array
from ftcopt.sets.reach.flow import Evaluator, Flow, Unknowns
from ftcopt.solvers.graphs.kernel import Kernel

# A search ends after this many steps, or this many that would pass a limit.
ITERATIONS, REFUSALS = 60, 8
# A step moves a face by at most this share of its scale and the box's width together.
TRUST = 0.3
# The search aims for this inward rate, in scales per slowest time constant.
MARGIN = 1e-6
# No bound is sought beyond this many scales from where the growth began.
FARTHEST = 100


def _solved(slopes: sparse.csc_matrix, step: float, speeds: Array) -> Array:
    """An implicit Euler step."""
    try:
        return splu(sparse.csc_matrix(sparse.identity(len(speeds)) / step - slopes)).solve(speeds)
    except RuntimeError:
        return np.full(len(speeds), np.nan)


class Invariance:
    """Finds and checks invariant boxes of a flow, within the limits of its system.

    The search keeps to a ``region`` of the states, by default that of their own limits.
    """

    def __init__(
        self, flow: Flow, unknowns: Unknowns, region: tuple[Array, Array] | None = None
    ) -> None:
        self.flow, self._unknowns, field = flow, unknowns, flow.field
        self._limits, self._frame = Evaluator(field.limits), field.coordinates
        self._of_states = Evaluator(field.coordinates.of_states)
        self._rates = Evaluator(field.rates)
        system, free = field.system, np.full(self._frame.size - self._frame.states, np.inf)
        least, most = region or (system.plant.state_min, system.plant.state_max)
        high, low = system.extended(np.array([most, -least]), np.inf)
        self._edge = np.concatenate([high, free, low, free])
        self._slopes: Kernel | None = None
        self.obstacle = ""
        """What stopped the last search that failed."""

    def _speeds(self, box: Array) -> Array:
        return self.flow.faces(box, box, box, self._unknowns(box))

    def _implied(self, box: Array) -> Array:
        """For each further face, the bound that the states' own give it. Beyond that it is idle."""
        bounds = self._of_states(*self._frame.state_bounds(box)).reshape(2, -1)
        bounds[:, : self._frame.states] = np.inf
        return bounds.ravel()

    def _closed(self, box: Array, speeds: Array) -> bool:
        return bool(((speeds <= 0) | (box >= self._implied(box))).all())

    def _defined(self, box: Array) -> bool:
        """Whether the equations have a value throughout, which the faces alone do not show."""
        return not np.isnan(self._rates(box, self._unknowns(box))).any()

    def excess(self, box: Array) -> Array:
        """How far the box passes each limit; NaN counts as passing."""
        return np.nan_to_num(self._limits(box, self._unknowns(box)), nan=np.inf)

    def holds(self, box: Array) -> bool:
        """Whether the box keeps the limits, and no solution leaves it."""
        inside = not self.flow.is_empty(box) and (self.excess(box) <= 0).all()
        return bool(inside) and self._closed(box, self._speeds(box)) and self._defined(box)

    def _jacobian(self, box: Array) -> sparse.csc_matrix:
        if self._slopes is None:
            faces = self.flow.field.faces
            given = [ca.SX.sym("v", faces.numel_in(i)) for i in (2, 3)]
            slopes = ca.jacobian(faces(given[0], given[0], *given), given[0])
            self._slopes = Kernel(ca.Function("slopes", given, [slopes]), [None, None])
            self._pattern = slopes.sparsity().get_ccs()[::-1]
        self._slopes.arguments[0][:] = box
        self._slopes.arguments[1][:] = self._unknowns(box).ravel(order="F")
        values = np.nan_to_num(self._slopes()[0], posinf=0, neginf=0)
        return sparse.csc_matrix((values, *self._pattern), shape=(len(box),) * 2)

    def closure(self, least: Array) -> Array | None:
        """An invariant box that holds ``least`` and is hardly larger than need be, if one is found.

        The faces that have an outward rate are let go, in implicit steps that grow into Newton's.
        """
        plant, scale = self.flow.field.system.plant, self.flow.scale
        box, step, refused = least, plant.scales.time, 0
        margin, names = MARGIN * scale / plant.scales.slowest, self.flow.field.system.limit_names
        if (excess := self.excess(box)).max(initial=0) > 0:
            self.obstacle = names[int(excess.argmax())]
            return None
        self.obstacle = ""
        edge = np.where(least <= 0, np.minimum(self._edge, 0), self._edge)
        for _ in range(ITERATIONS):
            speeds = self._speeds(box)
            if self._closed(box, speeds):
                return box if self._defined(box) else None
            if np.isnan(speeds).any():
                break
            # The flow may rest on a limit, or on zero, as it does on c = 0. Such a face stays.
            edge = np.where((box >= edge) & (speeds > 0), self._edge, edge)
            free = (speeds != 0) & ((speeds > -2 * margin) | (box > least)) & (box < edge)
            if self._closed(box, np.where(box < edge, speeds, 0)):
                self.obstacle = self._limit_of(int(np.argmax((box >= edge) * speeds / scale)))
                return None
            wanted, slopes = (speeds + margin)[free], self._jacobian(box)[free][:, free]
            room = TRUST * (np.tile(np.add(*np.split(box, 2)), 2) + scale)[free]
            for _ in range(30):
                move = _solved(slopes, step, wanted)
                trial = box.copy()
                trial[free] = np.maximum(box[free] + move, least[free])
                trial = np.maximum(np.minimum(trial, edge), least)
                trial = np.maximum(np.minimum(trial, self._implied(trial)), least)
                # A step that is long beside an unstable mode would go against the flow.
                along = (move / scale[free]) @ (wanted / scale[free]) > 0
                if along and (np.abs(trial - box)[free] < room).all():
                    if (excess := self.excess(trial)).max(initial=0) <= 0:
                        break
                    self.obstacle, refused = names[int(excess.argmax())], refused + 1
                if refused > REFUSALS:
                    return None
                step /= 3
            else:
                return None
            box, step = trial, min(4 * step, 1e6 * plant.scales.slowest)
            if not (box - least < FARTHEST * scale).all():
                break
        return None

    def _limit_of(self, face: int) -> str:
        lower, row = divmod(face, self._frame.size)
        states = self.flow.field.system.states
        return f"{states[row]} {'min' if lower else 'max'}" if row < len(states) else ""

    def towards(self, box: Array, goal: Array, rounds: int = 7) -> Array:
        """The invariant ``box``, widened as far towards ``goal`` as it stays invariant."""
        share, step, start = 0.0, 1.0, box
        for _ in range(rounds):
            trial = np.maximum(box, start + (share + step) * (goal - start))
            if (found := self.closure(trial)) is not None:
                box, share = found, share + step
            if share >= 1:
                break
            step /= 2
        return box

    def grown(self, box: Array, budget: int) -> Array:
        """The invariant ``box`` with its faces pushed out in turn, within ``budget`` searches."""
        scale, far = self.flow.scale, box + FARTHEST * self.flow.scale
        box = self.towards(box, np.minimum(box + 0.5 * scale, self._edge))
        far = np.minimum(far, self._edge)
        steps = 0.1 * np.maximum(np.tile(np.add(*np.split(box, 2)), 2), 0.1 * scale)
        while budget > 0 and (faces := np.flatnonzero((steps > 1e-4 * scale) & (box < far))).size:
            for k in faces[:budget]:
                trial = box.copy()
                trial[k] = min(box[k] + steps[k], far[k])
                found = self.closure(trial)
                box, steps[k] = (box, steps[k] / 3) if found is None else (found, steps[k] * 1.5)
            budget -= len(faces)
        return box
