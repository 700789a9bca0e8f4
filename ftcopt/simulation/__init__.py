"""The closed loop, and the protocol by which a method joins it."""

from ftcopt.simulation.loop.loop import Loop
from ftcopt.simulation.loop.run import Run
from ftcopt.simulation.protocol.controller import Controller
from ftcopt.simulation.protocol.estimates import Estimates
from ftcopt.simulation.protocol.method import Context, Method, Observer
from ftcopt.simulation.protocol.supervisor import Supervisor
from ftcopt.simulation.protocol.switchboard import switch
from ftcopt.simulation.protocol.view import View
from ftcopt.simulation.tables import Fault, Scenario

__all__ = [
    "Context",
    "Controller",
    "Estimates",
    "Fault",
    "Loop",
    "Method",
    "Observer",
    "Run",
    "Scenario",
    "Supervisor",
    "View",
    "switch",
]
