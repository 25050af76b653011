"""Every function that a case file can call. None of them touches anything but its arguments."""

import math
import sys
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import Budget
from polyopf.opf.files.matlab.unknown import Unknown
from polyopf.opf.files.matlab.values import (
    Value,
    array,
    broadcast,
    is_cell,
    logical,
    numbers,
    real,
    scalar,
)
from polyopf.opf.network.columns import Branch, Bus, BusType, Cost, CostModel, DcLine, Gen
from polyopf.opf.network.validation import as_table


def _columns(table: type[IntEnum], *spans: tuple[str, str]) -> dict[str, float]:
    """Each column's number from 1, by name: those from first to last of each span, or all."""
    members = [table(k) for a, b in spans for k in range(table[a], table[b] + 1)] or list(table)
    return {member.name: member + 1.0 for member in members}


def _codes(kinds: type[IntEnum]) -> dict[str, float]:
    return {kind.name: float(kind) for kind in kinds}


# In the order in which MATPOWER returns them, which keeps version 1's columns first.
INDEX_FUNCTIONS = {
    "idx_bus": _codes(BusType) | _columns(Bus),
    "idx_gen": _columns(Gen, ("GEN_BUS", "PMIN"), ("MU_PMAX", "MU_QMIN"), ("PC1", "APF")),
    "idx_brch": _columns(
        Branch,
        ("F_BUS", "BR_STATUS"),
        ("PF", "MU_ST"),
        ("ANGMIN", "ANGMAX"),
        ("MU_ANGMIN", "MU_ANGMAX"),
    ),
    "idx_cost": _codes(CostModel) | _columns(Cost),
}

# Statements that show, save or solve something, and set no variable.
NO_EFFECT = ["disp", "display", "fprintf", "printf", "puts", "warning", "format", "more", "clc"]
NO_EFFECT += ["close", "figure", "plot", "tic", "toc", "save", "savecase", "runpf", "runopf"]
NO_EFFECT += ["rundcpf", "rundcopf", "printpf", "case_info", "assert", "rng", "fclose"]
NO_EFFECT += ["hold", "title", "xlabel", "ylabel", "legend"]
# These read only the size of their argument.
OF_SIZE = ("size", "numel", "length", "isempty")


def is_evaluated(name: str) -> bool:
    """Whether polyopf has a meaning of its own for a function of this name."""
    others = ("loadcase", "define_constants", "exist")
    return name in (*_FUNCTIONS, *INDEX_FUNCTIONS, *NO_EFFECT, *others)


def is_set(values: dict[str, Any], name: str) -> Value:
    """Whether there is a variable or field of this name. A failed statement may not have set it."""
    if isinstance(values.get(name), Unknown):
        raise values[name].error
    return _value(name in values)


def call(name: str, arguments: list[Value], budget: Budget, outputs: int = 1) -> list[Value]:
    """The first ``outputs`` values of a function."""
    results: list[Any]
    if name in INDEX_FUNCTIONS and not arguments:
        results = list(INDEX_FUNCTIONS[name].values())
    elif name == "size" and len(arguments) == 1 and outputs == 2:
        results = list(array(arguments[0]).shape)
    elif name in _FUNCTIONS:
        counts, function = _FUNCTIONS[name]
        if len(arguments) not in counts:
            raise InputError(f"{name} with {len(arguments)} arguments is not supported")
        for argument in arguments:
            budget.allocate(argument.size if isinstance(argument, np.ndarray) else 1)
        results = [function(budget, *arguments)]
    else:
        raise unknown(name)
    if outputs > len(results):
        raise InputError(f"{name} gives {len(results)} values here, not {outputs}")
    return [_value(result) for result in results[:outputs]]


def unknown(name: str) -> InputError:
    """The error for a name that is neither a variable nor one of these functions."""
    return InputError(
        f"{name[:63]!r} is not a variable, nor a function that polyopf evaluates; "
        "if the file needs MATLAB, load it there and write it out with savecase"
    )


