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
        n, m, N, branches = p.n, p.m, p.N, p.tree.size
        relief = ca.diagcat(p.slack_columns(p.owners), p.slack_columns(p.terminal_rows.owners))
        model = do_mpc.model.Model("continuous")
        model.set_variable("_x", "z", (n, 1))
        # Slacks are further inputs, since do-mpc's own soft constraints skip the last state.
        model.set_variable("_u", "u", (m + relief.size2(), 1))
        model.set_variable("_tvp", "wanted", (n + m, 1))
        # The first parameter is the branch's weight in the cost; do-mpc weighs all alike.
        model.set_variable("_p", "theta", (p.theta.numel() + 1, 1))
        model.set_rhs("z", p.dynamics(model.x["z"], model.u["u"][:m], model.p["theta"][1:, :]))
        model.setup()
        z, u, wanted = model.x["z"], model.u["u"], model.tvp["wanted"]
        weight = model.p["theta"][0] if branches > 1 else 1

        mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = N, p.tuning.step
        mpc.settings.collocation_ni, mpc.settings.n_robust = p.tuning.elements, int(branches > 1)
        mpc.settings.nlpsol_opts = ipopt_options(max_iter=iterations, **WARM)
        mpc.set_objective(
            mterm=weight * square(p.P, z - wanted[:n]),
            lterm=weight * p.stage_cost(z, u[:m], wanted) + branches * ca.sumsqr(u[m:, :]),
        )
        mpc.set_rterm(weight * square(p.S, (u - mpc.u_prev["u"])[:m]))
        future, present = mpc.get_tvp_template(), mpc.get_p_template(branches)
        mpc.set_tvp_fun(lambda _: future)
        mpc.set_p_fun(lambda _: present)
        mpc.prepare_nlp()

        x, at = mpc.opt_x.cat, mpc.opt_x.f
        states = np.array(at["_x"]).reshape(N + 1, branches, -1, n).swapaxes(0, 1)
        inputs = np.array(at["_u"]).reshape(N, branches, -1).swapaxes(0, 1)
        # It has a start and a first move for each branch, but uses those of the first for all.
        unused = np.concatenate([states[0, 0, :-1], states[1:, 0], inputs[1:, 0]], axis=None)
        states[:, 0], inputs[:, 0] = states[0, 0], inputs[0, 0]
        # It keeps copies of the state where elements and steps meet.
        points = [j for j in range(states.shape[2] - 1) if j % 3 < 2]
        plans = np.dstack([states[:, 1:, points].reshape(branches, N, -1), inputs[..., :m]])
        copies = [j for j in range(states.shape[2]) if j not in points]
        self._plan, self._copies = plans.ravel(), states[:, 1:, copies].ravel()
        self._originals = states[:, 1:, [min(j - 1, points[-1]) for j in copies]].ravel()
        self._start, self._inputs = states[0, 0, -1], inputs[..., :m]

        count, owners = len(p.owners), []
        for b, k in np.ndindex(branches, N):
            theta, eased = (
                mpc.opt_p["_p", b, "theta"][1:, :],
                relief @ x[inputs[b, k, m:].tolist(), :],
            )
            rows = p.step_rows(x[states[b, k, -1].tolist()], x[plans[b, k].tolist()], theta)
            rows = rows * p.imposed[:, k] - (1 - p.imposed[:, k]) - eased[:count, :]
            owners += p.owners
            if k == N - 1:
                ends = p.terminal_rows.values(x[states[b, N, -1].tolist()], 0, theta)
                rows = ca.vertcat(rows, ends - eased[count:, :])
                owners += p.terminal_rows.owners
            mpc.nlp_cons.append(rows)
            mpc.nlp_cons_lb.append(np.full(rows.shape, -np.inf))
            mpc.nlp_cons_ub.append(np.zeros(rows.shape))
        mpc.create_nlp()
        self._owners = np.array([p.names.index(item.name) for item in owners], dtype=int)

        self._nlp = Nlp(mpc.S, purpose, "IPOPT (do-mpc)")
        given = self._nlp.given
        given["lbg"][:], given["ubg"][:] = mpc.nlp_cons_lb.nonzeros(), mpc.nlp_cons_ub.nonzeros()
        given["lbx"][unused] = given["ubx"][unused] = 0.0
        at = mpc.opt_p.f
        parameters = np.array(at["_p"]).reshape(branches, -1)
        given["p"][parameters[:, 0]], self._theta = branches * p.tree.shares, parameters[:, 1:]
        self._places = {"start": at["_x0"], "before": at["_u_prev"][:m], "wanted": at["_tvp"]}

    def solve(self, plan: Array, data: Array, warm: bool) -> tuple[Array, SolverRecord]:
        """The plan that IPOPT ends at from the guess ``plan``."""
        given, at = self._nlp.given, self.problem.data.at
        if not warm:
            self._nlp.forget()
        for key, places in self._places.items():
            given["p"][places] = data[at[key]]
        given["p"][self._theta] = data.reshape(len(self._theta), -1)[:, at["theta"]]
        given["lbx"][self._inputs], given["ubx"][self._inputs] = data[at["low"]], data[at["high"]]
        guess = given["x0"]
        guess[self._plan], guess[self._start] = plan, data[at["start"]]
        guess[self._copies] = guess[self._originals]
        found = self._nlp.solve()
        return found.x[self._plan], found.record

    @property
    def prices(self) -> Array:
        """The multipliers of the last solve, summed for each constraint."""
        rows, bounds = self._nlp.given["lam_g0"], self._nlp.given["lam_x0"]
        moves = np.vstack([bounds[self._inputs[0, :1]], *bounds[self._inputs[:, 1:]]])
        return self.problem.summed(self._owners, rows[len(rows) - len(self._owners) :], moves)
