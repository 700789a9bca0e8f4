"""Which faults the sensors can see, and which they can tell apart, before any simulation."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence

import numpy as np

from ftcopt.arrays import scaled_map
from ftcopt.diagnosis.detection.suspects import Model, Suspect, usual_suspects
from ftcopt.errors import listed
from ftcopt.exhibits import Table
from ftcopt.plant import Plant

TOLERANCE = 1e-7
# Beyond this many suspects, only the pairs that are hard to tell apart are listed.
MAX_MATRIX = 10
MAX_PAIRS = 200
_FREQUENCIES = 7


class Signatures:
    """Each suspect's column of G(s) = C (sI - A)^-1 B + D, on the scaled, linearised plant.

    Two suspects can be told apart however they vary in time if, and only if, their columns are
    independent at some s.
    """

    def __init__(self, plant: Plant, items: Sequence[Suspect]) -> None:
        scales, sizes = plant.scales, np.array([item.scale for item in items])
        A, B, C, D = Model(plant).linear(items)
        A, B = scaled_map(A, scales.x), scaled_map(B, scales.x, sizes)
        C, D = scaled_map(C, scales.y, scales.x), scaled_map(D, scales.y, sizes)
        fastest = max(np.abs(np.linalg.eigvals(A)).max(), 1 / scales.time)
        # Off both axes, where a real plant's poles and zeros are unlikely to lie.
        points = np.geomspace(0.3 / scales.slowest, 3 * fastest, _FREQUENCIES) * (0.31 + 0.95j)

        def response(s: complex) -> np.ndarray:
            x = np.linalg.solve(s * np.eye(len(A)) - A, B)
            G = C @ x + D
            # What is left of terms that cancel is rounding, not an effect.
            size = np.linalg.norm(C) * np.linalg.norm(x, axis=0) + np.abs(D)
            return np.where(np.abs(G) > 1e-12 * size, G, 0)

        self.moving = np.array([response(s) for s in points])
        slow, slower = (response(share / scales.slowest).real for share in (1e-5, 1e-6))
        # An effect that shrinks with s fades at rest.
        self.steady = np.where(np.abs(slower) > 0.5 * np.abs(slow), slower, 0)

    def seen_by(self, outputs: Sequence[int]) -> Signatures:
        """The same with these sensors alone."""
        fewer = copy.copy(self)
        fewer.moving, fewer.steady = self.moving[:, outputs], self.steady[outputs]
        return fewer

    def detection(self, i: int) -> str:
        """``yes``, ``while it changes`` or ``no``."""
        if not self.moving[..., i].any():
            return "no"
        return "yes" if self.steady[:, i].any() else "while it changes"

    def isolation(self, i: int, j: int) -> str:
        """``yes``, ``by shape`` or ``no``."""
        first, second = self.moving[..., i], self.moving[..., j]
        if max(map(sine, first, second)) > TOLERANCE:
            return "yes"
        return "by shape" if sine(first.ravel(), second.ravel()) > TOLERANCE else "no"


def sine(a: np.ndarray, b: np.ndarray) -> float:
    """The sine of the angle between two lines; 0 if either vector is zero."""
    if not (a.any() and b.any()):
        return 0.0
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    return min(float(np.linalg.norm(b - a * np.vdot(a, b))), 1.0)


def isolability(plant: Plant, items: Sequence[Suspect] | None = None) -> list[Table]:
    """Tables of what can be detected and told apart; by default, faults, actuators and sensors."""
    items = usual_suspects(plant) if items is None else items
    if not plant.outputs or not items:
        return []
    found, labels = Signatures(plant, items), [item.label for item in items]
    rows = []
    for i, label in enumerate(labels):
        seen = [name for k, name in enumerate(plant.outputs) if found.moving[:, k, i].any()]
        rows.append([label, found.detection(i), listed(seen)])
    caption = "For the plant linearised at its operating point; noise sets how large it must be."
    exhibits = [Table("What can be detected", ["suspect", "detectable", "seen by"], rows, caption)]
    visible = [i for i in range(len(items)) if found.detection(i) != "no"]
    if len(visible) < 2:
        return exhibits
    caption = (
        "yes: however they vary in time. by shape: only if their time profile is known, such as a "
        "step. no: each can mimic the other exactly."
    )
    title = "What can be told apart"
    if len(visible) <= MAX_MATRIX:
        rows = [
            [labels[i], *("-" if i == j else found.isolation(i, j) for j in visible)]
            for i in visible
        ]
        return [*exhibits, Table(title, ["", *(labels[i] for i in visible)], rows, caption)]
    pairs = itertools.combinations(visible, 2)
    rows = [[labels[i], labels[j], found.isolation(i, j)] for i, j in pairs]
    hard = [row for row in rows if row[2] != "yes"]
    caption += f" The answer is yes for {len(rows) - len(hard)} of the {len(rows)} pairs"
    caption += f"; the first {MAX_PAIRS} others are listed." if len(hard) > MAX_PAIRS else "."
    return [*exhibits, Table(title, ["suspect", "from", "told apart"], hard[:MAX_PAIRS], caption)]
