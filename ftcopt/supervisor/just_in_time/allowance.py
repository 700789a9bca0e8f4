"""How much of the distance to each face a misleading sensor or an observer's error can hide."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import listed
from ftcopt.plant import Plant
from ftcopt.sets.evidence import MISREADING
from ftcopt.sets.proof.faces import Faces
from ftcopt.sets.proof.sampling import curved, range_samples
from ftcopt.sets.safe_set import SafeSet
from ftcopt.simulation import Loop, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.interval.branch import enclose_range
from ftcopt.supervisor.just_in_time.claim import Argument
from ftcopt.supervisor.just_in_time.filters import MAX_RESPONSE, connect_observers
from ftcopt.supervisor.just_in_time.nominal import RAYS, RESERVE, SAFETY, NominalLoop
from ftcopt.supervisor.just_in_time.roles import Roles

# The most of the room between the operating point and a face's threshold that is given up.
MOST = 0.8
# The sizes of the trial steps, as shares of a range. A small one stays in the set for longer.
STEPS = (1.0, 0.125)


def face_margins(found: SafeSet, plant: Plant, values: ca.SX) -> ca.SX:
    """The distance to each face; for a level set, its margin."""
    return found.margin(plant, values) if found.A is None else -found.excess(plant, values)


def error_allowance(
    argument: Argument, nominal: NominalLoop, threshold: float, reaction: float
) -> Array:
    """What to add to the threshold at each face. A threshold that the user gave gets nothing."""
    roles, found, loop = argument.roles, argument.found, nominal.loop
    rows = ca.Function("rows", [loop.x], [face_margins(found, loop.plant, nominal.values)])
    spare = rows(loop.centre).full().ravel() - threshold
    error, causes = np.zeros(len(spare)), []
    estimated, readings = roles.estimated(found.variables), _false_readings(roles, nominal)
    if readings:
        causes.append(f"what can falsify the reading of {', '.join(readings)}")
    if estimated:
        causes.append(f"the error in an estimate of {_shown(loop.plant, estimated)}")
    if roles.settings.threshold is not None:
        if causes:
            argument.note(f"the given threshold is not widened for {' or '.join(causes)}")
        return error
    proved = False
    if readings:
        error, proved = _reading_error(roles, nominal, rows, readings)
    if estimated:
        hidden = SAFETY * _estimation_error(roles, nominal, rows, estimated)
        if found.A is not None:
            # The threshold is sized for the fastest face. What a slower one has to spare hides
            # part of the error at no cost.
            speeds = nominal.face_speeds(rows, (threshold + error + hidden) * (hidden > 0))
            unused = threshold - np.maximum(SAFETY * reaction * speeds, RESERVE * nominal.room)
            hidden = np.maximum(hidden - np.maximum(unused, 0.0), 0.0)
        error = error + hidden
    if not (error <= MOST * spare).all():
        argument.note(
            f"the set has too little room to allow for all of {' and '.join(causes)}, so the "
            "backup can start late; add a sensor, or narrow the ranges"
        )
    elif estimated or (readings and not proved):
        argument.note(
            f"the threshold is widened for {' and '.join(causes)}, by an amount that was found "
            "by sampling and is not proved"
        )
    else:
        argument.covered += [(MISREADING, name) for name in readings]
    return np.fmin(error, MOST * spare)


def _shown(plant: Plant, states: list[str]) -> str:
    own = [name for name in states if name not in plant.ode.auxiliary]
    passing = ["what is within the dead times"] * (len(own) < len(states))
    return " and ".join(filter(None, [listed(own), *passing]))


def _false_readings(roles: Roles, nominal: NominalLoop) -> dict[str, ca.SX]:
    """What the sensors make of each watched state, where something uncertain acts on that."""
    loop, plant, variables = nominal.loop, nominal.plant, nominal.found.variables
    y, estimated, found = plant.measure(*loop.arguments()), roles.estimated(variables), {}
    for name, (output, gain, offset) in plant.direct.items():
        reading = y[plant.outputs.index(output)]
        if name in variables and name not in estimated and ca.depends_on(reading, loop.d):
            found[name] = (reading - offset) / gain
    return found


def _reading_error(
    roles: Roles, nominal: NominalLoop, rows: ca.Function, readings: dict[str, ca.SX]
) -> tuple[Array, bool]:
    """The most by which the ``readings`` overstate each distance, and whether that is proved."""
    loop, found, plant = nominal.loop, nominal.found, nominal.plant
    own = dict(zip(loop.variables, loop.x.elements(), strict=True))
    hidden = rows(column(*(own | readings).values())) - rows(loop.x)
    # A reading may depend on other states or on an input, for which the set has no bounds.
    alone = all(
        {symbol.name() for symbol in ca.symvar(plant.terms[plant.direct[name][0]])}.isdisjoint(
            {*plant.inputs, *plant.states} - {name}
        )
        for name in readings
    )
    if found.A is not None and alone:
        faces, z = Faces(found.halfspaces), [own.get(n, ca.SX.sym(n)) for n in found.variables]
        seen = [readings.get(name, value) for name, value in zip(found.variables, z, strict=True)]
        normals = ca.evalf(ca.jacobian(found.excess(plant, column(*z)), column(*z)))
        known = [column(*z), loop.d]
        bounds = enclose_range(
            ca.Function("hidden", known, [ca.densify(normals @ (column(*z) - column(*seen)))]),
            np.append(faces.box[0], loop.lower),
            np.append(faces.box[1], loop.upper),
            conditions=ca.Function("inside", known, [faces.slanted(known[0])]),
            tolerance=0.01,
            budget=500,
            purpose="error of the readings",
        )
        roles.context.record(bounds.record)
        return np.maximum(bounds.upper, 0.0), True
    edge, at = nominal.rays.points(0.0).T, loop.function(hidden).map(RAYS)
    cases = range_samples(loop.lower, loop.upper, curved(hidden, loop.d))
    return SAFETY * np.hstack([at(edge, d).full() for d in cases]).max(axis=1, initial=0.0), False


def _estimation_error(
    roles: Roles, nominal: NominalLoop, rows: ca.Function, names: list[str]
) -> Array:
    """The most by which the estimates of ``names`` overstate each distance, from simulated steps.

    In a linear loop, the worst error that a signal can cause within its range is the sum of all
    the rises in the responses to steps to its two ends. The errors of several signals add up.
    """
    closed, plant, loop = nominal.loop, nominal.plant, Loop()
    length = min(math.ceil(8 * plant.scales.time / plant.sample_time) + 20, MAX_RESPONSE)
    # A filter's gain is at its highest at first, so the step waits for it to settle.
    wait, step = length // 2, loop.setting(np.zeros(closed.d.numel()))
    d = closed.nominal + loop.hold(loop.count >= wait) * step
    x, commands = nominal.connect(loop, column(closed.centre), d)
    for name, command in zip(plant.inputs, commands.elements(), strict=True):
        loop.write(f"{name}.command", command)
    u = ca.SX.sym("u", len(plant.inputs))
    y = plant.measure(*closed.arguments(commands=u))
    readings = loop.hold(ca.Function("y", [closed.x, closed.d, u], [y])(x, d, commands))
    seen = connect_observers(roles.context, loop, readings, lambda one: roles.read(one, names))
    # The error is laid off from the centre, where a level set's margin takes its norm.
    own, moved = plant.index("states", names), column(closed.centre)
    moved[own] = moved[own] + x[own] - seen
    for i, hidden in enumerate((rows(closed.centre) - rows(moved)).elements()):
        loop.write(f"supervisor.{i}", hidden)
    given, total = np.zeros(closed.d.numel()), np.zeros(rows.numel_out())
    loop.on_start(lambda run: run.set(step, given))
    engine, times = Engine(loop), plant.sample_time * np.arange(wait + length, dtype=np.float64)

    def rises(index: int, size: float) -> Array:
        given[:] = size * np.eye(len(given))[index]
        run = engine.simulate(times, Scenario(), detailed=False)
        errors = np.array([run.column(f"supervisor.{i}") for i in range(len(total))])
        return np.nansum(np.diff(errors[:, wait - 1 :]).clip(min=0.0), axis=1)

    for ends in (closed.lower - closed.nominal, closed.upper - closed.nominal):
        for index in np.flatnonzero(ends).tolist():
            total += np.max([rises(index, share * ends[index]) / share for share in STEPS], axis=0)
    return total
