"""The base of the methods that switch among controllers."""

from __future__ import annotations

from collections.abc import Sequence

from ftcopt.simulation.protocol.method import Context, Method
from ftcopt.simulation.protocol.parts import Parts


class Supervisor(Method):
    """A method that switches controllers on and off, with :func:`ftcopt.simulation.switch`."""

    def initial(self, context: Context) -> Sequence[str]:
        """The controllers that are on at the start."""
        return [name for name, controller in context.controllers.items() if controller.active]

    def confine(self, parts: Parts, role: str, name: str) -> Parts:
        """The study as one part, or in the role "units" one unit, may see it. Default: whole."""
        return parts
