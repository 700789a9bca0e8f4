import re

import pytest

from ftcopt import InputError, Study


@pytest.mark.parametrize(
    ("tables", "hint"),
    [
        ({"parameters": {"\u03bc": 1}, "definitions": {"d": "\u00b5"}}, r"'\xb5', not '\u03bc'"),
        ({"definitions": {"d": "\u2206p"}}, "write the Greek letter"),
        ({"definitions": {"d": "pi * x"}}, "3.14159"),
        ({"definitions": {"d": "arctan(x)"}}, "write atan(x)"),
        ({"definitions": {"d": "atanh(x)"}}, "there are abs, acos"),
        ({"definitions": {"d": "2x"}}, "needs its *"),
        ({"definitions": {"d": "2(x + 1)"}}, "needs its *"),
        ({"definitions": {"d": "k(x + 1)"}}, "needs its *"),
        ({"constraints": {"c": "x < 2"}}, "needs its limit apart"),
    ],
)
def test_habits_from_elsewhere_get_their_remedy(lag, tables, hint):
    with pytest.raises(InputError, match=re.escape(hint)):
        Study(lag | tables)
