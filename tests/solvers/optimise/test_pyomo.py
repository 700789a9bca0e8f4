import os
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from ftcopt import Study
from ftcopt.errors import InputError
from ftcopt.plant.expression import parse
from ftcopt.solvers.optimise.ipopt_program import BUNDLED, find_ipopt
from ftcopt.solvers.optimise.pyomo_graph import to_pyomo
from ftcopt.solvers.optimise.pyomo_solver import PyomoSolver

# Stands in for an ipopt program: it answers every problem with the same point, in AMPL's format.
PROGRAM = """#!{python}
import pathlib, sys
if "-v" in sys.argv or "--version" in sys.argv:
    sys.exit(print("Ipopt 3.13.2, ASL(20190605)"))
if pathlib.Path("ipopt.opt").exists() and not any("option_file_name=" in a for a in sys.argv):
    sys.exit("it has read ipopt.opt")
problem = pathlib.Path(sys.argv[1])
lines = ["Ipopt", "", "Options", 3, 1, 1, 0, 1, 0, 2, 2, {x}, {y}, "objno 0 0"]
problem.with_suffix(".sol").write_text("".join(f"{{line}}\\n" for line in lines))
print("Number of Iterations....: 7")
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    for name, folder in (("HOME", "home"), ("PATH", "path"), ("IDAES_DATA", "data")):
        monkeypatch.setenv(name, str(tmp_path / folder))

    def write(folder, x=0, y=0):
        program = tmp_path / folder / "ipopt"
        program.parent.mkdir(parents=True)
        program.write_text(PROGRAM.format(python=sys.executable, x=x, y=y))
        program.chmod(0o755)
        return str(program)

    return write


def nearest_point():
    """The point of x + y >= p that is nearest to the origin: x = y = p / 2."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.p = (pyo.Var(initialize=value) for value in (0, 0, 2))
    model.cost = pyo.Objective(expr=model.x**2 + model.y**2)
    model.line = pyo.Constraint(expr=model.x + model.y >= model.p)
    return model, PyomoSolver(model, "test", [model.p])


def test_the_order_of_the_look_up(install):
    assert find_ipopt() == (BUNDLED, None)
    for folder, name in (("path", "PATH"), ("home/.idaes/bin", "IDAES"), ("data/bin", "IDAES")):
        program = install(folder)
        assert find_ipopt() == (f"IPOPT ({name})", program)


def test_without_a_program_parameters_and_bounds_still_change(install, capfd):
    model, solver = nearest_point()
    for p in (2, 6):
        model.p.value = p
        record = solver.solve()
        assert (record.status, record.solver) == ("optimal", BUNDLED)
        assert model.x.value == pytest.approx(p / 2)
    model.x.setub(1), model.y.setub(1)
    assert solver.solve().status == "infeasible"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("answer", "status"), [(1, "optimal"), (0.25, "failed")])
def test_a_program_is_used_and_its_answer_rechecked(install, answer, status, capfd):
    install("data/bin", answer, answer)
    model, solver = nearest_point()
    record = solver.solve()
    assert (record.solver, record.status, record.iterations) == ("IPOPT (IDAES)", status, 7)
    assert model.x.value == answer and record.residual == pytest.approx(2 - 2 * answer)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("program", [False, True])
def test_a_stray_option_file_is_not_read(install, program, tmp_path, monkeypatch):
    if program:
        install("path", 1, 1)
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 0\nlinear_solver ma57\n")
    assert nearest_point()[1].solve().status == "optimal"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("#!/bin/sh\necho no libgfortran >&2; exit 127", "127 and no solution. no libgfortran"),
        ("#!/bin/sh\necho Ipopt 3.14", "0 and no solution. Ipopt 3.14"),
        ("not a program", "cannot start"),
    ],
)
def test_a_broken_program_is_named_and_passed_over(install, lag, script, cause, caplog):
    Path(install("data/bin")).write_text(script)
    mpc = {"kind": "nmpc", "backend": "pyomo", "horizon": 3}
    result = Study(lag | {"controllers": {"c": mpc}}).simulate({"duration": 0.5}, detailed=False)
    [warning] = result.summary["warnings"]
    assert cause in warning and cause in caplog.text
    assert not [event for event in result.summary["events"] if event["kind"] == "solver-failure"]


