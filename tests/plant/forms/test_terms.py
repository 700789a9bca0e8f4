"""Expressions as sums of products."""

import casadi as ca
import pytest

from ftcopt.plant.expression import parse
from ftcopt.plant.forms.terms import TermTable, may_jump


@pytest.mark.parametrize(
    "text", ["asin(a)", "acos(a)", "atan(a)", "sinh(a)", "cosh(a)", "atan2(a, b)"]
)
def test_a_function_keeps_its_name_and_only_an_angle_may_jump(text):
    value, table = parse(text).evaluate({name: ca.SX.sym(name) for name in "ab"}), TermTable()
    assert table.text(table.expand(value)) == text
    assert may_jump([value]) == text.startswith("atan2")
