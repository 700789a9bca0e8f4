import casadi as ca
import pytest

from ftcopt.solvers.graphs.building import function, shared


@pytest.mark.parametrize("names", ["zz", "zw"])
def test_symbols_of_one_name_are_kept_apart_where_a_term_cancels(names):
    a, b, c = map(ca.SX.sym, (*names, "c"))

    def term():
        return ca.sin(ca.cos(ca.exp(c) + 1) * 2) + 3

    values = ca.vertcat(a * c, b * c, a + (term() - term()), b + (term() - term()))
    for found in (
        function("f", [a, b, c], [values]),
        ca.Function("f", [a, b, c], [shared(values)]),
    ):
        assert found(1, 2, 3).full().ravel().tolist() == [3, 6, 1, 2]
        assert found.n_instructions() < 15
