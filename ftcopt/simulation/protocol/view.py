"""What a control law sees."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ftcopt.simulation.loop.loop import Loop


@dataclass
class LawState:
    """A state of a law, such as an integral."""

    symbol: ca.SX
    start: Any
    scale: float
    rate: Any = 0.0


@dataclass
class View:
    """What a law sees, as CasADi columns over all the plant's states, outputs and so on.

    ``x``, ``f``, ``w`` and ``parameters`` are estimates. ``x_set``, ``y_set`` and ``u_set`` are the
    steady state of the present set point. ``u`` holds the inputs as they were just before this
    sample. When a set is designed, ``loop`` is None, x is the true state, and the rest is nominal.
    """

    x: ca.SX
    y: ca.SX
    u: ca.SX
    x_set: ca.SX
    y_set: ca.SX
    u_set: ca.SX
    f: ca.SX
    w: ca.SX
    parameters: dict[str, ca.SX] = field(default_factory=dict)
    loop: Loop | None = None
    states: dict[str, LawState] = field(default_factory=dict)
    hint: Any = None

    def state(self, name: str, start: Any = 0.0, scale: float = 1.0) -> LawState:
        """Add a scalar state; use its ``symbol`` and assign its ``rate``.

        ``start`` is also its value at the operating point and while the controller is off.
        """
        self.states[name] = LawState(ca.SX.sym(name), start, scale)
        return self.states[name]
