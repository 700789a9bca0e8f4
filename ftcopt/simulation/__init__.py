"""The closed loop, and the protocol by which a method joins it."""

from ftcopt.simulation.controller import Controller, View
from ftcopt.simulation.estimates import Estimates
from ftcopt.simulation.loop import Loop
from ftcopt.simulation.method import Context, Method, Observer, Supervisor
from ftcopt.simulation.run import Run
from ftcopt.simulation.scenario import Scenario
from ftcopt.simulation.switchboard import switch

__all__ = [
    "Context",
    "Controller",
    "Estimates",
    "Loop",
    "Method",
    "Observer",
    "Run",
    "Scenario",
    "Supervisor",
    "View",
    "switch",
]
