"""The supervisor kind ``network``: local supervisors that exchange bounds, not measurements."""

from __future__ import annotations

from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Supervisor


class Network(Supervisor):
    """Supervises a plant of several units."""

    def check(self, context: Context) -> list[Exhibit]:
        raise InputError("cannot run yet; use the kind 'switching'", "kind")
