"""What the report says of a certificate: the theorem, all that it assumes, and the sets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from ftcopt.errors import listed
from ftcopt.exhibits import Exhibit, Table
from ftcopt.sets.reach.system import System
from ftcopt.supervisor.certified.backup import Backup
from ftcopt.supervisor.certified.design import Certificate


def theorem(delay: float, backups: Sequence[Backup]) -> Table:
    """The guarantee in plain words, over a table of its assumptions."""
    model = backups[0].model
    plant, assumed = model.plant, model.assumptions

    def within(name: str, low: float, high: float) -> str:
        return f"{low + 0.0:.5g} to {high:.5g} {plant.units.get(name, '')}".strip()

    rows: list[list[Any]] = [
        ["The model", "The plant follows the study's equations, which have one solution."]
    ]
    for name, ends in assumed.ranges(plant).items():
        rows.append([name, f"It stays within {within(name, *ends)}, and may change at any time."])
    for name in plant.outputs:
        error = f"{assumed.noise.get(name, 0.0):g} {plant.units[name]}".strip()
        rows.append([f"The reading of {name}", f"It is never off by more than {error}."])
    first = zip(plant.states, assumed.first_box(plant).T, strict=True)
    starts = [
        f"{name} within {within(name, *ends)}"
        for name, ends in first
        if name in model.system.states
    ]
    rows.append(["The start", f"The plant starts with {listed(starts)}."])
    if sound := [name for name in plant.inputs if name not in assumed.lost]:
        rows.append([listed(sound), "The actuator delivers its command, within its limits."])
    if assumed.lost:
        rows.append([listed(assumed.lost), "The actuator may deliver anything in its limits."])
    unit = f" {plant.time_unit}".rstrip()
    rows += _real_plant(model.system, unit)
    timing = f"Readings and commands come every {plant.sample_time:g}{unit}"
    rows.append(["Timing", f"{timing}, and a backup acts {delay:g}{unit} after it is called."])
    for backup in backups:
        said = [f"There is no failure of {listed(backup.law.trusted)}"]
        said += ["the set point is the operating point"] * backup.law.follows_set_points
        said += [f"{name} rests at the operating point" for name in backup.law.idle]
        rows.append([f"After a switch to {listed(backup.names)}", f"{'; '.join(said)}."])
    library = "exp, log and the like are right to 16 units in the last place"
    rows.append(["Arithmetic", f"Doubles round to nearest, and {library}."])
    caption = (
        "While all of this holds, the plant keeps every limit, at samples and between them, "
        "whatever the nominal controllers command."
    )
    return Table("The guarantee, and what it assumes", ["about", "assumption"], rows, caption)


def _real_plant(system: System, unit: str) -> Iterator[list[str]]:
    """What is assumed of rate limits, algebraic variables, dead times and analysers."""
    plant, ode = system.plant, system.plant.ode
    for name in dict.fromkeys(system.origins[len(system.states) :]):
        speed = f"at a rate of exactly {ode.rates[name]:g}, neither slower nor faster"
        yield [f"The rate of {name}", f"It starts at rest, and heads for each command {speed}."]
    if followed := system.states[len(ode.declared) :]:
        yield [listed(followed), "It moves continuously, and never jumps to another solution."]
    if lags := [f"{lag:g}{unit}" for lag in system.lags[1:]]:
        past = "Before the start, the inputs were at the operating point"
        yield ["Dead time", f"It is exactly {listed(lags)}. {past}."]
    for name, age in zip(plant.outputs, system.ages, strict=True):
        if age or name in ode.periods:
            period = ode.periods.get(name, plant.sample_time)
            said = f"A new one comes every {period:g}{unit}, and is then exactly {age:g}{unit} old."
            yield [f"The age of a reading of {name}", f"{said} Its error counts from that value."]


def invariant_sets(backups: Sequence[Backup], certificates: Sequence[Certificate]) -> list[Exhibit]:
    """How far each backup's invariant set reaches."""
    model, found = backups[0].model, list[Exhibit]()
    for certificate in certificates:
        low, high = model.coordinates.state_bounds(model.flow.narrow(certificate.boxes[0]))
        rows = [
            [model.plant.label(name), *ends]
            for name, *ends in zip(model.system.states, low, high, strict=False)
        ]
        caption = (
            "Under this backup the state never leaves the set, which is a polytope within these "
            "ranges. The supervisor may wait beyond it, while the backup can still bring it back."
        )
        title = f"Invariant set of {listed(certificate.controllers)}"
        found.append(Table(title, ["state", "least", "greatest"], rows, caption))
    return found
