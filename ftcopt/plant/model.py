"""The one symbolic plant, from which everything else is derived."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from ftcopt.errors import listed
from ftcopt.plant.operating import find_operating_point
from ftcopt.plant.scales import Scales, find_scales
from ftcopt.plant.symbolic import OperatingPoint, SymbolicModel
from ftcopt.plant.tables import PlantTables
from ftcopt.settings import merged


class Plant(SymbolicModel):
    """x' = F(x, u, f, w, p) with outputs y = h(x, u, f, w, p), built from a study file's tables.

    Each table may also be given as a keyword, such as ``states=``, which is laid over ``tables``.

    ``x``, ``u``, ``f``, ``w`` and ``p`` are the symbols of the states, inputs, faults,
    disturbances and parameters. The methods take numbers or CasADi expressions, and return a flat
    NumPy array or an expression to match. In them, ``u`` defaults to the operating point's, ``f``
    and ``w`` to zero, and ``parameters`` maps some names to other values.
    """

    def __init__(self, tables: Mapping[str, Any] | PlantTables | None = None, **more: Any) -> None:
        if isinstance(tables, PlantTables) and more:
            tables = tables.model_dump(exclude_unset=True)
        super().__init__(merged(tables or {}, more) if more else tables or {})

    def __reduce__(self) -> tuple[Any, ...]:
        # CasADi's symbols cannot be pickled, and all of them follow from the tables.
        return Plant, (self.tables,)

    def __repr__(self) -> str:
        groups = {group: getattr(self, group) for group in ("states", "inputs", "outputs")}
        said = "; ".join(f"{group} {listed(names)}" for group, names in groups.items() if names)
        return f"<Plant{f' {self.name!r}' if self.name else ''}: {said}>"

    @cached_property
    def operating_point(self) -> OperatingPoint:  # type: ignore[override]
        """The steady state that designs are made for."""
        return find_operating_point(self)

    @cached_property
    def scales(self) -> Scales:
        """The size of a deviation that matters, for every variable and for time."""
        return find_scales(self)

    @property
    def sample_time(self) -> float:
        """The time between samples."""
        return self.tables.sample_time or self.scales.step
