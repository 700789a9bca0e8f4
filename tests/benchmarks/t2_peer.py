"""The T2 reactor with its controllers, observer and supervisor, on SciPy or python-control."""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

STEP, SAMPLES = 0.01, 1200
TIMES = STEP * np.arange(SAMPLES + 1)
# Of CA, T and the estimate of the fault.
SCALES = np.array([0.1, 1.0, 20.0])
V, QS, T0, TC, RHO_CP = 5000.0, 274.2, 416.0, 300.0, 12.4 * 254
CA0, CB0 = 1250 / QS, 1400 / QS


class Solver(NamedTuple):
    library: str
    method: str
    tolerance: float

    def __str__(self):
        return f"{self.library}, {self.method} at {self.tolerance:.0e}"


class Peer:
    """Takes the set, threshold and parity vector from a stored design, and nothing else.

    ``sampled`` controllers hold their commands, so the integration restarts at each sample.
    Continuous ones let it run on to the next event, which is far less work.
    """

    def __init__(self, design, sampled):
        self.sampled, self.rest = sampled, design["operating_point"]
        self.beta = design["observers"]["overheat"]["faults"]["f"]["beta"][0][:2]
        self.A, self.b = (np.array(design["sets"]["sos"][key]) for key in "Ab")
        self.threshold = design["supervisor"]["supervisor"]["threshold"]

    def functions(self):
        CAs, Ts, Qs = (self.rest[name] for name in ("CA", "T", "Q"))
        b1, b2 = self.beta

        def law(CA, T, backup):
            q = QS + 100 * (CA - CAs) - 60 * (T - Ts) if backup else QS
            return Qs + 1e6 * (CA - CAs) + 7e6 * (T - Ts), q

        def rate(t, x, f, w, backup, held):
            CA, T, z = x.tolist()
            Q, q = held or law(CA, T, backup)
            Q, q = min(max(Q, 0.0), 25000 * 5.3 * (T - TC)), min(max(q, 0.0), 1.5 * QS)
            r = 4e14 * math.exp(-1.28e5 / (8.314 * T)) * CA * (CA + CB0 - CA0)
            feed, heat = q / V * (CA0 - CA), q / V * (T0 - T) - Q / (RHO_CP * V)
            estimate = z + b1 * (CA - CAs) + b2 * (T - Ts)
            return [
                feed - (1 + w) * r,
                heat + q / V * f + 45400 / RHO_CP * (1 + w) * r,
                -b1 * (feed - r) - b2 * (heat + q / V * estimate + 45400 / RHO_CP * r),
            ]

        return law, rate

    def integrator(self, solver, rate):
        """(x, start, times, arguments) -> the states at those times."""
        options = {"rtol": max(solver.tolerance / 500, 3e-14), "atol": solver.tolerance * SCALES}
        if solver.library == "python-control":
            import control

            system = control.nlsys(lambda t, x, u, p: rate(t, x, *p["given"]), states=3, inputs=0)

        def flow(x, start, times, given):
            # One step usually spans a sample, and saying so saves the search for a first step.
            extra = {"first_step": times[0] - start} if len(times) == 1 else {}
            if solver.library == "python-control":
                return control.input_output_response(
                    system,
                    np.array([start, times[-1]]),
                    initial_state=x,
                    params={"given": given},
                    evaluation_times=times,
                    solve_ivp_method=solver.method,
                    solve_ivp_kwargs=options | extra,
                ).states.T
            extra = extra or {"t_eval": times}
            found = solve_ivp(
                rate, (start, times[-1]), x, solver.method, args=given, **options, **extra
            )
            return found.y.T[-len(times) :]

        return flow

    def simulate(self, solver, size, onset, w, supervised=True):
        """CA, T and the estimate at each sample, and the time of the switch or None."""
        law, rate = self.functions()
        flow, rest = self.integrator(solver, rate), [self.rest["CA"], self.rest["T"], 0.0]
        rows, k, switch = np.tile(rest, (SAMPLES + 1, 1)), 0, None
        before = int(np.searchsorted(TIMES, onset + 1e-12)) - 1
        while k < SAMPLES:
            # While it watches, a stretch is two hours at most, as the rest is lost at a switch.
            watching = supervised and switch is None
            end = before if k < before else min(k + 200, SAMPLES) if watching else SAMPLES
            end = k + 1 if self.sampled else end
            x, start, on = rows[k], TIMES[k], switch is not None
            held = law(*x[:2].tolist(), on) if self.sampled else None
            if k == before and onset > start + 1e-12:
                x, start = flow(x, start, [onset], (0.0, w, on, held))[-1], onset
            given = (size if k >= before else 0.0, w, on, held)
            rows[k + 1 : end + 1] = flow(x, start, TIMES[k + 1 : end + 1], given)
            if watching:
                margins = (self.b - rows[k + 1 : end + 1, :2] @ self.A.T).min(axis=1)
                if margins.min() <= self.threshold:
                    end = k + 1 + int(np.argmax(margins <= self.threshold))
                    switch = TIMES[end]
            k = end
        rows[:, 2] += (rows[:, :2] - rest[:2]) @ self.beta
        return rows, switch
