"""MATLAB's values in Python, and its operators on them.

A matrix is a 2-D float or bool array, a cell array a 2-D object array, text a ``str`` and a
struct a ``dict``.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import Budget, check_nesting
from polyopf.opf.files.matlab.unknown import Unknown

Value = np.ndarray | str | dict[str, Any]

# MATLAB's colon reaches an end point that it misses only by rounding, as in 0:0.1:0.3.
RANGE_ROUNDING = 4 * np.finfo(float).eps

_ELEMENTWISE: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ".*": np.multiply,
    "/": np.divide,
    "./": np.divide,
    "^": np.power,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


def is_cell(value: Value) -> bool:
    """Whether a value is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def size(shape: tuple[int, ...]) -> str:
    """A shape as MATLAB prints it, such as 2x3."""
    return "x".join(map(str, shape))


def array(value: Value) -> np.ndarray:
    """The value, which must be a matrix or a cell array."""
    if not isinstance(value, np.ndarray):
        raise InputError(
            f"expected an array, not {'text' if isinstance(value, str) else 'a struct'}"
        )
    return value


def numbers(value: Value) -> np.ndarray:
    """The value, which must be a matrix, as floats."""
    if is_cell(value):
        raise InputError("expected numbers, not a cell array")
    return array(value).astype(float, copy=False)


def scalar(value: Value) -> float:
    """The number in a 1x1 matrix."""
    matrix = numbers(value)
    if matrix.size != 1:
        raise InputError(f"expected one number, not a {size(matrix.shape)} matrix")
    return matrix.item()


def logical(value: Value) -> np.ndarray:
    """Where a matrix is not zero."""
    matrix = numbers(value)
    if np.isnan(matrix).any():
        raise InputError("NaN is neither true nor false")
    return matrix != 0


def boxed(value: Value) -> np.ndarray:
    """The 1x1 cell array that holds ``value``."""
    cell = np.empty((1, 1), dtype=object)
    cell[0, 0] = value
    return cell


def copied(value: Value, budget: Budget, depth: int = 0) -> Value:
    """A deep copy. Each variable owns its value, so that indexed assignment can work in place."""
    check_nesting(depth)
    if isinstance(value, str | Unknown):
        return value
    budget.step()
    if isinstance(value, dict):
        budget.step(len(value))
        return {key: copied(each, budget, depth + 1) for key, each in value.items()}
    budget.allocate(*value.shape)
    copy = value.copy()
    if is_cell(copy):
        # A text costs a small part of a step.
        budget.step(copy.size // 16)
        cells = copy.reshape(-1)
        for k, each in enumerate(cells):
            if not isinstance(each, str):
                cells[k] = copied(each, budget, depth + 1)
    return copy


def real(function: Callable[..., np.ndarray], *operands: np.ndarray) -> np.ndarray:
    """Apply a root, logarithm or the like, refusing where MATLAB would turn complex."""
    try:
        with np.errstate(invalid="raise"):
            return function(*operands)
    except FloatingPointError:
        raise InputError("the result is not a real number") from None


def broadcast(left: np.ndarray, right: np.ndarray, budget: Budget) -> None:
    """Check that an elementwise operation is possible, and charge for it."""
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise InputError(f"the sizes {size(left.shape)} and {size(right.shape)} do not match")
    budget.allocate(*map(max, left.shape, right.shape))


def unary(operator: str, operand: Value, budget: Budget) -> np.ndarray:
    """Apply ``+``, ``-`` or ``~``."""
    budget.allocate(*array(operand).shape)
    if operator == "~":
        return ~logical(operand)
    return -numbers(operand) if operator == "-" else numbers(operand)


def binary(operator: str, left: Value, right: Value, budget: Budget) -> np.ndarray:
    """Apply an operator as MATLAB does. Of those on whole matrices, only ``*`` is supported."""
    convert = logical if operator in ("&", "|") else numbers
    a = convert(left)
    b = convert(right)
    if operator == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise InputError(f"cannot multiply {size(a.shape)} by {size(b.shape)}; is .* meant?")
        budget.allocate(max(a.size, len(a)), b.shape[1])
        return a @ b
    if (operator in ("/", "^") and b.size != 1) or (operator == "^" and a.size != 1):
        raise InputError(f"the matrix operator {operator} is not supported; is .{operator} meant?")
    broadcast(a, b, budget)
    return real(np.power, a, b) if "^" in operator else _ELEMENTWISE[operator](a, b)


def colon(start: float, step: float, stop: float, budget: Budget) -> np.ndarray:
    """The row ``start:step:stop``."""
    if not all(map(math.isfinite, (start, step, stop))):
        raise InputError("a range must be finite")
    slack = RANGE_ROUNDING * max(abs(start), abs(stop))
    intervals = (stop - start) / step + slack / abs(step) if step else -1.0
    if not intervals >= 0:
        return np.zeros((1, 0))
    budget.allocate(intervals)
    values = start + step * np.arange(math.floor(intervals) + 1.0)
    return (np.minimum if step > 0 else np.maximum)(values, stop)[None, :]


def concatenate(parts: list[Value], axis: int, budget: Budget) -> Value:
    """Join side by side (axis 1) or one above another (axis 0). Empty arrays vanish."""
    full = [part for part in parts if not isinstance(part, np.ndarray) or part.size]
    if len(full) <= 1:
        return (full or parts or [np.zeros((0, 0))])[0]
    if all(isinstance(part, str) for part in full):
        if axis == 0:
            return np.array(full, dtype=object)[:, None]
        budget.allocate(sum(map(len, full)))
        return "".join(map(str, full))
    if any(map(is_cell, full)):
        full = [part if is_cell(part) else boxed(part) for part in full]
    blocks = [array(part) for part in full]
    if len({block.shape[1 - axis] for block in blocks}) > 1:
        raise InputError("the parts of this matrix have sizes that do not fit together")
    budget.allocate(sum(block.size for block in blocks))
    return np.concatenate(blocks, axis)
