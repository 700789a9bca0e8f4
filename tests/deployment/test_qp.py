"""The QP solver of exported code, against DAQP."""

import ctypes
import subprocess

import casadi as ca
import numpy as np
import pytest

from ftcopt.deployment.c.graphs import Graphs
from ftcopt.solvers.optimise.qp import FAILED, INFEASIBLE, OPTIMAL, qp_function
from tests.deployment.rig import STRICT

SHAPES = [(1, 1, False), (3, 0, False), (6, 14, False), (8, 5, True)]


@pytest.fixture(scope="module")
def solve(tmp_path_factory):
    functions = {f"f{i}": qp_function(n, m, diagonal=d) for i, (n, m, d) in enumerate(SHAPES)}
    graphs, folder = Graphs(functions), tmp_path_factory.mktemp("qp")
    calls = "".join(f"if (which == {i}) f{i}(arg, res, iw, w, room);\n" for i in range(len(SHAPES)))
    (folder / "qp.c").write_text(
        f"#include <math.h>\n{graphs.source}\n"
        "void solve(int which, const double **arg, double **res) {\n"
        f"long iw[{graphs.most('sz_iw')}];\n"
        f"double w[{graphs.most('sz_w')}], room[{graphs.scratch}];\n"
        f"{calls}}}\n"
    )
    subprocess.run(
        [*STRICT, "-shared", "-fPIC", "qp.c", "-o", "qp.so", "-lm"], cwd=folder, check=True
    )
    library = ctypes.CDLL(str(folder / "qp.so"))

    def both(which, *data):
        function = functions[f"f{which}"]
        given = [np.append(ca.DM(part).nonzeros(), 0.0) for part in data]
        found = [np.zeros(function.nnz_out(i) + 1) for i in range(5)]
        pointers = (
            (ctypes.c_void_p * 100)(*(a.ctypes.data for a in own)) for own in (given, found)
        )
        library.solve(which, *pointers)
        return [part[:-1] for part in found], [part.full().ravel() for part in function(*data)]

    return both


@pytest.mark.parametrize("which", range(len(SHAPES)))
def test_random_problems_with_equalities_repeated_rows_and_conflicts(solve, which):
    (n, m, diagonal), random, seen = SHAPES[which], np.random.default_rng(which), set()
    for _ in range(150):
        root, A = random.normal(size=(n, n)), random.normal(size=(m, n))
        H = ca.diag(random.uniform(0.1, 9, n)) if diagonal else root @ root.T + 0.1 * np.eye(n)
        A[1:2] = A[:1][: m > 1]
        centre = A @ random.uniform(-1, 1, n) + (random.random() < 0.3) * 9 * random.normal(size=m)
        low, high = centre + np.array([[-1], [1]]) * random.choice([0, 0.3, 2, np.inf], (2, m))
        found, expected = solve(
            which, H, 5 * random.normal(size=n), A, low, high, -np.ones(n), np.ones(n)
        )
        seen.add(status := found[3][0])
        assert status in (OPTIMAL, INFEASIBLE)
        # DAQP gives up on some consistent equalities. A status is checked without a solver.
        if expected[3][0] == OPTIMAL:
            assert status == OPTIMAL and found[0] == pytest.approx(expected[0], abs=1e-8)
    assert seen == ({OPTIMAL, INFEASIBLE} if m else {OPTIMAL})


@pytest.mark.parametrize(("H", "g"), [(np.nan, 1), (-1, 1), (1, np.nan)])
def test_undefined_data_fail(solve, H, g):
    assert solve(0, H, g, 1, -1, 1, -1, 1)[0][3] == FAILED