def _value(result: Any) -> Value:
    """A function's result as MATLAB has it: a number becomes a 1x1 matrix of floats."""
    if isinstance(result, str | dict):
        return result
    matrix = np.array(result, ndmin=2, copy=None)
    return matrix.astype(float) if matrix.dtype.kind in "iu" else matrix


def _count(value: Value) -> int:
    count = scalar(value)
    if not count.is_integer():
        raise InputError(f"{count:g} is not a whole number")
    return int(min(max(count, 0), sys.maxsize))


def _shape(sizes: tuple[Value, ...]) -> tuple[int, int]:
    """The shape that the arguments of ``zeros`` and its like ask for."""
    if len(sizes) == 1 and numbers(sizes[0]).shape == (1, 2):
        sizes = tuple(np.hsplit(numbers(sizes[0]), 2))
    return (_count(sizes[0]), _count(sizes[-1])) if sizes else (1, 1)


def _filled(fill: Any, budget: Budget, *sizes: Value) -> np.ndarray:
    shape = _shape(sizes)
    budget.allocate(*shape)
    return np.full(shape, fill)


def _cell(budget: Budget, *sizes: Value) -> np.ndarray:
    cells = _filled(None, budget, *sizes)
    cells.fill(np.zeros((0, 0)))
    return cells


def _repmat(budget: Budget, value: Value, *sizes: Value) -> np.ndarray:
    block = array(value)
    (down, across) = _shape(sizes)
    budget.allocate(max(block.shape[0], 1) * down, max(block.shape[1], 1) * across)
    return np.tile(block, (down, across))


def _dimension(value: Value) -> int:
    if scalar(value) not in (1, 2):
        raise InputError("a dimension must be 1 or 2")
    return int(scalar(value)) - 1


def _reduce(function: Callable, _: Budget, value: Value, dimension: Value | None = None) -> Any:
    """Apply ``sum`` or its like along a dimension: by default a row's length, or else down."""
    matrix = numbers(value)
    if dimension is not None:
        return function(matrix, axis=_dimension(dimension), keepdims=True)
    if len(matrix) == 1 or matrix.shape == (0, 0):
        return function(matrix)
    return function(matrix, axis=0, keepdims=True)


def _extreme(function: np.ufunc, budget: Budget, a: Value, b: Value | None = None) -> Any:
    """``min`` or ``max``: of one matrix, or of two cell by cell."""
    if b is not None:
        return _pairwise(function, budget, a, b)
    return _reduce(function.reduce, budget, a) if numbers(a).size else np.zeros((0, 0))


def _pairwise(function: Callable, budget: Budget, a: Value, b: Value) -> np.ndarray:
    broadcast(numbers(a), numbers(b), budget)
    return function(numbers(a), numbers(b))


def _elementwise(function: Callable, _: Budget, value: Value) -> np.ndarray:
    return real(function, numbers(value))


def _round(x: np.ndarray) -> np.ndarray:
    """Halves go away from zero, where NumPy takes them to the even neighbour."""
    fraction, whole = np.modf(x)
    return whole + np.sign(x) * (np.abs(fraction) >= 0.5)


def _size(_: Budget, value: Value, dimension: Value | None = None) -> Any:
    shape = array(value).shape
    return shape if dimension is None else shape[_dimension(dimension)]


def _find(_: Budget, value: Value) -> np.ndarray:
    mask = logical(value)
    found = np.flatnonzero(mask.T) + 1
    return found[None, :] if len(mask) == 1 else found[:, None]


def _char(_: Budget, value: Value) -> str:
    code = _count(value)
    if code > sys.maxunicode:
        raise InputError(f"there is no character {code}")
    return chr(code)


def _struct(_: Budget, *pairs: Value) -> dict[str, Value]:
    """MATLAB's ``struct``, of pairs of a name and a value."""
    names = pairs[::2]
    values = pairs[1::2]
    if not all(isinstance(name, str) for name in names):
        raise InputError("struct takes pairs of a name and a value")
    if any(is_cell(value) and array(value).size != 1 for value in values):
        raise InputError("struct arrays are not supported")
    contents = (array(value)[0, 0] if is_cell(value) else value for value in values)
    return dict(zip(map(str, names), contents, strict=True))


