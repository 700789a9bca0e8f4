"""The qLPV PI observer in the loop."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from ftcopt.diagnosis.detection.suspects import finite
from ftcopt.diagnosis.qlpv.alarm import Detector
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.exhibits import show_run
from ftcopt.diagnosis.qlpv.sectors import watch_sectors
from ftcopt.diagnosis.qlpv.settings import ObserverSettings
from ftcopt.diagnosis.qlpv.structure import ObserverStructure
from ftcopt.plant.effects import delivered
from ftcopt.plant.forms.qlpv.polytope import Box, weights
from ftcopt.simulation import Context, Estimates, Loop
from ftcopt.solvers.graphs.building import column, not_finite

# Weights are recorded for a form with up to this many vertices.
MOST_WEIGHTS = 16


def connect_observer(
    settings: ObserverSettings, structure: ObserverStructure, context: Context, loop: Loop
) -> None:
    """Add the estimates, the watch on the sectors and the alarms to ``loop``."""
    model, form, errors = structure.model, structure.form, structure.errors
    plant, name, n = model.plant, context.name, len(model.plant.states)
    told, start, steady = Estimates(context, loop), settings.start, plant.operating_point.values
    read = {s: (told.y[plant.outputs.index(o)] - b) / a for s, (o, a, b) in model.read.items()}
    # A reading may be missing, as in a gap of a log.
    guess = steady | {s: finite(reading, steady[s]) for s, reading in read.items()} | start
    first = [guess[s] for s in plant.states]
    first += [start.get(c.name, c.nominal) - c.nominal for c in model.channels]
    z = loop.state(column(*first), model.scales)
    x = column(*(finite(read[s], z[i]) if s in read else z[i] for i, s in enumerate(plant.states)))
    # Each estimate is added to what is announced, so a known fault is not found again.
    announced = column(*(told.signal(c.name, c.nominal) for c in model.channels))
    totals = dict(zip(model.names[n:], (announced + z[n:, :]).elements(), strict=True))
    rates, outputs, values = _predicted(model, told, x, z, totals, structure.box)
    evaluate = ca.Function("premises", [model.symbols], [form.values, errors.values])
    of_form, premises = evaluate(values)
    clipped = ca.fmin(ca.fmax(premises, errors.sectors[:, 0]), errors.sectors[:, 1])
    gains = zip(structure.shares(premises).elements(), structure.H, strict=True)
    H = sum(share * ca.DM(gain) for share, gain in gains)
    rates += errors.at(clipped)[:n, :n] @ (z[:n] - x)
    rates, innovation = column(rates, np.zeros(len(totals))), finite(told.y - outputs)
    loop.rate(z, rates + H @ innovation)

    for i, state in enumerate(plant.states):
        loop.write(f"{name}.{state}", z[i], plant.units[state])
    for channel in model.channels:
        loop.write(f"{name}.{channel.name}", totals[channel.name], channel.unit(plant))
    shares = weights(of_form, form.sectors)
    count = shares.numel() if 1 < shares.numel() <= MOST_WEIGHTS else 0
    for i in range(count):
        loop.write(f"{name}.weight.{i + 1}", shares[i])
    calm, watched = -3 / context.design["slowest_pole"], column(of_form, premises)
    outside = watch_sectors(loop, watched, [form, errors], calm, observer=name)
    loop.write(f"{name}.sector.left", outside)
    detector = None
    if model.channels:
        detector = Detector(context, settings, structure)
        readings = loop.read(*(f"{output}.measured" for output in plant.outputs))
        A, B = (ca.jacobian(rates, by) + H @ ca.jacobian(innovation, by) for by in (z, readings))
        detector.connect(loop, z[n:], calm, detector.widen(loop, A, B, outputs, calm))
    loop.on_finish(partial(show_run, name, model, detector, count))


def _predicted(
    model: Augmented, told: Estimates, x: ca.SX, z: ca.SX, totals: dict[str, ca.SX], box: Box
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """(x' at ``x``, the readings to expect, the values of the model's symbols)."""
    plant, n = model.plant, len(model.plant.states)
    commands = told.loop.read(*(f"{name}.command" for name in plant.inputs))
    sent = plant.saturate(x, commands, told.parameters)
    changes = {(c.place, c.effect, c.target): z[n + k] for k, c in enumerate(model.channels)}

    def found(place: str, effect: str, names: Sequence[str]) -> ca.SX:
        return column(*(changes.get((place, effect, name), 0) for name in names))

    # What is found adds to what is announced. It is not clipped, or it would have no slope.
    gain, bias = (found("actuator", effect, plant.inputs) for effect in ("gain", "bias"))
    u = told.inputs(x) + delivered(plant, x, sent, gain, bias, unclipped=1)
    values = {name: told.signal(name, 0) for name in plant.ranges} | told.parameters | totals

    # An estimate may stray to where the equations have no value, such as below an empty tank.
    low, high = np.array([box[name] for name in plant.states]).T
    both, nearest = model.equations(x, u, values), ca.fmin(ca.fmax(x, low), high)
    both = ca.if_else(not_finite(both), model.equations(nearest, u, values), both)
    outputs = ca.if_else(ca.DM(model.affine), model.equations(z[:n], u, values)[n:], both[n:])
    outputs += found("sensor", "bias", plant.outputs)
    gained = [sent[plant.inputs.index(name)] for name in model.commands]
    return both[:n], outputs, column(x, u, *gained, *(totals[name] for name in model.free))
