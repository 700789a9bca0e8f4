"""The closed loop, and the protocol by which a method joins it."""

from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.protocol.controller import Controller, View
from ftcopt.simulation.protocol.estimates import Estimates
from ftcopt.simulation.protocol.method import Context, Method, Observer, Supervisor
from ftcopt.simulation.protocol.switchboard import switch
from ftcopt.simulation.scenario.tables import Scenario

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
