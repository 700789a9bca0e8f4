"""What whoever uses exported code must know: for its header, the terminal and export.json."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ftcopt.deployment.blocks import Block
from ftcopt.errors import listed
from ftcopt.solvers.interval.symbolic import LIBRARY_ULPS

CONTROL = (
    "A step takes the readings of this sample, and gives the commands to hold until the next. As "
    "in the simulator, a command may lie beyond its actuator's limits. Give NaN for a reading that "
    "is bad or missing, and for an analyser between its results. Observers then skip it, laws act "
    "on the last good one and stop integrating, and a supervisor that needs it starts its backup.",
    "A certificate holds for this code if the study's assumptions hold, the settings keep their "
    "first values, and each step is made on time. It also assumes IEEE 754 doubles that round to "
    "nearest, no reordering of arithmetic by the compiler, and a libm whose exp, log, pow and the "
    f"like err by at most {LIBRARY_ULPS} units in the last place.",
)
PLANT = (
    "A step holds its inputs for one sample, and gives the readings at its end. After init, the "
    "outputs are the first readings. An actuator or a sensor passes on gain * value + bias. An "
    "input that is NaN keeps its last value. There is no noise.",
)


def meaning(block: Block) -> tuple[str, ...]:
    """What a step does."""
    return PLANT if block.is_plant else CONTROL


def cost(budget: Mapping[str, int]) -> str:
    """Its memory, and its worst step."""
    return (
        f"The state takes at most {budget['state_bytes']:,} bytes. No step computes or copies more "
        f"than {budget['most_operations']:,} numbers, which assumes that every loop runs to its "
        "limit; the self-test times the slowest of its own steps."
    )


def cautions(block: Block, chosen: bool) -> Iterator[str]:
    """Where the exported code is not the loop that was simulated; ``chosen`` names a scenario."""
    parts = block.study.parts
    if block.is_plant:
        return
    if names := [name for name, law in parts.settings["controllers"].items() if law.continuous]:
        yield (
            f"The study runs {listed(names)} continuously, but exported code holds each command "
            "for a sample. No verdict or certificate of the study covers that. Set continuous = "
            "false to design and test the loop that is exported."
        )
    noisy = {y for each in block.study.scenarios.values() for y in each.noise}
    unstated = [y for y in parts.plant.outputs if y in noisy and y not in parts.stated_noise]
    if unstated and not chosen and (parts.settings["observers"] or parts.settings["supervisor"]):
        yield (
            f"Only scenarios give the noise of {listed(unstated)}, so the exported filters and "
            "thresholds allow for none. State it under [diagnosis], or choose a scenario."
        )


def tested(test: Mapping[str, Any]) -> Iterator[str]:
    """The outcome of the self-test."""
    if test["passed"]:
        yield (
            f"The self-test passed here: {test['samples']:,} samples and {test['events']} events, "
            f"with a largest error of {test['largest_error']:.1g} of the scale."
        )
    if (gap := test["gap_to_scenario"] or 0) > test["tolerance"]:
        yield (
            f"The outputs differ by up to {gap:.1g} of their scale from those of the scenario "
            f"{test['scenario'] or 'at rest'}, from which its inputs come. The manual's "
            "page on export lists the causes."
        )