def _isfield(_: Budget, struct: Value, name: Value) -> Value:
    if not isinstance(name, str):
        raise InputError("isfield takes one name")
    return is_set(struct if isinstance(struct, dict) else {}, name)


def _scale_load(budget: Budget, factor: Value, case: Value) -> dict[str, Value]:
    """MATPOWER's ``scale_load``, for one factor and fixed loads."""
    if not (isinstance(case, dict) and {"bus", "gen"} <= set(case) and array(factor).size == 1):
        raise InputError("scale_load is supported with one factor and a case")
    for table in (case["bus"], case["gen"]):
        if isinstance(table, Unknown):
            raise table.error
    bus = numbers(case["bus"]).copy()
    gen = as_table("gen", case["gen"])
    budget.allocate(bus.size + gen.size)
    if not ((gen[:, Gen.PMIN] >= 0) | (np.abs(gen[:, Gen.PMAX]) > 0)).all():
        raise InputError("scale_load is not supported for a case with dispatchable loads")
    bus[:, Bus.PD : Bus.QD + 1] *= scalar(factor)
    return case | {"bus": bus}


def _toggle_dcline(_: Budget, case: Value, state: Value) -> dict[str, Value]:
    if not (isinstance(case, dict) and isinstance(state, str) and state.lower() in ("on", "off")):
        raise InputError("toggle_dcline takes a case, and 'on' or 'off'")
    return case | {"uses_dclines": _value(state.lower() == "on")}


def _rmfield(budget: Budget, struct: Value, name: Value) -> dict[str, Value]:
    if not (isinstance(struct, dict) and isinstance(name, str) and name in struct):
        raise InputError("rmfield takes a struct and the name of one of its fields")
    budget.step(len(struct))
    return {key: value for key, value in struct.items() if key != name}


_ELEMENTWISE: dict[str, Callable] = {
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "deg2rad": np.deg2rad,
    "rad2deg": np.rad2deg,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    "round": _round,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "isfinite": np.isfinite,
    "double": np.positive,
    "logical": logical,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False}
_FILLS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}

# The numbers of arguments that each function takes, and the function of the budget and those.
_FUNCTIONS: dict[str, tuple[Any, Callable[..., Any]]] = {
    **{name: ((1,), partial(_elementwise, each)) for name, each in _ELEMENTWISE.items()},
    **{name: ((0, 1, 2), partial(_filled, fill)) for name, fill in _FILLS.items()},
    "pi": ((0,), partial(_filled, math.pi)),
    "eps": ((0,), partial(_filled, sys.float_info.epsilon)),
    "nargin": ((0,), partial(_filled, 0.0)),  # loadcase passes no arguments
    "idx_dcline": ((0,), lambda _: {k: _value(v) for k, v in _columns(DcLine).items()}),
    "cell": ((1, 2), _cell),
    "repmat": ((2, 3), _repmat),
    "sum": ((1, 2), partial(_reduce, np.sum)),
    "any": ((1, 2), lambda budget, x, *axis: _reduce(np.any, budget, logical(x), *axis)),
    "all": ((1, 2), lambda budget, x, *axis: _reduce(np.all, budget, logical(x), *axis)),
    "min": ((1, 2), partial(_extreme, np.fmin)),
    "max": ((1, 2), partial(_extreme, np.fmax)),
    "mod": ((2,), partial(_pairwise, lambda x, y: np.where(y == 0, x, np.mod(x, y)))),
    "ismember": ((2,), lambda _, x, among: np.isin(numbers(x), numbers(among))),
    "size": ((1, 2), _size),
    "numel": ((1,), lambda _, x: array(x).size),
    "length": ((1,), lambda _, x: max(array(x).shape) if array(x).size else 0),
    "isempty": ((1,), lambda _, x: array(x).size == 0),
    "find": ((1,), _find),
    "char": ((1,), _char),
    "struct": (range(0, 200, 2), _struct),
    "isfield": ((2,), _isfield),
    "rmfield": ((2,), _rmfield),
    "toggle_dcline": ((2,), _toggle_dcline),
    "scale_load": ((2,), _scale_load),
}
