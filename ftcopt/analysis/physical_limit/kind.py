"""The analysis ``physical-limit``: how long any controller at all could wait after a fault."""

from functools import partial

from ftcopt.analysis.physical_limit.online import analyse
from ftcopt.analysis.physical_limit.settings import PhysicalLimitSettings
from ftcopt.errors import InputError
from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop


class PhysicalLimit(PhysicalLimitSettings):
    """The latest moments at which some input still keeps the limits, and still recovers."""

    def check(self, context: Context) -> list[Exhibit]:
        """Refuse inputs that the plant does not have."""
        if not context.plant.inputs:
            raise InputError("the plant has no input to take over with; remove this analysis")
        context.plant.index("inputs", self.inputs or (), "inputs")
        return []

    def connect(self, context: Context, loop: Loop) -> None:
        """Analyse each detailed run once it has ended."""
        if context.truth is not None:
            for name, rate in context.truth.plant.ode.rates.items():
                if rate != context.plant.ode.rates.get(name):
                    raise InputError(
                        f"the simulated plant's rate limit on {name} is not the model's; give both "
                        "the same, or remove this analysis"
                    )
            loop.on_finish(partial(analyse, self, context, context.truth))
