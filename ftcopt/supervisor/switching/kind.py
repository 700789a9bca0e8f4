"""The supervisor kind ``switching``: on a failure, take a fallback that can still recover."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ftcopt.exhibits import Exhibit
from ftcopt.simulation import Context, Loop
from ftcopt.simulation.protocol.estimates import state_observer
from ftcopt.supervisor.standby import AS_FALLBACK, idle_loops
from ftcopt.supervisor.switching.automaton import Automaton
from ftcopt.supervisor.switching.design import Configurations, Policy, SwitchingDesign
from ftcopt.supervisor.switching.exhibits import configurations_table
from ftcopt.supervisor.switching.fallbacks import Fallback
from ftcopt.supervisor.switching.online import Switcher
from ftcopt.supervisor.switching.settings import SwitchingSettings


class Switching(SwitchingSettings):
    """Keeps one control configuration on, and replaces it when it or its actuator fails.

    It predicts the state at the end of the delay over the declared ranges, and takes a fallback
    whose region holds it or whose own recovery test passes (El-Farra, Gani and Christofides, 2005).
    """

    def initial(self, context: Context) -> Sequence[str]:
        listed = Configurations.of(self, context)
        return [listed.first, *listed.others]

    def companions(self, context: Context) -> dict[str, dict[str, Any]]:
        observer = state_observer(context, self.observer, context.plant.states)
        return observer | Configurations.of(self, context).companions()

    def check(self, context: Context) -> list[Exhibit]:
        Configurations.of(self, context).check()
        return []

    def design(self, context: Context) -> dict[str, Any]:
        listed = Configurations.of(self, context)
        design = listed.design(listed.first)
        if self.configurations is None:
            waiting = [name for name in listed.names if name != listed.first]
            for sentence in idle_loops(context, waiting, [listed.first], AS_FALLBACK, True):
                context.warn(sentence)
        context.show(configurations_table(context, design.regions))
        return vars(design)

    def connect(self, context: Context, loop: Loop) -> None:
        design, (first, *others) = SwitchingDesign(**context.design), self.initial(context)
        fallbacks = {
            n: Fallback(context, n, design.regions[n], others) for n in design.configurations
        }
        dwell = design.dwell if self.switch_back else None
        roles = (first, others, self.observer, self.shutdown, self.force)
        # A controller's own test is Python, and may call an outside solver.
        rule = Switcher if any(each.adapts for each in fallbacks.values()) else Automaton
        rule(context, loop, fallbacks, Policy(self, *roles, self.delay, dwell))
