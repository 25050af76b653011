"""Frozen records from the named arrays of a version 1 file, with every type and shape checked.

A field's default says what it holds: the kind of number, the number of axes, and the length of
each axis but the first, unless that is zero. An array without a default is a real vector. A field
that is absent takes its default, so records may gain fields and still read older files.
"""

from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Polynomials
from polyopf.readers.terms import MAX_DEGREE

# The compiler's letters are 32-bit, and products of two indices must not overflow.
_MAX_INDEX = 2**31 - 1
# Zero polynomials take no room in a file, so their number is limited by itself.
_MAX_POLYNOMIALS = 10**8
_MAX_DEPTH = 3  # lemmas have no lemmas of their own
_STORED = {"b": np.dtype("?"), "i": np.dtype("<i8"), "f": np.dtype("<f8"), "c": np.dtype("<c16")}
_KIND_NAMES = {"b": "booleans", "i": "integers", "f": "real numbers", "c": "complex numbers"}


def unpack(kind: type, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    """A record from the arrays under a prefix, which are removed from `arrays`."""
    if kind is Polynomials:
        return _polynomials(arrays, prefix)
    values = {}
    kinds = get_type_hints(kind)
    for field in fields(kind):
        name = f"{prefix}.{field.name}"
        default = _default(field)
        if default is not MISSING and not any(f"{key}.".startswith(f"{name}.") for key in arrays):
            continue
        if is_dataclass(kinds[field.name]):
            values[field.name] = unpack(kinds[field.name], arrays, name)
        elif isinstance(default, tuple):
            values[field.name] = _records(get_args(kinds[field.name])[0], arrays, name)
        elif kinds[field.name] is np.ndarray:
            values[field.name] = take(arrays, name, np.zeros(0) if default is MISSING else default)
        else:
            values[field.name] = take(arrays, name, np.array(kinds[field.name]())).item()
    return kind(**values)


def _records(kind: type, arrays: dict[str, np.ndarray], prefix: str) -> tuple:
    """The records under `prefix.0`, `prefix.1` and so on."""
    if prefix.count(".") > _MAX_DEPTH:
        raise InputError(f"{prefix} is nested too deeply")
    parts: dict[str, dict[str, np.ndarray]] = {}
    for key in [key for key in arrays if key.startswith(f"{prefix}.")]:
        parts.setdefault(key[len(prefix) + 1 :].partition(".")[0], {})[key] = arrays.pop(key)
    numbers = map(str, range(len(parts)))
    records = tuple(unpack(kind, parts.get(number, {}), f"{prefix}.{number}") for number in numbers)
    for unknown in parts.values():
        arrays.update(unknown)
    return records


def take(arrays: dict[str, np.ndarray], name: str, like: np.ndarray) -> np.ndarray:
    """Remove an array, and return it typed as `like`. Real numbers may stand for complex."""
    if name not in arrays:
        raise InputError(f"{name} is missing")
    array = arrays.pop(name)
    kind = like.dtype.kind
    allowed = [_STORED[each] for each in ("fc" if kind == "c" else kind)]
    if array.size and array.dtype not in allowed:
        raise InputError(f"{name} does not hold {_KIND_NAMES[kind]}")
    # The width of `projections` follows the cliques, whatever its default has.
    like = np.zeros((0, 0), like.dtype) if name.endswith(".projections") else like
    lengths = zip(array.shape[1:], like.shape[1:], strict=False)
    if array.ndim != like.ndim or any(wanted not in (0, length) for length, wanted in lengths):
        raise InputError(f"{name} has the wrong shape")
    if not array.size:
        return np.zeros(array.shape, like.dtype)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    if kind == "i" and not (array.min() >= -1 and array.max() <= _MAX_INDEX):
        raise InputError(f"{name} holds an index out of range")
    return array.astype(array.dtype if kind == "c" else like.dtype)


def _default(field: Field) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _polynomials(arrays: dict[str, np.ndarray], prefix: str) -> Polynomials:
    """Their arithmetic relies on sorted terms and letters, so a bound would be unsafe without."""
    count = take(arrays, f"{prefix}.count", np.array(0)).item()
    row = take(arrays, f"{prefix}.row", np.zeros(0, int))
    monomials = take(arrays, f"{prefix}.monomials", np.zeros((0, 0), np.int32))
    coefficients = take(arrays, f"{prefix}.coefficients", np.zeros(0, complex))
    if not (
        0 <= count <= _MAX_POLYNOMIALS
        and len(row) == len(monomials) == len(coefficients)
        and monomials.shape[1] <= 2 * MAX_DEGREE
        and (np.diff(row, prepend=0, append=max(count - 1, 0)) >= 0).all()
        and (row < count).all()
        and (np.diff(monomials, axis=1, prepend=0) >= 0).all()
    ):
        raise InputError(f"{prefix} is not a list of polynomials")
    return Polynomials(count, row, monomials, coefficients if len(row) else np.zeros(0))
