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
from ftcopt.solvers.optimise.sdp_design import CertifiedGain, Region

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

    def regions(
        self, decay: float | None, radius: float | None, default: float | None, slowest: float
    ) -> list[Region]:
        """The scaled regions to try in turn, for the user's ``decay`` and ``radius``.

        ``default`` is the scaled radius to fall back on; None for a gain from elsewhere, which need
        only meet what the user asks. ``slowest`` is the plant's longest time constant.
        """
        radius = radius / self.rate if radius else default
        if decay is not None or default is None:
            return [Region((decay or 0.0) / self.rate, radius)]
        fixed = (-pole.real for pole, _ in self.fixed_modes())
        most = max(min(1 / (slowest * self.rate), 1.0, radius or np.inf, *fixed), 0.0)
        return [Region(most * share, radius) for share in (0.5, 0.05)]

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


class BoxProblem(Protocol):
    """A design over one box, in scaled units."""

    pairs: Pairs
    regions: list[Region]

    def solve(self, region: Region) -> CertifiedGain | None: ...

    def cause(self, region: Region) -> DesignError | None:
        """A reason of its own for having no solution."""


Posed = TypeVar("Posed", bound=BoxProblem)


def search(pose: Callable[[float], Posed]) -> tuple[Posed, CertifiedGain]:
    """Solve ``pose(reach)`` for a wide reach and a good region, or say why none can be solved."""
    for problem, region in _attempts(pose):
        if not problem.pairs.obstacle(region) and (found := problem.solve(region)):
            return problem, found
    raise _cause(problem, region)


def _attempts(pose: Callable[[float], Posed]) -> Iterable[tuple[Posed, Region]]:
    last: Pairs | None = None
    slower: list[tuple[Posed, Region]] = []
    for reach in REACHES:
        try:
            problem = pose(reach)
        except DesignError:
            if reach == REACHES[-1]:
                raise
            continue
        pairs = problem.pairs
        if last and np.array_equal(last.A, pairs.A) and np.array_equal(last.B, pairs.B):
            break
        # The slower regions of a box come only after the best region of the next smaller one.
        yield from [(problem, problem.regions[0]), *slower]
        last, slower = pairs, [(problem, region) for region in problem.regions[1:]]
    yield from slower


def _cause(problem: BoxProblem, region: Region) -> DesignError:
    if error := problem.pairs.obstacle(region) or problem.cause(region):
        return error
    rate = problem.pairs.rate
    if region.decay and problem.solve(Region(0.0, region.radius)):
        low, high = 0.0, region.decay
        for _ in range(6):
            middle = (low + high) / 2
            solved = problem.solve(Region(middle, region.radius))
            low, high = (middle, high) if solved else (low, middle)
        low, high = low * rate, high * rate
        most = f"{low:.3g} is" if low else f"ask for under {high:.3g}, if any is to be"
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
