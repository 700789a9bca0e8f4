import numpy as np

from ftcopt.solvers.optimise.qp import STATUSES, qp_function


def solve_qp(H, g, A, uba, lbx=-np.inf, ubx=np.inf):
    """The results of `qp_function` by name, as arrays, with the status as a word."""
    A = np.reshape(A, (-1, len(g)))
    lba, uba = (np.full(len(A), side, dtype=float) for side in (-np.inf, uba))
    found = qp_function(len(g), len(A))(H=H, g=g, A=A, lba=lba, uba=uba, lbx=lbx, ubx=ubx)
    status = STATUSES[int(found["status"])]
    return {name: value.full().ravel() for name, value in found.items()} | {"status": status}
