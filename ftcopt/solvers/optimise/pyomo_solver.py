"""The door to IPOPT for Pyomo models: IDAES's program, then one on PATH, else CasADi's own."""

from __future__ import annotations

import contextlib
import logging
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.ipopt_program import NO_OPTION_FILE, find_ipopt
from ftcopt.solvers.optimise.nlp import Nlp, ipopt_options
from ftcopt.solvers.record import SolverRecord

_STATUSES = {
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "feasible": "inaccurate",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxIterations": "limit",
    "maxTimeLimit": "limit",
}
# Under these names a program returns the multipliers of constraints, and of the two bounds.
_SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


@contextlib.contextmanager
def _silent() -> Iterator[None]:
    """Pyomo logs to the terminal; what it has to say of a solve is in the record."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


class PyomoSolver:
    """Solves one model again and again, from its variables' values and within their bounds.

    Between solves, change only those values and bounds, and the values of ``parameters``: variables
    that each solve holds where they are. Everything else is read once. ``options`` are IPOPT's.
    """

    def __init__(
        self,
        model: Any,
        purpose: str,
        parameters: Sequence[Any] = (),
        options: Mapping[str, Any] | None = None,
    ) -> None:
        import pyomo.environ as pyo
        from pyomo.repn.plugins.nl_writer import NLWriter

        self.model, self._options = model, dict(options or {})
        self.name, self._program = find_ipopt()
        read = ca.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder, _silent():
            path = Path(folder, "model.nl")
            with path.open("w", newline="") as stream:
                written = NLWriter().write(
                    model,
                    stream,
                    linear_presolve=False,
                    scale_model=False,
                    export_defined_variables=False,
                )
            read.import_nl(str(path))
        self._places = {id(row): i for i, row in enumerate(written.constraints)}
        held = {id(variable) for variable in parameters}
        pairs = list(zip(written.variables, read.x, strict=True))
        free, fixed = ([p for p in pairs if (id(p[0]) in held) == side] for side in (False, True))
        self._free, self._fixed = ([variable for variable, _ in part] for part in (free, fixed))
        self._places |= {id(x): len(read.g) + i for i, x in enumerate(self._free)}
        self._multipliers = np.zeros(len(self._places))
        for name in _SUFFIXES if self._program else ():
            model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        x, p = (ca.vertcat(ca.MX(0, 1), *(symbol for _, symbol in part)) for part in (free, fixed))
        problem = {"x": x, "p": p, "f": read.f, "g": ca.vertcat(ca.MX(0, 1), *read.g)}
        settings = ipopt_options(**self._options) | {"expand": True}
        self._nlp = Nlp(ca.nlpsol("pyomo", "ipopt", problem, settings), purpose, self.name)
        self._nlp.given["lbg"][:], self._nlp.given["ubg"][:] = read.g_lb, read.g_ub

    def forget(self) -> None:
        """Drop the multipliers, so that the next solve depends on none before it."""
        self._nlp.forget()

    def multipliers(self, parts: Iterable[Any]) -> Array:
        """Those of the last solve for constraints or variables; positive at an upper bound."""
        return self._multipliers[[self._places[id(part)] for part in parts]]

    def solve(self) -> SolverRecord:
        """Solve, and leave the point in the model; it is feasible only if the record says so."""
        given = self._nlp.given
        bounds = np.array([variable.bounds for variable in self._free], dtype=float)
        given["lbx"][:] = np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0])
        given["ubx"][:] = np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1])
        given["x0"][:], given["p"][:] = _values(self._free), _values(self._fixed)
        if self._program is not None:
            return self._run()
        found = self._nlp.solve()
        self._multipliers = np.append(given["lam_g0"], given["lam_x0"])
        for variable, value in zip(self._free, found.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return found.record

    def _run(self) -> SolverRecord:
        import pyomo.environ as pyo
        from pyomo.common.errors import ApplicationError

        began, given, iterations = time.perf_counter(), self._nlp.given, 0
        # The program gets no multipliers, so it cannot start warm.
        options = {key: value for key, value in self._options.items() if "warm_start" not in key}
        options |= NO_OPTION_FILE
        self._multipliers[:] = 0.0
        for variable, value in zip(self._fixed, given["p"].tolist(), strict=True):
            variable.fix(value)
        try:
            with _silent():
                program = pyo.SolverFactory("ipopt", executable=self._program)
                results = program.solve(self.model, options=options, load_solutions=False)
                status = _STATUSES.get(str(results.solver.termination_condition), "failed")
                if len(results.solution) and str(results.solver.status) != "error":
                    self.model.solutions.load_from(results)
                    for name in _SUFFIXES:
                        for part, value in self.model.component(name).items():
                            self._multipliers[self._places[id(part)]] -= value
            counts = str(getattr(program, "_log", "")).partition("Number of Iterations....:")[2]
            iterations = int((counts.split() or ["0"])[0])
        except (ApplicationError, OSError, ValueError):
            status = "failed"
        finally:
            for variable in self._fixed:
                variable.unfix()
        return self._nlp.checked(_values(self._free), status, iterations, began).record


def _values(variables: Sequence[Any]) -> list[float]:
    return [variable.value or 0.0 for variable in variables]
