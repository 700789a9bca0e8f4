"""Evaluates a CasADi graph on other scalars than its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca


def walk(
    function: ca.Function,
    arguments: Sequence[Sequence[Any]],
    apply: Callable[[int, list[Any]], Any],
) -> list[list[Any]]:
    """Evaluate an SX function on any kind of scalar, with ``apply(operation, operands)``.

    Arguments and results are lists with an entry for each element, column by column.
    """
    work: dict[int, Any] = {}
    results: list[list[Any]] = [[0.0] * function.numel_out(i) for i in range(function.n_out())]
    places = [function.sparsity_out(i).find() for i in range(function.n_out())]
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        source, target = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_CONST:
            work[target[0]] = function.instruction_constant(k)
        elif op == ca.OP_INPUT:
            work[target[0]] = arguments[source[0]][source[1]]
        elif op == ca.OP_OUTPUT:
            results[target[0]][places[target[0]][target[1]]] = work[source[0]]
        else:
            work[target[0]] = apply(op, [work[i] for i in source])
    return results
