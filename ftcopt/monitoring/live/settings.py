"""The ``[monitor]`` table."""

from __future__ import annotations

import importlib.util
import re
from typing import Literal

from pydantic import Field

from ftcopt.errors import InputError, listed, located, require_known
from ftcopt.logs.signals import replay_settings
from ftcopt.logs.units import seconds_in
from ftcopt.settings import Positive, Settings, validated
from ftcopt.study.study import Study

NODE = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?(i=[0-9]{1,10}|[sgb]=.+)")
# The namespace by which `ftcopt serve` is known, and the node in it that gives its time.
SIMULATION = "urn:ftcopt:simulation"
CLOCK = f"nsu={SIMULATION};s=simulation.time"


class Monitoring(Settings):
    """How `ftcopt monitor` reads the plant. Credentials come from the environment."""

    nodes: dict[str, str] = Field(default_factory=dict)
    """The OPC UA node of each output and input, such as `ns=2;s=LT101` or `nsu=urn:plc;i=7`. A
    disturbance or a `NAME.setpoint` is read if it is listed. `ftcopt serve` needs none."""
    security: Literal["none", "sign", "encrypt"] | None = None
    """Whether messages are signed, or signed and encrypted. Default: `encrypt` if the environment
    holds any credential, else `none`."""
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = (
        "Basic256Sha256"
    )
    """The security policy."""
    late_after: dict[str, Positive] = Field(default_factory=dict)
    """By signal, the age at which a value is late. Default: two samples and at least 2 seconds,
    plus two periods and the delay of an analyser."""
    frozen_after: dict[str, Positive] = Field(default_factory=dict)
    """By output, the time without change after which it is frozen. Default: for a noisy sensor, a
    time for which noise would not leave it unchanged by chance."""
    clear_after: Positive | None = None
    """How long a fresh start must find nothing wrong before alarms and advice are cleared. Default:
    three of the plant's longest time constants, and at least 50 samples."""
    file_rows: int = Field(default=5000, ge=10, le=1_000_000)
    """The samples or events in one file of the history, and the samples in the report."""
    keep_files: int = Field(default=2000, ge=2)
    """How many files of samples are kept, and how many of events. The oldest is deleted."""


def monitor_settings(study: Study) -> Monitoring:
    """The study's ``[monitor]`` table, checked against its plant."""
    plant, needed = study.plant, needed_signals(study)
    with located("monitor", study.file):
        table = study.spec.monitor or {}
        if secret := [key for key in table if re.search("user|pass|cert|^key|private", key, re.I)]:
            raise InputError("a study holds no credentials; use the environment", secret[0])
        settings = validated(Monitoring, table)
        setpoints = (f"{name}.setpoint" for name in (*plant.states, *plant.outputs))
        known = dict.fromkeys((*needed, *plant.disturbances, *setpoints))
        require_known("output, input or disturbance", settings.nodes, known, "nodes")
        require_known("signal", settings.late_after, settings.nodes or needed, "late_after")
        require_known("output", settings.frozen_after, plant.outputs, "frozen_after")
        for name, node in settings.nodes.items():
            if not NODE.fullmatch(node):
                raise InputError("must be a node such as ns=2;s=LT101 or ns=3;i=7", f"nodes.{name}")
        if settings.nodes and (missing := [n for n in needed if n not in settings.nodes]):
            remedy = "an input that never moves may go under [replay.constants] instead"
            raise InputError(f"has no node for {listed(missing)}; {remedy}", "nodes")
    return settings


def needed_signals(study: Study) -> list[str]:
    """The outputs, and the inputs that are not constant."""
    constants = replay_settings(study).constants
    inputs = (name for name in study.plant.inputs if name not in constants)
    return list(dict.fromkeys((*study.plant.outputs, *inputs)))


def nodes_of(study: Study, settings: Monitoring) -> dict[str, str]:
    """The node of each signal: as in the study, else as ``ftcopt serve`` names them."""
    return settings.nodes or {name: f"ns=2;s={name}" for name in needed_signals(study)}


def unit_seconds(study: Study) -> float:
    """The seconds in the study's unit of time. Without a unit, its times are in seconds."""
    if (seconds := seconds_in(study.plant.time_unit or "s")) is None:
        raise InputError(
            "must be ms, s, min, h or d to run by a clock; change it", "time_unit", study.file
        )
    return seconds


def require_asyncua() -> None:
    """Refuse to go on without the library that speaks OPC UA."""
    if importlib.util.find_spec("asyncua") is None:
        raise InputError("OPC UA needs the library asyncua; run: pip install 'ftcopt[opcua]'")
