"""Models from CasADi, do-mpc and python-control as a plant's tables, and linear models back out.

The tables go under ``plant`` in a study, whose own tables then add limits, guesses and units.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.errors import DesignError, InputError, unknown
from ftcopt.plant.exchange.text import as_text
from ftcopt.plant.exchange.transfer import transfer_tables
from ftcopt.plant.expression import FUNCTIONS, RESERVED
from ftcopt.plant.model import Plant

Tables = dict[str, Any]


def _name(label: str) -> str:
    """A name that expressions can use: ``x[0]`` becomes ``x_0``, and ``t`` becomes ``t_``."""
    name = re.sub(r"\W+", "_", label).strip("_")
    return f"{name}_" if name in RESERVED else name if name.isidentifier() else f"_{name}"


def _distinct(labels: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    names = {table: [_name(label) for label in group] for table, group in labels.items()}
    counts = Counter(name for group in names.values() for name in group)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"two symbols are named {twice[0]!r}; give each its own name")
    return names


def _tables(
    model: ca.Function,
    names: Mapping[str, Sequence[str]],
    values: Mapping[str, float],
    outputs: Sequence[str] | None,
) -> Tables:
    """``model`` takes a column for each table in ``names`` and gives (rates, zeros, outputs)."""
    names = _distinct(names)
    every = [name for labels in names.values() for name in labels]
    symbols = [ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, labels)) for labels in names.values()]
    try:
        results = ca.densify(ca.vertcat(*model.expand()(*symbols))).elements()
    except RuntimeError:
        raise InputError("the model calls a function that is not plain arithmetic") from None
    prefix = "term"
    while any(name.startswith(prefix) for name in (*every, *(outputs or ()))):
        prefix += "_"
    # A term that is used twice becomes a definition, or the text could grow exponentially.
    results, terms, meanings = ca.shared(results, prefix, "")
    try:
        texts = [as_text(value) for value in (*results, *meanings)]
    except DesignError:
        raise InputError(
            "the model uses a function that study files lack; they have + - * / ^, comparisons, "
            + ", ".join(sorted(FUNCTIONS))
        ) from None
    written = iter(texts)
    tables: Tables = {table: {name: {} for name in labels} for table, labels in names.items()}
    tables["parameters"] = {_name(label): float(value) for label, value in values.items()}
    tables["equations"] = {name: next(written) for name in names["states"]}
    tables["algebraic"] = {name: {"zero": next(written)} for name in names.get("algebraic", ())}
    tables["outputs"] = {_name(label): next(written) for label in outputs or ()}
    tables["definitions"] = dict(zip(map(str, terms), written, strict=True))
    return {table: content for table, content in tables.items() if content}


def from_casadi(
    states: Any,
    rates: Any,
    inputs: Any = (),
    *,
    parameters: Sequence[tuple[Any, Any]] = (),
    faults: Any = (),
    disturbances: Any = (),
    outputs: Mapping[str, Any] | None = None,
    algebraic: Any = (),
    zero: Any = (),
) -> Tables:
    """The tables of states' = rates, from SX or MX expressions. Symbols keep their names.

    ``parameters`` are pairs of a symbol and its value; ``outputs`` maps names to expressions.
    ``zero`` has an expression for each of the ``algebraic`` symbols; together they fix those.
    """
    groups = {"states": states, "inputs": inputs, "faults": faults, "disturbances": disturbances}
    groups["algebraic"] = algebraic
    groups["parameters"] = [symbol for symbol, _ in parameters]
    kind = type(_stacked(states, ca.SX))
    columns = {table: _stacked(given, kind) for table, given in groups.items()}
    names = {table: _labels(vector, table) for table, vector in columns.items()}
    results = [_stacked(part, kind) for part in (rates, zero, list((outputs or {}).values()))]
    numbers = [number for _, value in parameters for number in np.ravel(value, order="F")]
    for key, found, wanted in (
        ("rates", results[0].numel(), len(names["states"])),
        ("zero", results[1].numel(), len(names["algebraic"])),
        ("outputs", results[2].numel(), len(outputs or ())),
        ("parameters", len(numbers), len(names["parameters"])),
    ):
        if found != wanted:
            raise InputError(f"must have {wanted} entries, not {found}", key)
    model = ca.Function("model", list(columns.values()), results, {"allow_free": True})
    if model.has_free():
        raise InputError(f"{model.get_free()[0]!r} is used, but is no state, input or parameter")
    values = dict(zip(names["parameters"], numbers, strict=True))
    return _tables(model, names, values, None if outputs is None else list(outputs))


def _stacked(given: Any, kind: type) -> Any:
    parts = [ca.vec(part) for part in (given if isinstance(given, list | tuple) else [given])]
    stacked = ca.vertcat(*parts)
    return kind(stacked) if isinstance(stacked, ca.DM) else stacked


def _labels(vector: Any, key: str) -> list[str]:
    if not vector.is_valid_input():
        raise InputError("must be CasADi symbols, not expressions or numbers", key)
    symbols = vector.elements() if isinstance(vector, ca.SX) else vector.primitives()
    return [
        symbol.name() + (f"_{i}" if symbol.numel() > 1 else "")
        for symbol in symbols
        for i in range(symbol.numel())
    ]


def from_do_mpc(
    model: Any, parameters: Mapping[str, Any] | None = None, faults: Sequence[str] = ()
) -> Tables:
    """The tables of a continuous do-mpc model that has been set up.

    Each of its parameters, time-varying or not, takes a value from ``parameters`` or is listed in
    ``faults``. A time-varying one that is in neither becomes a disturbance, zero when nominal.
    """
    if not model.flags["setup"]:
        raise InputError("call the model's setup() first")
    if model.model_type != "continuous":
        raise InputError("must be a continuous model")

    def labels(struct: Any) -> list[str]:
        sizes = {key: struct[key].numel() for key in struct.keys()}  # noqa: SIM118
        return [key + f"_{i}" * (size > 1) for key, size in sizes.items() for i in range(size)]

    values: dict[str, float] = {}
    for key, value in (parameters or {}).items():
        flat = np.ravel(value, order="F")
        values |= {key + f"_{i}" * (flat.size > 1): number for i, number in enumerate(flat)}
    fixed, varying = labels(model.p), labels(model.tvp)
    for name in (*values, *faults):
        if name not in fixed + varying:
            raise unknown("parameter", name, fixed + varying)
    if missing := [name for name in fixed if name not in (*values, *faults)]:
        raise InputError(f"needs a value for {', '.join(missing)}", "parameters")
    names = {
        "states": labels(model.x),
        "algebraic": labels(model.z),
        "inputs": labels(model.u),
        "parameters": list(values),
        "faults": list(faults),
        "disturbances": [name for name in varying if name not in (*values, *faults)],
    }
    symbol = {name: ca.MX.sym(name) for group in names.values() for name in group}

    def stacked(group: Sequence[str]) -> ca.MX:
        return ca.vertcat(ca.MX(0, 1), *(symbol[name] for name in group))

    point: tuple[Any, ...] = (
        stacked(names["states"]),
        stacked(names["inputs"]),
        stacked(names["algebraic"]),
        stacked(varying),
        stacked(fixed),
    )
    # do-mpc has no public way to evaluate its equations.
    results = [part(*point, 0) for part in (model._rhs_fun, model._alg_fun, model._meas_fun)]
    function = ca.Function("model", [stacked(group) for group in names.values()], results)
    return _tables(function, names, values, labels(model.y))


def from_control(system: Any, dead_times: Any = None) -> Tables:
    """The tables of a continuous python-control system, in its own variables.

    A transfer function may have ``dead_times``: one number, or a row for each output with an
    entry for each input.
    """
    if not (hasattr(system, "A") or hasattr(system, "den")) or system.isdtime(strict=True):
        raise InputError("must be a continuous state-space system or transfer function")
    if not hasattr(system, "A"):
        signals = _distinct({"inputs": system.input_labels, "outputs": system.output_labels})
        return transfer_tables(system.num, system.den, dead_times, **signals)
    if dead_times is not None:
        raise InputError("belong to a transfer function; control.tf makes one", "dead_times")
    x, u = ca.SX.sym("x", system.nstates), ca.SX.sym("u", system.ninputs)
    pairs = ((system.A, system.B), (system.C, system.D))
    results = [ca.sparsify(ca.DM(M)) @ x + ca.sparsify(ca.DM(N)) @ u for M, N in pairs]
    names = {"states": system.state_labels, "inputs": system.input_labels}
    return _tables(ca.Function("model", [x, u], results), names, {}, system.output_labels)


def to_control(plant: Plant, *, sampled: bool = False) -> Any:
    """The plant linearised at its operating point, as a python-control system in deviations.

    Its inputs are the plant's inputs, faults and disturbances. ``sampled`` discretises it exactly.
    """
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed; run: pip install control") from None
    linear = plant.linearise().checked()
    linear = linear.discretise(plant.sample_time) if sampled else linear
    return control.ss(
        linear.A,
        np.hstack([linear.B, linear.Bf, linear.Bw]),
        linear.C,
        np.hstack([linear.D, linear.Df, linear.Dw]),
        plant.sample_time if sampled else 0,
        states=list(plant.states),
        inputs=[*plant.inputs, *plant.faults, *plant.disturbances],
        outputs=list(plant.outputs),
    )
