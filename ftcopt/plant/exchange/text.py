"""Writes a derived CasADi expression in the language of study files."""

from __future__ import annotations

import casadi as ca

from ftcopt.errors import DesignError, InputError
from ftcopt.plant.expression import MAX_LENGTH, parse

_COMPARE, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_CALLS = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan sign".split()  # noqa: SIM905
# operation: (form, how tightly it binds, how tightly each operand must)
_FORMS: dict[int, tuple[str, int, tuple[int, ...]]] = {
    **{getattr(ca, f"OP_{name.upper()}"): (name + "({})", _ATOM, (0,)) for name in _CALLS},
    ca.OP_FABS: ("abs({})", _ATOM, (0,)),
    ca.OP_ATAN2: ("atan2({}, {})", _ATOM, (0, 0)),
    ca.OP_FMIN: ("min({}, {})", _ATOM, (0, 0)),
    ca.OP_FMAX: ("max({}, {})", _ATOM, (0, 0)),
    ca.OP_IF_ELSE_ZERO: ("where({}, {}, 0)", _ATOM, (0, 0)),
    ca.OP_ADD: ("{} + {}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_SUB: ("{} - {}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_NEG: ("-{}", _SUM, (_ATOM,)),
    ca.OP_MUL: ("{} * {}", _PRODUCT, (_PRODUCT, _POWER)),
    ca.OP_DIV: ("{} / {}", _PRODUCT, (_PRODUCT, _POWER)),
    ca.OP_TWICE: ("2 * {}", _PRODUCT, (_POWER,)),
    ca.OP_INV: ("1 / {}", _PRODUCT, (_POWER,)),
    ca.OP_SQ: ("{}^2", _POWER, (_ATOM,)),
    ca.OP_POW: ("{}^{}", _POWER, (_ATOM, _ATOM)),
    ca.OP_CONSTPOW: ("{}^{}", _POWER, (_ATOM, _ATOM)),
    ca.OP_LT: ("{} < {}", _COMPARE, (_SUM, _SUM)),
    ca.OP_LE: ("{} <= {}", _COMPARE, (_SUM, _SUM)),
    ca.OP_EQ: ("{} == {}", _COMPARE, (_SUM, _SUM)),
    ca.OP_NE: ("{} != {}", _COMPARE, (_SUM, _SUM)),
    ca.OP_NOT: ("{} == 0", _COMPARE, (_SUM,)),
    ca.OP_AND: ("({} != 0) * ({} != 0)", _PRODUCT, (_SUM, _SUM)),
    ca.OP_OR: ("max({} != 0, {} != 0)", _ATOM, (_SUM, _SUM)),
}


def as_text(value: ca.SX) -> str:
    """An expression that parses back to the scalar ``value``; symbols keep their names.

    >>> x = ca.SX.sym("x")
    >>> as_text(ca.exp(x) / (x - 1))
    'exp(x) / (x - 1.0)'
    """
    known: dict[int, tuple[str, int]] = {}

    def written(node: ca.SX) -> tuple[str, int]:
        if node.is_constant():
            return repr(float(node)), _SUM if float(node) < 0 else _ATOM
        if node.is_symbolic():
            return node.name(), _ATOM
        if node.element_hash() not in known:
            form, binds, needs = _FORMS[node.op()]
            parts = [(*written(node.dep(i)), need) for i, need in enumerate(needs)]
            text = form.format(*(part if has >= need else f"({part})" for part, has, need in parts))
            if len(text) > MAX_LENGTH:
                raise InputError("too long")
            known[node.element_hash()] = text, binds
        return known[node.element_hash()]

    try:
        return parse(written(ca.densify(value))[0]).text
    except (InputError, KeyError, RecursionError):
        raise DesignError(
            "its coordinates are too involved to be stored as expressions; use the states instead"
        ) from None
