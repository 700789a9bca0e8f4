"""Tries a plan on the simulated plant, in the loop that every scenario runs in."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ftcopt.analysis.physical_limit.collocation import weights
from ftcopt.analysis.physical_limit.equations import RescuePlan, Takeover
from ftcopt.arrays import Array
from ftcopt.plant.linear import discretise
from ftcopt.simulation import Loop, Run
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.engine.history import Piece
from ftcopt.simulation.scenario.process import connect_process

# The weight of a correction against that of a scaled error.
EFFORT = 0.1
# In scales, how near to its steady state the plant must end.
RESTING = 1e-2
LEAST_STEPS, MOST_STEPS = 8, 1000
# The longest step, in dead times. A simulation refuses much longer ones.
MOST_DEAD_TIMES = 200


class Trial:
    """An unstable plant leaves any input that is fixed in advance, by rounding alone. So the plan
    is corrected by feedback, within the actuators' limits, and the sum is the input confirmed.
    """

    def __init__(self, task: Takeover) -> None:
        self.task, plant, loop = task, task.plant, Loop()
        n, m = len(task.states), len(task.inputs)
        # The scenario reads a clock that stops where the task stops following it.
        clock, loop.time = loop.time, ca.fmin(loop.time, task.end)
        connect_process(loop, task.model, plant, task.scenario, ())
        loop.time = clock
        loop.columns |= dict.fromkeys(task.whole, "")
        self._start = np.zeros(0)
        loop.on_start(lambda run: run.at(float(run.times[0]), self._resume))
        task.setpoints.connect(loop)
        self._data, self._size = np.zeros(0), task.conditions(0).size
        fed = loop.feed(n + m + n * m + self._size + 1, lambda run: self._data)
        ends = np.cumsum([0, n, m, n * m, self._size, 1]).tolist()
        wanted, planned, gain, given, due = ca.vertsplit(fed, ends)
        error = (loop.read(*task.states) - task.centre) / task.scale - wanted
        v = ca.fmax(ca.fmin(planned + ca.reshape(gain, m, n) @ error, task.high), task.low)
        commands = task.commands(loop.read(*plant.states), loop.hold(v), given)
        for name in task.model.inputs:
            steered = name in task.inputs
            value = commands[task.inputs.index(name)] if steered else loop.read(f"{name}.idle")
            loop.write(f"{name}.command", value, record=False)
        for name, band in task.bands.items():
            off = due * (loop.read(name) - loop.read(f"{name}.setpoint"))
            loop.watch(f"the band of {name}", off, band, -band, band)
        self._engine = Engine(loop)

    def _resume(self, run: Run) -> None:
        """Put in what a scenario's start cannot say: the states of dead times and actuators."""
        ode = self.task.plant.ode
        for name, value in zip(self.task.whole, self._start, strict=True):
            if name not in (*ode.declared, *ode.algebraic):
                run.set(name, value)

    def _schedule(self, plan: RescuePlan) -> tuple[Array, Array]:
        """The sample times, and for each the state wanted, the input and the regulator's gain."""
        task = self.task
        n, m = len(task.states), len(task.inputs)
        # One more element holds the steady state for as long again as the tail.
        ends = np.append(plan.times, plan.times[-1] + task.tail)
        z, v = np.vstack([plan.z, [plan.rest] * 3]), np.vstack([plan.v, plan.hold])
        # Dead times and actuators are only approximated here, and to hold them tight would ring.
        ode = task.plant.ode
        Q = np.diag(np.isin(task.states, (*ode.declared, *ode.algebraic)).astype(float))
        P, times, rows = Q * task.model.scales.time, [], []
        longest = MOST_DEAD_TIMES * min(
            (d.length for d in task.plant.ode.dead_times), default=np.inf
        )
        for k, length in reversed(list(enumerate(np.diff(ends)))):
            if length <= 1e-9 * task.model.scales.time:
                continue
            given, states = task.conditions(ends[k] + length / 2), z[3 * k : 3 * k + 4]
            slopes = np.nan_to_num(task.slopes(states[2], v[k], given).full())
            poles = np.linalg.eigvals(slopes[:, :n])
            if ode.dead_times:
                # Padé's poles turn about as fast as they fade, and need no short steps.
                poles = poles[np.abs(poles.imag) >= -1.2 * poles.real]
            pace = max(poles.real.max(initial=0.0), np.abs(poles.imag).max(initial=0.0))
            count = int(np.clip(np.ceil(4 * pace * length), LEAST_STEPS, MOST_STEPS))
            count = max(count, int(np.ceil(length / longest)))
            step, shares = length / count, np.arange(count)[::-1] / count
            A, B = discretise(slopes[:, :n], slopes[:, n:], step)
            due = ends[k] >= task.deadline
            for share, wanted in zip(shares, weights(shares) @ states, strict=True):
                K = -np.linalg.solve(EFFORT * step * np.eye(m) + B.T @ P @ B, B.T @ P @ A)
                closed = A + B @ K
                P = closed.T @ P @ closed + step * (Q + EFFORT * K.T @ K)
                times.append(ends[k] + share * length)
                rows.append(np.concatenate([wanted, v[k], K.ravel("F"), given, [due]]))
        return np.array([*times[::-1], ends[-1]]), np.array([*rows[::-1], rows[0]])

    def continue_from(self, contents: list[list[Piece]]) -> None:
        """Take what is within the dead times at the takeover."""
        self._engine.continue_from(contents)

    def run(self, plan: RescuePlan, start: Array) -> tuple[Run | None, str]:
        """The run under ``plan`` from the true state ``start``, or None and why it fails."""
        task = self.task
        try:
            with np.errstate(over="raise", invalid="raise"):
                times, self._data = self._schedule(plan)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None, "it rests on an unstable mode that no remaining input reaches"
        self._start = start
        first = dict(zip(task.plant.states, start.tolist(), strict=False))
        scenario = task.scenario.model_copy(update={"start": first})
        run = self._engine.simulate(times, scenario, detailed=False)
        if run.violations:
            name, time = (run.violations[0][key] for key in ("variable", "time"))
            task.uncrossable -= {(name, -1), (name, 1)}
            what = f"crosses the limit of {name}" if name in task.limits else f"leaves {name}"
            return None, f"the simulated plant {what} at {time:.5g}"
        if run.stopped:
            return None, f"the simulation stops: {run.stopped.reason}"
        last = task.scaled(np.array([run.column(name)[-1] for name in task.whole]))
        if not np.abs(last - plan.rest).max() <= RESTING:
            return None, "the simulated plant does not come to rest"
        return run, ""
