"""One step of a predictive controller: its report, and where its command comes from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.predictive.settings import Predictive
from ftcopt.plant import Plant
from ftcopt.solvers.graphs.building import Layout
from ftcopt.solvers.optimise.qp import STATUSES
from ftcopt.solvers.record import SolverRecord

# The sources of a command: a new plan, the last good plan, or the backup law.
PLAN, OLD_PLAN, BACKUP = range(3)
NEVER = -1e9
# A float holds this many flags exactly.
FLAGS = 52


@dataclass(frozen=True)
class StepReport:
    """What the step at the sample ``count`` did. ``status`` indexes ``STATUSES``, ``binding`` is
    :func:`packed` over the constraints, and ``changed`` is set when ``source`` changes.
    """

    count: float
    status: float
    iterations: float
    cost: float
    residual: float
    binding: float
    source: float
    changed: float


Report = TypeVar("Report", bound=StepReport)


class PredictiveStep(ABC, Generic[Report]):
    """Maps (signals, memory) to the next memory, which begins with a report and the command.

    If it is ``symbolic``, :attr:`whole` does the same inside a graph. ``names`` are those of the
    constraints. ``solver`` (the kind of problem, the solver) and ``sizes`` go into the records.
    ``ahead`` is the number of calls from Python that are still expected.
    """

    signals: Layout
    memory: Layout
    whole: ca.Function
    symbolic: bool
    names: list[str]
    solver: tuple[str, str]
    sizes: tuple[int, int]
    ahead = 0.0

    def __init__(self, settings: Predictive, plant: Plant, purpose: str, kind: type[Report]):
        self.plant, self.purpose, self._kind = plant, purpose, kind
        self.inputs, self.every = settings.driven(plant), settings.every(plant)
        self.report = Layout(**{item.name: 1 for item in fields(kind)}, command=len(self.inputs))

    @abstractmethod
    def __call__(self, signals: Array, memory: Array) -> tuple[Array, SolverRecord]:
        """The next memory, valid until the next call. The record times the whole step."""

    @abstractmethod
    def prices(self, memory: ca.SX) -> ca.SX:
        """For each of ``names``, the cost that its plan would save per scale of further room.

        The scale of a rate limit is that limit.
        """

    def is_priced(self, report: Any) -> Any:
        """Whether a step's multipliers are the slopes of its cost. It takes symbols and arrays."""
        return report.source == PLAN

    @property
    def blank(self) -> Array:
        """The memory before the first step."""
        return np.append(NEVER, np.zeros(self.memory.size - 1))

    def read(self, memory: Array) -> Report:
        """The report at the start of a memory."""
        return self._kind(*memory[: self.report.at["command"].start].tolist())

    def is_current(self, count: Any, last: Any) -> Any:
        """Whether the step at the sample ``last`` is still in force at the sample ``count``."""
        return count - last < self.every

    def follows(self, count: Any, last: Any) -> Any:
        """Whether a step at ``count`` follows that at ``last`` with no time off in between."""
        return count - last <= self.every

    def source(self, solved: ca.SX, plan_left: ca.SX) -> ca.SX:
        """A new plan if there is one, else the last while it lasts, else the backup law."""
        return ca.if_else(solved, PLAN, ca.if_else(plan_left, OLD_PLAN, BACKUP))

    def record(
        self,
        status: float,
        iterations: float,
        residual: float,
        seconds: float,
        solves: int = 1,
        purpose: str = "",
    ) -> SolverRecord:
        """The record of ``solves`` steps."""
        named = (purpose or self.purpose, *self.solver, STATUSES[int(status)])
        return SolverRecord(*named, *self.sizes, int(iterations), seconds, float(residual), solves)


def packed(flags: Sequence[Any]) -> Any:
    """Symbolic flags as the bits of one number. Those that do not fit share the last bit."""
    if len(flags) > FLAGS:
        flags = [*flags[: FLAGS - 1], ca.mmax(ca.vertcat(*flags[FLAGS - 1 :]))]
    return sum((flag * 2.0**i for i, flag in enumerate(flags)), ca.SX(0))


def flag_names(names: Sequence[str]) -> list[str]:
    """The name of each bit of :func:`packed`."""
    return list(names) if len(names) <= FLAGS else [*names[: FLAGS - 1], "other limits"]


def unpacked(mask: float, names: Sequence[str]) -> list[str]:
    """The ``names`` whose flags are set."""
    return [name for i, name in enumerate(flag_names(names)) if int(mask) >> i & 1]
