"""A designed set with its evidence, and the base of the kinds that compute one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, Self

import casadi as ca
import numpy as np
from pydantic import Field

from ftcopt.arrays import Array
from ftcopt.errors import InputError, unknown
from ftcopt.exhibits import Exhibit, plain
from ftcopt.plant import Plant
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.settings import Names, Range, Settings
from ftcopt.solvers.record import SolverRecord

Status = Literal["ok", "empty", "unbounded", "flat", "refuted", "undecided"]
Evidence = Literal["proved", "conditional", "linear", "sampled"]
_ARRAYS = ("scale", "A", "b", "P", "centre")


@dataclass(frozen=True)
class SafeSet:
    """{z: A z <= b} or {z: (z - centre)' P (z - centre) <= level}, in the plant's own units.

    z holds the ``variables``, or for a level set its ``coordinates``, which are expressions of
    them. ``scale`` belongs to the variables. ``reason`` explains the status, ``assumptions`` say
    what the evidence rests on, and ``ranges`` for which faults and disturbances it holds.
    ``conditions`` lists what a "conditional" proof takes as given but the loop does not have.
    ``threshold`` is the margin that covers a sample and a delay, where the kind can give one.
    ``outlines`` are for plots: {"x": name, "y": name, "points": [[x, y], ...]}.
    """

    kind: str
    status: Status
    evidence: Evidence
    variables: Sequence[str]
    scale: Array
    volume: float | None = None
    A: Array | None = None
    b: Array | None = None
    P: Array | None = None
    centre: Array | None = None
    level: float | None = None
    coordinates: Sequence[str] | None = None
    counterexample: Mapping[str, Any] | None = None
    reason: str = ""
    assumptions: Sequence[str] = ()
    controllers: Sequence[str] = ()
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    threshold: float | None = None
    outlines: Sequence[Mapping[str, Any]] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    records: Sequence[SolverRecord] = ()
    exhibits: Sequence[Exhibit] = ()
    conditions: Sequence[str] = ()

    @property
    def halfspaces(self) -> Halfspaces:
        """The polytope, for its geometry."""
        if self.A is None or self.b is None:
            raise InputError(f"this {self.status} {self.kind} set is not a polytope")
        return Halfspaces(self.A, self.b)

    def excess(self, plant: Plant, values: Any) -> ca.SX:
        """Smooth rows that are all <= 0 inside, for a CasADi column of the ``variables``.

        For a polytope they are the distances beyond its faces, in units of ``scale``. For a level
        set there is one: V / level - 1.
        """
        if self.A is not None and self.b is not None:
            lengths = np.linalg.norm(self.A * self.scale, axis=1)
            return ca.mtimes(ca.sparsify(self.A / lengths[:, None]), values) - self.b / lengths
        if self.P is None or self.level is None:
            raise InputError(f"a set that is {self.status} has no shape")
        if self.coordinates is not None:
            z = plant.function([plant.term(text) for text in self.coordinates])
            x = type(values)(plant.operating_point.x)
            x[plant.index("states", self.variables)] = values
            values = z(x, plant.operating_point.u, 0, 0, plant.parameter_vector())
        return ca.bilin(self.P, values - self.centre, values - self.centre) / self.level - 1

    def margin(self, plant: Plant, values: Any) -> Any:
        """How far inside a point is; negative outside. Takes a CasADi column, or rows of numbers.

        For a polytope it is the distance to the nearest face in units of ``scale``, for a level set
        1 - sqrt(V / level).
        """
        if not isinstance(values, ca.SX | ca.MX):
            points, z = np.atleast_2d(values), ca.SX.sym("z", len(self.variables))
            margins = ca.Function("margin", [z], [self.margin(plant, z)])(points.T).full().ravel()
            return margins if np.ndim(values) == 2 else float(margins[0])
        excess = self.excess(plant, values)
        margin = -ca.mmax(excess) if self.A is not None else 1 - ca.sqrt(ca.fmax(excess + 1, 0))
        # The maximum passes over a NaN, and a point that is not known is not inside.
        return ca.if_else(ca.fabs(ca.sum1(values) + excess[0]) < 1e300, margin, -np.inf)

    def to_json(self) -> dict[str, Any]:
        """The entry of ``design.json``. Records and exhibits are stored beside it."""
        keys = [item.name for item in fields(self) if item.name not in ("records", "exhibits")]
        stored = plain({key: getattr(self, key) for key in keys})
        return {key: value for key, value in stored.items() if value is not None or key == "volume"}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> SafeSet:
        """The inverse of :meth:`to_json`."""
        arrays = {key: np.array(stored[key], dtype=float) for key in _ARRAYS if key in stored}
        if "A" in arrays:
            arrays["A"] = arrays["A"].reshape(-1, len(stored["variables"]))
        return cls(**{**stored, **arrays})


class SetKind(Settings):
    """The settings of a kind of set, and its design."""

    # Whether it leaves the inputs free. Then it is no controller's safe set.
    _lawless: ClassVar[bool] = False

    kind: str = ""
    """Which kind of set this is."""
    controllers: Names | None = None
    """The controllers that are on in it. Default: all."""
    faults: dict[str, Range] = Field(default_factory=dict)
    """Its own ranges of faults, each `{ min, max }`, `[min, max]` or one value."""
    disturbances: dict[str, Range] = Field(default_factory=dict)
    """Its own ranges of disturbances."""
    parameters: dict[str, Range] = Field(default_factory=dict)
    """Ranges of uncertain parameters."""

    def ranges(self, plant: Plant) -> dict[str, Range]:
        """The ranges that it gives itself, checked against the plant."""
        for group in ("faults", "disturbances", "parameters"):
            for name in getattr(self, group):
                if name not in getattr(plant, group):
                    raise unknown(group[:-1], name, getattr(plant, group), f"{group}.{name}")
        return self.faults | self.disturbances | self.parameters

    def _require_law(self, name: str, key: str = "") -> None:
        """Refuse to stand for the states from which some controller is safe, if it does not."""
        if self._lawless:
            raise InputError(
                f"the {self.kind} set {name!r} holds the states that some input could save, not "
                'those that a given controller does; use a set of kind "admissible" or "invariant"',
                key,
            )

    def resolved(self, find: Callable[[str], SafeSet]) -> Self:
        """These settings with whatever they take from other sets filled in."""
        return self

    def compute(self, loop: ClosedLoop) -> SafeSet:
        """Design the set. ``controllers``, ``ranges`` and a polytope's outlines are filled in."""
        raise NotImplementedError
