"""The back end that has do-mpc discretise the problem and set up IPOPT."""

from __future__ import annotations

import warnings

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.control.nmpc.equations import NmpcProblem, square
from ftcopt.solvers.optimise.nlp import WARM, Nlp, ipopt_options
from ftcopt.solvers.record import SolverRecord


class DoMpc:
    """Calls do-mpc's solver directly: ``make_step`` would hide a failure and store every step."""

    def __init__(self, problem: NmpcProblem, purpose: str, iterations: int) -> None:
        self.problem = problem
        # do-mpc warns of its optional features, and CasADi of how do-mpc uses NumPy.
        with warnings.catch_warnings(action="ignore"):
            self._build(purpose, iterations)

    def _build(self, purpose: str, iterations: int) -> None:
        import do_mpc

        p = self.problem
        n, m, N = p.n, p.m, p.N
        relief = ca.diagcat(p.slack_columns(p.owners), p.slack_columns(p.terminal_rows.owners))
        model = do_mpc.model.Model("continuous")
        model.set_variable("_x", "z", (n, 1))
        # Slacks are further inputs, since do-mpc's own soft constraints skip the last state.
        model.set_variable("_u", "u", (m + relief.size2(), 1))
        model.set_variable("_tvp", "wanted", (n + m, 1))
        model.set_variable("_p", "theta", (p.theta.numel() + 1, 1))
        model.set_rhs("z", p.dynamics(model.x["z"], model.u["u"][:m], model.p["theta"][1:, :]))
        model.setup()
        z, u, wanted = model.x["z"], model.u["u"], model.tvp["wanted"]

        mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = N, p.tuning.step
        mpc.settings.collocation_ni = p.tuning.elements
        mpc.settings.nlpsol_opts = ipopt_options(max_iter=iterations, **WARM)
        mpc.set_objective(
            mterm=square(p.P, z - wanted[:n]),
            lterm=p.stage_cost(z, u[:m], wanted) + ca.sumsqr(u[m:, :]),
        )
        mpc.set_rterm(square(p.S, (u - mpc.u_prev["u"])[:m]))
        future, present = mpc.get_tvp_template(), mpc.get_p_template(1)
        mpc.set_tvp_fun(lambda _: future)
        mpc.set_p_fun(lambda _: present)
        mpc.prepare_nlp()

        # do-mpc keeps copies of the state where elements and steps meet.
        x, at = mpc.opt_x.cat, mpc.opt_x.f
        states = np.array(at["_x", :, 0]).reshape(N + 1, -1, n)
        inputs = np.array(at["_u", :, 0]).reshape(N, -1)
        points = [j for j in range(states.shape[1] - 1) if j % 3 < 2]
        self._plan = np.hstack([states[1:, points].reshape(N, -1), inputs[:, :m]]).ravel()
        copies = [j for j in range(states.shape[1]) if j not in points]
        self._copies = states[1:, copies].ravel()
        self._originals = states[1:, [min(j - 1, points[-1]) for j in copies]].ravel()
        self._start, self._inputs, self._slacks = states[0, -1], inputs[:, :m], inputs[:, m:]

        theta, count = mpc.opt_p["_p", 0, "theta"][1:, :], len(p.owners)
        for k, plan in enumerate(self._plan.reshape(N, -1)):
            eased = relief @ x[self._slacks[k].tolist(), :]
            rows = p.step_rows(x[states[k, -1].tolist()], x[plan.tolist()], theta)
            rows = rows * p.imposed[:, k] - (1 - p.imposed[:, k]) - eased[:count, :]
            if k == N - 1:
                ends = p.terminal_rows.values(x[states[N, -1].tolist()], 0, theta)
                rows = ca.vertcat(rows, ends - eased[count:, :])
            mpc.nlp_cons.append(rows)
            mpc.nlp_cons_lb.append(np.full(rows.shape, -np.inf))
            mpc.nlp_cons_ub.append(np.zeros(rows.shape))
        mpc.create_nlp()

        self._nlp = Nlp(mpc.S, purpose, "IPOPT (do-mpc)")
        given = self._nlp.given
        given["lbg"][:], given["ubg"][:] = mpc.nlp_cons_lb.nonzeros(), mpc.nlp_cons_ub.nonzeros()
        given["lbx"][states[0, :-1]] = given["ubx"][states[0, :-1]] = 0.0
        at = mpc.opt_p.f
        self._places = {
            "start": at["_x0"],
            "before": at["_u_prev"][:m],
            "theta": np.array(at["_p"][1:], dtype=int),
            "wanted": np.array(at["_tvp"]),
        }

    def solve(self, plan: Array, data: Array, warm: bool) -> tuple[Array, SolverRecord]:
        """The plan that IPOPT ends at from the guess ``plan``."""
        given, at = self._nlp.given, self.problem.data.at
        if not warm:
            self._nlp.forget()
        for key, places in self._places.items():
            given["p"][places] = data[at[key]]
        given["lbx"][self._inputs], given["ubx"][self._inputs] = data[at["low"]], data[at["high"]]
        guess = given["x0"]
        guess[self._plan], guess[self._start] = plan, data[at["start"]]
        guess[self._copies] = guess[self._originals]
        found = self._nlp.solve()
        return found.x[self._plan], found.record
