"""Finds the widest default box that has a design, or the cause for which none has."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.plant.forms.qlpv.sector import REACH
from ftcopt.plant.linear import unreachable_poles
from ftcopt.solvers.optimise.sdp_design import Certified, Region

REACHES = (REACH, REACH / 2, REACH / 5, REACH / 10, REACH / 20)
# A mode slower than this, in scaled time, does not decay.
STILL = 1e-7
_MOST_VERTICES = 256


@dataclass(frozen=True)
class Pairs:
    """Scaled (A, B) at each vertex, or (A', C'), with the words for a mode that is out of reach.

    ``rate`` turns a scaled pole into one in the plant's unit of time.
    """

    A: Array
    B: Array
    rate: float
    names: Sequence[str]
    fault: str
    remedy: str

    def fixed_modes(self) -> Iterable[tuple[complex, int]]:
        """The poles that no gain moves, each with its vertex."""
        for i in range(0, len(self.A), max(len(self.A) // _MOST_VERTICES, 1)):
            yield from ((pole, i) for pole in unreachable_poles(self.A[i], self.B[i]))

    def ceiling(self) -> float:
        """The decay rate that the fixed modes leave possible."""
        return min((-pole.real for pole, _ in self.fixed_modes()), default=np.inf)

    def obstacle(self, region: Region) -> DesignError | None:
        """The error for a fixed mode outside the region, if there is one."""
        for pole, i in sorted(self.fixed_modes(), key=lambda mode: -mode[0].real):
            if pole.real < -max(region.decay, STILL) and abs(pole) < (region.radius or np.inf):
                continue
            pencil = np.hstack([self.A[i] - pole * np.eye(len(self.names)), self.B[i]])
            shape = abs(np.linalg.svd(pencil)[0][:, -1])
            names = ", ".join(np.array(self.names)[shape > 0.3 * shape.max()])
            value = 0.0 if abs(pole) < STILL else np.real_if_close(pole * self.rate)
            mode = f"the mode at {value:.4g}, in {names}, is {self.fault}"
            if pole.real >= -STILL:
                return DesignError(f"{mode} and does not decay; {self.remedy}")
            if pole.real >= -region.decay:
                most = -pole.real * self.rate
                return DesignError(
                    f"is out of reach: {mode}; ask for under {most:.4g}", "decay_rate"
                )
            return DesignError(f"is too small: {mode}; raise it", "pole_radius")
        return None


class Problem(Protocol):
    """A design over one box, in scaled units."""

    @property
    def pairs(self) -> Pairs: ...

    def regions(self) -> list[Region]:
        """The regions to try in turn: one if the user gave it."""

    def solve(self, region: Region) -> Certified | None: ...

    def cause(self, region: Region) -> DesignError | None:
        """A reason of its own for having no solution."""


Posed = TypeVar("Posed", bound=Problem)


def search(pose: Callable[[float], Posed]) -> tuple[Posed, Region, Certified]:
    """Solve ``pose(reach)`` for a wide reach and a good region, or say why none can be solved."""
    problems: list[Posed] = []
    for reach in REACHES:
        try:
            problem = pose(reach)
        except DesignError:
            if reach == REACHES[-1]:
                raise
            continue
        if problems and _same(problems[-1].pairs, problem.pairs):
            break
        # The slower regions of a box come only after the best region of the next smaller one.
        wider = [(earlier, region) for earlier in problems[-1:] for region in earlier.regions()[1:]]
        problems.append(problem)
        if found := _first_solved([(problem, problem.regions()[0]), *wider]):
            return found
    last = problems[-1]
    if found := _first_solved([(last, region) for region in last.regions()[1:]]):
        return found
    raise _cause(last, last.regions()[-1])


def _first_solved(attempts: list[tuple[Posed, Region]]) -> tuple[Posed, Region, Certified] | None:
    for problem, region in attempts:
        if not problem.pairs.obstacle(region) and (found := problem.solve(region)):
            return problem, region, found
    return None


def _same(first: Pairs, second: Pairs) -> bool:
    return np.array_equal(first.A, second.A) and np.array_equal(first.B, second.B)


def _cause(problem: Problem, region: Region) -> DesignError:
    if error := problem.pairs.obstacle(region) or problem.cause(region):
        return error
    rate = problem.pairs.rate
    if region.decay and problem.solve(Region(0.0, region.radius)):
        low, high = 0.0, region.decay
        for _ in range(6):
            middle = (low + high) / 2
            solved = problem.solve(Region(middle, region.radius))
            low, high = (middle, high) if solved else (low, middle)
        most = (
            f"{low * rate:.3g} is" if low else f"ask for under {high * rate:.3g}, if any is to be"
        )
        return DesignError(
            f"{region.decay * rate:.4g} is out of reach with this box and pole_radius; {most} "
            "within reach",
            "decay_rate",
        )
    if region.radius and problem.solve(Region()):
        return DesignError(
            f"no gain keeps the poles below {region.radius * rate:.4g}; raise it or narrow the box",
            "pole_radius",
        )
    return DesignError(
        f"no Lyapunov matrix common to all {len(problem.pairs.A)} vertices was found, so there is "
        "no certificate; narrow the box or the sectors",
        "box",
    )
