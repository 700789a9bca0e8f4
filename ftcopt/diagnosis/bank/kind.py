"""A bank of observers, one for each bound of each suspect's intervals."""

from typing import Any

from ftcopt.diagnosis.bank.design import design_bank
from ftcopt.diagnosis.bank.exhibits import BankReport, bank_tables, show_design
from ftcopt.diagnosis.bank.online import BankBlock
from ftcopt.diagnosis.bank.settings import BankSettings
from ftcopt.diagnosis.detection.reachable import connect_reachable
from ftcopt.diagnosis.detection.suspects import suspects
from ftcopt.diagnosis.kalman.online import start_scatter
from ftcopt.exhibits import Exhibit
from ftcopt.plant import Plant
from ftcopt.simulation import Context, Loop


class Bank(BankSettings):
    """Finds which one of several values has drifted, and estimates it for the controllers."""

    def _suspected_sensors(self, plant: Plant) -> list[str]:
        if self.suspects is None:
            return list(plant.outputs) if self.isolation == "nearest" else []
        items = suspects(plant, list(self.suspects), "suspects")
        return list(dict.fromkeys(item.target for item in items if item.place == "sensor"))

    def unsettled(self, context: Context, loop: Loop) -> dict[str, Any]:
        """For each estimate, the standard deviation by which its first samples scatter more."""
        return start_scatter(context, loop, design_bank(context, self).tuning)

    def check(self, context: Context) -> list[Exhibit]:
        return bank_tables(context, design_bank(context, self))

    def design(self, context: Context) -> dict[str, Any]:
        return show_design(context, design_bank(context, self))

    def connect(self, context: Context, loop: Loop) -> None:
        bank = design_bank(context, self)
        BankReport(BankBlock(context, loop, bank), loop)
        connect_reachable(context, loop, bank.items, bank.settles + bank.smoothing)