@pytest.mark.parametrize(
    "text",
    [
        "exp(a) * log(2 + b) - sqrt(2 + a) / tanh(3 + b) + sin(a) * cos(b) + tan(a / 3)",
        "a^2 + 2 * a + 1 / (3 + b) + (2 + a)^1.5 + 2^b - abs(a) * sign(b)",
        "asin(a) + 2 * acos(b) + atan(a) * sinh(b) + cosh(a) + log10(2 + b)",
        "atan2(a, b - 0.1) + interp(a, [-0.5, 0, 0.5], [3, 1, 4])",
        "clip(a, b, 0.5) + min(a, b) - max(a, 0)",
        "where(a < b, a, 2 * b) + (a <= b) + 3 * (a == b) + 5 * (a != b) + where(a, 1, 2)",
    ],
)
def test_translation_keeps_every_value(text):
    x = ca.SX.sym("x", 2)
    function = ca.Function("f", [x], [parse(text).evaluate({"a": x[0], "b": x[1]})])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2))
    [[value]] = to_pyomo(function, list(model.x.values()))
    for point in [(0, 0), (0.3, 0.3), *np.random.default_rng(0).uniform(-1, 1, (10, 2))]:
        model.x.set_values(dict(enumerate(map(float, point))))
        assert pyo.value(value) == pytest.approx(float(function(point)))


def test_an_operation_that_pyomo_lacks_is_named():
    x, model = ca.SX.sym("x"), pyo.ConcreteModel()
    model.x = pyo.Var()
    with pytest.raises(InputError, match="no erf"):
        to_pyomo(ca.Function("f", [x], [ca.erf(x)]), [model.x])


def test_ipopt_reads_the_inverse_waves():
    x, model = ca.SX.sym("x", 3), pyo.ConcreteModel()
    angles = ca.vertcat(ca.asin(x[0]), ca.acos(x[1]), ca.atan2(1, x[2]))
    model.x = pyo.Var(range(3), initialize=0.1, bounds=(-0.99, 0.99))
    miss = ca.Function("f", [x], [ca.sumsqr(angles - [0.5, 2, 2])])
    model.cost = pyo.Objective(expr=to_pyomo(miss, list(model.x.values()))[0][0])
    PyomoSolver(model, "test").solve()
    expected = [np.sin(0.5), np.cos(2), 1 / np.tan(2)]
    assert [v.value for v in model.x.values()] == pytest.approx(expected, abs=1e-6)


def test_a_real_program_plans_as_the_bundled_ipopt_does(tank, tmp_path, monkeypatch):
    # On the path of the whole suite, the program would take over every other solve too.
    if folder := os.environ.get("IPOPT_FOLDER"):
        monkeypatch.setenv("PATH", folder, prepend=os.pathsep)
    name, program = find_ipopt()
    if program is None:
        assert not folder, f"{folder} has no working ipopt program"
        pytest.skip("there is no ipopt program")
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 0\n")
    model, solver = nearest_point()
    model.x.setub(0.5)
    assert solver.solve().status == "optimal"
    # At (0.5, 1.5) the gradient (1, 3) is held by p - x - y <= 0 and by the bound on x.
    assert solver.multipliers([model.line, model.x]) == pytest.approx([3, 2], abs=1e-5)

    def run():
        mpc = {"kind": "nmpc", "backend": "pyomo", "horizon": 4, "hard": ["h"]}
        spike = [{"at": 2, "until": 2.5, "sensor": "level", "bias": 80}]
        study = Study(tank | {"controllers": {"c": mpc | {"offset_free": False}}})
        return study.simulate({"duration": 3, "start": {"h": 24}, "faults": spike})

    outside = run()
    monkeypatch.setattr("ftcopt.solvers.optimise.pyomo_solver.find_ipopt", lambda: (BUNDLED, None))
    inside = run()
    assert {record["solver"] for record in outside.details["records"]} == {name}
    assert outside["c.solve.status"].tolist() == inside["c.solve.status"].tolist() == [0, 0, 2, 0]
    assert outside["pump"] == pytest.approx(inside["pump"], abs=1e-3)
    assert outside["c.solve.iterations"].min() > 0 and outside["pump"][0] > 75
