"""A closed loop with observer and supervisor, beside SciPy and python-control."""

from functools import partial

import numpy as np

import ftcopt
from tests.benchmarks.measure import compiling, faster, modes, same, span, table, timed
from tests.benchmarks.t2_peer import SCALES, Peer, Solver

# The error allowed to everyone, in scales, against a far tighter integration.
ACCURACY = 1e-6
REFERENCE = Solver("solve_ivp", "DOP853", 1e-12)
SCENARIO, FAULT = "step-20", (20.0, 2.0, 0.05)
CONTROLLERS = {"sampled": True, "continuous": False}


def t2_study(sampled, **overrides):
    """t2-reactor under the supervisor's default rule."""
    overrides |= {f"controllers.{name}.continuous": not sampled for name in ("cooling", "feed")}
    tables = ftcopt.load_study("t2-reactor", overrides).tables
    return ftcopt.Study(tables | {"supervisor": {"kind": "just-in-time"}})


def fastest(peer):
    """The time of the fastest solver that is accurate enough, that solver, and the reference."""
    exact = peer.simulate(REFERENCE, *FAULT)

    def loosest(library, method):
        for tolerance in 10.0 ** -np.arange(5, 12):
            solver = Solver(library, method, tolerance)
            rows, switch = peer.simulate(solver, *FAULT)
            if switch == exact[1] and np.abs((rows - exact[0]) / SCALES).max() <= ACCURACY:
                return timed(partial(peer.simulate, solver, *FAULT), 0.3)[0], solver
        return np.inf, None

    best = min(loosest("solve_ivp", method) for method in ("RK23", "RK45", "DOP853", "LSODA"))
    # python-control calls solve_ivp, so the same method suits it best.
    return *min(best, loosest("python-control", best[1].method)), exact


def against_scipy(folder):
    rows = []
    for label, sampled in CONTROLLERS.items():
        theirs, solver, (exact, switch) = fastest(Peer(t2_study(sampled).design().data, sampled))
        for mode, how in modes().items():
            with compiling(mode):
                run = partial(t2_study(sampled).simulate, SCENARIO, detailed=False)
                run()
                ours, result = timed(run)
            found = np.transpose([result[name] for name in ("CA", "T", "overheat.f")])
            same("the trajectory", found / SCALES, exact / SCALES, ACCURACY)
            same("the time of the switch", result.events("switch")[0]["time"], switch, 1e-9)
            cells = [span(ours), span(theirs), solver, faster(ours, theirs)]
            rows.append([f"{label}, {how}", *cells])
    columns = ["Controllers", "ftcopt", "Peer", "Fastest peer", "Faster by"]
    return table(columns, rows)
