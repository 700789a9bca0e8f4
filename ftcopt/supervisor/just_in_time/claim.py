"""What the supervisor's design has shown and what it doubts, from which its evidence is granted."""

from __future__ import annotations

from ftcopt.sets.evidence import HOLD, Claim, grant, range_features
from ftcopt.sets.findings import Findings
from ftcopt.sets.safe_set import SafeSet
from ftcopt.supervisor.just_in_time.roles import Roles

# The keys that the argument below allows for or doubts, and those that only act through the
# prediction of faults or on noise, which is a condition of its own.
_KEYS = (
    *("backup", "off", "shutdown", "set", "observer", "rule", "delay", "act", "disturbances"),
    *("prediction_horizon", "regression_window", "observer_lag", "filter_time"),
    *("critical_pairs", "critical_horizon", "disturbance_lead"),
)


class Argument:
    """That the backup starts inside the set ``name``, which then keeps the limits.

    ``any_command`` says that the threshold holds whatever the nominal controllers command, and
    ``first_hold`` that it also covers the wait for the backup's first sample.
    """

    def __init__(self, roles: Roles, name: str, found: SafeSet) -> None:
        self.roles, self.name, self.found = roles, name, found
        self.on_a_proof = found.evidence in ("proved", "conditional")
        self.any_command = self.first_hold = False
        self.covered: list[str | tuple[str, str]] = [HOLD, *(f"supervisor.{key}" for key in _KEYS)]
        self.notes: list[str] = []
        self._conditions: list[str] = []
        self._broken = False

    def note(self, text: str, warn: bool = True) -> None:
        """Tell of a gap that the granting function finds by itself."""
        self.notes.append(text)
        if warn:
            self.roles.context.warn(f"{text[0].upper()}{text[1:]}.")

    def doubt(self, text: str, unless: str = "", warn: bool = True) -> None:
        """Tell of a gap. A proof stands on the condition ``unless``, and falls if there is none."""
        self.note(text, warn)
        if unless:
            self._conditions.append(unless)
        else:
            self._broken = True

    def claim(self, threshold_proved: bool) -> Claim:
        """The evidence. The backup's own features come with the set's conditions."""
        roles, later = self.roles, self.notes
        self.notes = []
        self._weigh_set()
        self._weigh_timing()
        self.notes += later
        return grant(
            "proved" if threshold_proved and not self._broken else "sampled",
            roles.context,
            covered=self.covered,
            controllers=[] if self.any_command else roles.nominal,
            sets=[self.found],
            supervisor=roles.settings,
            watched=self.found.variables,
            conditions=self._conditions,
        )

    def _weigh_set(self) -> None:
        """The ways in which the set's evidence falls short of the loop that will run."""
        roles, found, plant = self.roles, self.found, self.roles.context.plant
        if not roles.fits(self.name):
            self.doubt(
                f"the set was designed for {', '.join(found.controllers) or 'the open loop'}, but "
                f"after the switch {', '.join(roles.afterwards)} will run"
            )
        laws = dict.fromkeys([*roles.afterwards, *([] if self.any_command else roles.nominal)])
        if modelled := [name for name in laws if not roles.runs_its_law(name)]:
            text = f"in the design an explicit law approximates {', '.join(modelled)}"
            self.doubt(text, warn=self.on_a_proof)
        if blind := ", ".join(filter(roles.estimates, laws)):
            self.note(f"the design leaves out the errors of the estimates in {blind}")
        if plant.ode.dead_times:
            self.note("the set and the threshold rest on approximated dead times", warn=False)
        shown = Findings.read(found.details)
        if shown.hold_covered is False:
            self.note("the set is proved for continuous feedback, not for the hold")
        if shown.contradiction:
            self.doubt(f"in a spot check of the set, {shown.contradiction}")
        if left_out := ", ".join(shown.left_out):
            self.note(f"the set takes it on trust that {left_out} will stay in range")
        if uncovered := ", ".join(one.subject for one in range_features(plant, found.ranges)):
            self.note(f"the set does not hold for the whole declared range of {uncovered}")
        faults = {name: found.ranges.get(name, (0.0, 0.0)) for name in plant.faults}
        if lasting := ", ".join(name for name, (lo, hi) in faults.items() if not lo <= 0 <= hi):
            self.doubt(
                f"the set does not hold without {lasting}, but the backup stays on if that ends",
                f"{lasting} never returns to zero",
            )

    def _weigh_timing(self) -> None:
        """The ways in which the backup may start later than the threshold is sized for."""
        roles, settings, context = self.roles, self.roles.settings, self.roles.context
        if not settings.act:
            self.doubt("the backup never starts, as act is false", warn=False)
        if settings.rule == "printed":
            self.doubt(
                "the printed rule watches the margin only once it is armed, so it can miss a fault",
                "the supervisor is armed before the margin reaches the threshold",
            )
        given = {name: (ends.min, ends.max) for name, ends in settings.disturbances.items()}
        for narrowed in range_features(context.plant, context.plant.ranges | given):
            text = f"the threshold is for part of the range of {narrowed.subject}"
            self.doubt(text, narrowed.condition)
        if not self.first_hold and (stale := ", ".join(roles.holding_at_switch())):
            self.doubt(
                f"the switch can fall between the samples of {stale}, whose first command is then "
                "older than the set allows for",
                f"the switch falls on a sample of {stale}",
            )
        if moving := ", ".join(name for name in roles.wandering() if name in self.found.variables):
            self.doubt(
                f"{moving} follows the plant before the switch, which the threshold leaves out",
                f"{moving} stands still until the switch",
            )
        if context.noise.any():
            self.note(
                "neither the set nor the threshold covers the stated noise: it can delay the "
                "switch, and it passes through the laws into the plant",
                warn=self.on_a_proof,
            )
