"""Has do-mpc build the problem of ``equations`` and set up IPOPT."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.diagnosis.mhe.equations import POINTS, Stage, WindowModel
from ftcopt.solvers.optimise.nlp import WARM, Nlp, ipopt_options
from ftcopt.solvers.record import SolverRecord


@dataclass(frozen=True)
class Fit:
    """``states`` has a row for the start of the window and for each of its samples.

    ``pressure`` is how fast the cost would fall if each state's bounds were moved up.
    """

    states: Array
    inner: Array
    cost: float
    pressure: Array
    record: SolverRecord

    @property
    def found(self) -> bool:
        """Whether the states are a solution."""
        return self.record.status in ("optimal", "inaccurate")


class DoMhe:
    """Calls do-mpc's solver directly: ``make_step`` would hide a failure and store every step."""

    def __init__(self, model: WindowModel, horizon: int, purpose: str, iterations: int) -> None:
        self._lower = np.triu_indices(model.size)[::-1]
        # do-mpc warns of its optional features, and CasADi of how do-mpc uses NumPy.
        with warnings.catch_warnings(action="ignore"):
            mhe = _estimator(model, horizon, iterations)
        self._nlp = Nlp(mhe.S, purpose, "IPOPT (do-mpc)")
        self._nlp.given["lbg"][:] = self._nlp.given["ubg"][:] = 0.0
        x, p = mhe.opt_x.f, mhe.opt_p.f
        self._states = np.reshape(x["_x"], (horizon + 1, -1))
        self._inner, self._w, self._v = (
            np.reshape(x[k], (horizon, -1)) for k in ("_z", "_w", "_v")
        )
        self._arrival, self._weight = p["_x_prev"], p["_p_set"]
        self._stages, self._readings = (
            np.reshape(p[k], (horizon, -1)) for k in ("_tvp", "_y_meas")
        )

    def pose(self, arrival: Array, whitening: Array, stages: Sequence[Stage]) -> None:
        """Set the window. The ``stages`` are as many as the horizon."""
        given = self._nlp.given
        given["p"][self._arrival], given["p"][self._weight] = arrival, whitening[self._lower]
        given["p"][self._stages] = [
            np.concatenate([[s.length], s.data, s.defect, s.whitening[self._lower], s.weights])
            for s in stages
        ]
        given["p"][self._readings] = [stage.readings for stage in stages]
        noise = np.array([[np.inf if stage.length else 0.0] for stage in stages])
        given["lbx"][self._w], given["ubx"][self._w] = -noise, noise

    def solve(self, states: Array, inner: Array, bounds: Array) -> Fit:
        """The best fit within ``bounds``, from this guess."""
        given = self._nlp.given
        self._nlp.forget()
        given["lbx"][self._states], given["ubx"][self._states] = bounds
        given["x0"][self._states], given["x0"][self._inner] = np.clip(states, *bounds), inner
        given["x0"][self._w] = given["x0"][self._v] = 0.0
        found = self._nlp.solve()
        pressure = given["lam_x0"][self._states].sum(axis=0)
        return Fit(found.x[self._states], found.x[self._inner], found.cost, pressure, found.record)


def _estimator(window: WindowModel, horizon: int, iterations: int) -> Any:
    import do_mpc

    size, lower = window.size, ca.Sparsity.lower(window.size)
    counts = [1, window.readings.numel_in(1), size, lower.nnz(), window.readings.numel_out(0)]
    ends = np.cumsum([0, *counts]).tolist()
    model = do_mpc.model.Model("discrete")
    s = model.set_variable("_x", "s", (size, 1))
    inner = model.set_variable("_z", "inner", (POINTS * size, 1))
    stage = model.set_variable("_tvp", "stage", (ends[-1], 1))
    model.set_variable("_p", "arrival_weight", (lower.nnz(), 1))
    length, data, defect, _, weights = ca.vertsplit(stage, ends)
    model.set_alg("collocation", window.collocation(s, inner, data, length))
    model.set_rhs("s", inner[-size:] + defect, process_noise=True)
    # A reading that is missing has no weight, whatever the model says of it.
    model.set_meas("y", ca.if_else(weights > 0, weights * window.readings(s, data), 0))
    model.setup()

    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step = horizon, 1.0
    mhe.settings.meas_from_data = True
    mhe.settings.nlpsol_opts = ipopt_options(max_iter=iterations, tol=1e-7, **WARM)
    process = ca.SX(lower, ca.vertsplit(model.tvp["stage"], ends)[3]) @ model.w.cat
    arrival = ca.SX(lower, model.p["arrival_weight"]) @ (mhe._x.cat - mhe._x_prev.cat)
    mhe.set_objective(ca.sumsqr(process) + ca.sumsqr(model.v.cat), ca.sumsqr(arrival))
    past, fixed = mhe.get_tvp_template(), mhe.get_p_template()
    mhe.set_tvp_fun(lambda _: past)
    mhe.set_p_fun(lambda _: fixed)
    mhe.setup()
    return mhe
