"""Backstepping for plants in strict-feedback form."""

from typing import Any

import casadi as ca

from ftcopt.control.backstepping.design import chain_and_gains, design_law
from ftcopt.control.backstepping.equations import derive
from ftcopt.control.backstepping.online import command
from ftcopt.control.backstepping.settings import BacksteppingSettings
from ftcopt.control.held import warn_if_unjudged
from ftcopt.exhibits import Exhibit, Table
from ftcopt.simulation import Context, View


class Backstepping(BacksteppingSettings):
    """Makes the first state of a chain follow its set point, each state steering the one before."""

    def check(self, context: Context) -> list[Exhibit]:
        driven, chain, gains = chain_and_gains(self, context)
        derive(context.plant, chain, driven, gains)
        return []

    def design(self, context: Context) -> dict[str, Any]:
        found = design_law(self, context)
        if self.chain is None:
            warn_if_unjudged(context, found.chain[:1], "chain")
        chain, time = found.chain, found.reference_time
        rows = list(zip(chain, [*chain[1:], found.input], found.gains, found.weights, strict=True))
        caption = f"The set point of {chain[0]} is filtered with a time constant of {time:.3g}."
        columns = ["state", "steered by", "gain", "weight"]
        context.show(Table("Backstepping", columns, rows, caption))
        return vars(found)

    def law(self, context: Context, view: View) -> ca.SX:
        return command(self, context, view)
