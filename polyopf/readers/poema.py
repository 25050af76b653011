"""Polynomial problems in the JSON format of the POEMA database.

A term is `[c]`, `[c, exponents]` with one exponent per variable, or `[c, exponents, variables]`
with variables counted from 1. A constraint's set is `=0`, `>=0`, `<=0` or `[low, high]`, and
the objective's is `inf` or `sup`.
"""

import json
import math
from collections import Counter
from decimal import Decimal
from difflib import get_close_matches
from fractions import Fraction
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model import letters
from polyopf.model.constraints import Relation
from polyopf.model.exact import Terms
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem, Variables
from polyopf.readers import terms as exact
from polyopf.readers.assembly import check_variables
from polyopf.readers.conditions import Condition, between
from polyopf.readers.declared import Declared
from polyopf.readers.file_text import MAX_NUMBER_LENGTH, decoded, file_bytes

__all__ = ["poema_text", "read_poema"]

_FORMAT_VERSION = "0.0.1"
_KEYS = "type", "variables", "nvar", "constraints", "objective"
_LIMITS = {"=0": [0, 0], "==0": [0, 0], ">=0": [0, math.inf], "<=0": [-math.inf, 0]}
_REAL_TYPES = "int", "uint", "float", "bigint", "bigfloat", "rational", "real", "double"
_NO_LIMIT = Decimal("1e999")  # what some programs write for infinity, which JSON lacks


def read_poema(path: Path) -> Declared:
    """The problem of a POEMA file."""
    return _problem(_load(path))


def poema_text(problem: Problem, name: str, maximize: bool = False) -> str:
    """The problem in real variables, with squares and norms expanded and nothing redundant.

    With `maximize`, the file takes the supremum of the negated objective.
    """
    constraints = problem.constraints[~problem.constraints.redundant]
    for i in np.flatnonzero(constraints.relation == Relation.MATRIX):
        raise InputError(f"{constraints.labels[i]} is a matrix inequality, which is not written")
    # A norm is `p0 >= 0`, which may go without saying, and `p0^2 - p1^2 - ... >= 0`.
    heads = constraints.polynomials[constraints.starts]
    is_norm = constraints.relation == Relation.NORM
    needed = ~is_norm | (heads.degrees > 0) | (heads.total(heads.coefficients.real) < 0)
    objective = problem.objective + (problem.squares * problem.squares).summed()
    stack = [-objective if maximize else objective, heads[needed]]
    stack.append(constraints.expansions(np.flatnonzero(is_norm)))
    sets = ["sup" if maximize else "inf"]
    sets += ["=0" if each == Relation.ZERO else ">=0" for each in constraints.relation[needed]]
    sets += [">=0"] * is_norm.sum()
    names, images = _real_variables(problem.variables)
    polynomials = _term_lists(Polynomials.concatenate(stack).substituted(images))
    cost, *rest = (
        {"set": each, "polynomial": {"coeftype": "Float64", "terms": terms}}
        for each, terms in zip(sets, polynomials, strict=True)
    )
    document = {"type": "polynomial", "version": _FORMAT_VERSION, "name": name}
    content = {"variables": names, "nvar": len(names), "objective": cost, "constraints": rest}
    return json.dumps(document | content, allow_nan=False) + "\n"


def _real_variables(variables: Variables) -> tuple[list[str], Polynomials]:
    """Names of real and imaginary parts, and each variable in terms of them."""
    names = []
    taken = set(variables.names)
    for name, is_complex in zip(variables.names, variables.is_complex, strict=True):
        for part in (f"{name}_re", f"{name}_im") if is_complex else (name,):
            while is_complex and part in taken:
                part += "_"
            taken.add(part)
            names.append(part)
    first = np.cumsum(1 + variables.is_complex) - 1 - variables.is_complex
    real = Polynomials.of_monomials(letters.of_variable(first).astype(np.int32)[:, None])
    imaginary = Polynomials.of_monomials(letters.of_variable(first + 1).astype(np.int32)[:, None])
    return names, real + imaginary * (1j * variables.is_complex)


def _term_lists(stack: Polynomials) -> list[list]:
    """Each polynomial's terms, as the format has them."""
    lists: list[list] = [[] for _ in range(stack.count)]
    columns = stack.row, letters.number(stack.monomials), stack.coefficients.real
    for row, word, value in zip(*(column.tolist() for column in columns), strict=True):
        powers = {variable: len(list(run)) for variable, run in groupby(word) if variable}
        if value:
            lists[row].append([value, list(powers.values()), list(powers)] if powers else [value])
    return lists


def _load(path: Path) -> Any:
    """A file's JSON. A number with a point or an exponent is a `Decimal`, with all its digits."""
    text = decoded(file_bytes(path))
    if not text.strip():
        raise InputError("the file is empty")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_float=Decimal)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        is_cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the file is cut off" if is_cut else error.msg
        raise InputError(f"{place}: not valid JSON: {cause}") from None
    except InputError:
        raise
    except (RecursionError, ValueError, ArithmeticError):
        raise InputError("the JSON is nested too deeply, or has a number too long") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {_shown(key)} occurs twice in one object")
    return fields


def _shown(value: Any) -> str:
    """A value of the file, for a message."""
    if isinstance(value, Decimal):
        return excerpt(str(value))
    return excerpt(json.dumps(value, ensure_ascii=False, default=float))


def _field(record: Any, key: str, place: str) -> Any:
    if not isinstance(record, dict):
        raise InputError(f"{place} must be a JSON object, not {_shown(record)}")
    if record.get(key) is None:
        raise InputError(f'{place} has no "{key}"')
    return record[key]


def _list(value: Any, place: str) -> list:
    if not isinstance(value, list):
        raise InputError(f"{place} must be a list, not {_shown(value)}")
    return value


def _problem(document: Any) -> Declared:
    """The problem of a file's JSON."""
    objective = _field(document, "objective", "the file")
    for key in document:  # other keys are notes, but a misspelt one would lose constraints
        for meant in get_close_matches(
            key.lower(), [k for k in _KEYS if k not in document], 1, 0.8
        ):
            raise InputError(f'unknown key {_shown(key)}: is it "{meant}"?')
    if (kind := document.get("type", "polynomial")) != "polynomial":
        raise InputError(f'the type is {_shown(kind)}: only "polynomial" is read')
    names = _names(document)
    if (sense := _field(objective, "set", "the objective")) not in ("inf", "sup"):
        raise InputError(f'the objective\'s set must be "inf" or "sup", not {_shown(sense)}')
    cost = _polynomial(objective, len(names), "the objective")
    constraints = [] if document.get("constraints") is None else document["constraints"]
    groups = [
        _conditions(constraint, len(names), f"constraint {number}")
        for number, constraint in enumerate(_list(constraints, '"constraints"'), 1)
    ]
    return Declared(names, cost, sense == "sup", groups)


def _names(document: dict) -> list[str]:
    """The names of a file's variables: its own, or x1, x2 and so on."""
    count = document.get("nvar")
    names = document.get("variables")
    if count is not None and not (_is_whole(count) and count >= 0):
        raise InputError(f'"nvar" must be a number of variables, not {_shown(count)}')
    check_variables(len(names) if isinstance(names, list) else int(count or 0))
    if names is None:
        return [f"x{i + 1}" for i in range(int(_field(document, "nvar", "the file")))]
    for name in _list(names, '"variables"'):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f'"variables" must hold names, not {_shown(name)}')
    if count is not None and count != len(names):
        raise InputError(f'"nvar" is {count}, but "variables" has {len(names)} names')
    if len(set(names)) < len(names):
        raise InputError(f'"variables" lists {_shown(Counter(names).most_common(1)[0][0])} twice')
    return names


def _conditions(constraint: Any, count: int, label: str) -> list[Condition]:
    """A constraint of the file as one equality, or as an inequality for each finite limit."""
    given = _field(constraint, "set", label)
    limits: Any = _LIMITS.get("".join(given.split())) if isinstance(given, str) else given
    is_pair = isinstance(limits, list) and len(limits) == 2
    is_pair = is_pair and all(_is_finite(x) or x in (math.inf, -math.inf) for x in limits)
    if not (is_pair and limits[0] < _NO_LIMIT and limits[1] > -_NO_LIMIT):
        raise InputError(
            f"{label}: the set must be =0, >=0, <=0 or [low, high], not {_shown(given)}"
        )
    terms = _polynomial(constraint, count, label)
    lower, upper = (_constant(x).get((), 0) if -_NO_LIMIT < x < _NO_LIMIT else None for x in limits)
    always = Condition(label, Relation.NONNEGATIVE, [exact.ONE])
    return between(label, terms, (lower, upper)) or [always]


def _polynomial(record: Any, count: int, place: str) -> Terms:
    """The polynomial of an objective or a constraint, in `count` variables."""
    polynomial = _field(record, "polynomial", place)
    terms = _list(_field(polynomial, "terms", f"{place}'s polynomial"), f"{place}'s terms")
    if not str(kind := polynomial.get("coeftype", "Float64")).lower().startswith(_REAL_TYPES):
        raise InputError(f"{place}: coefficients of type {_shown(kind)} are not real numbers")
    parts = []
    for number, term in enumerate(terms, 1):
        try:
            parts.append(_term(term, count))
        except InputError as error:
            raise type(error)(f"{place}, term {number}, {_shown(term)}: {error}") from None
    return exact.add(parts)


def _term(term: Any, count: int) -> Terms:
    """One term of a polynomial in `count` variables."""
    if not (isinstance(term, list) and 1 <= len(term) <= 3):
        raise InputError("a term is [c], [c, exponents] or [c, exponents, variables]")
    value = term[0]
    if not _is_finite(value):
        raise InputError("the coefficient is not a finite number")
    powers = _list(term[1], "the exponents") if len(term) > 1 else []
    variables = _list(term[2], "the variables") if len(term) > 2 else range(1, count + 1)
    if len(term) > 1 and len(powers) != len(variables):
        raise InputError(f"it has {len(powers)} exponents for {len(variables)} variables")
    if not all(_is_whole(power) and power >= 0 for power in powers):
        raise InputError("exponents must be whole numbers, 0 or more")
    if sum(powers) > exact.MAX_DEGREE:
        raise TooLargeError(f"the degree is above {exact.MAX_DEGREE}, the most that is read")
    factors = [_constant(value)]
    for variable, power in zip(variables, powers, strict=False):
        if not (_is_whole(variable) and 1 <= variable <= count):
            raise InputError(f"variables are numbered from 1 to {count}")
        factors += [exact.variable(int(variable) - 1)] * int(power)
    return exact.product(factors)


def _constant(value: int | Decimal) -> Terms:
    if isinstance(value, Decimal) and value:
        if len(value.as_tuple().digits) > MAX_NUMBER_LENGTH:
            raise TooLargeError(f"{_shown(value)} has too many digits")
        if abs(value.adjusted()) > MAX_NUMBER_LENGTH:
            side = "under" if value.adjusted() < 0 else "above"
            raise InputError(f"{_shown(value)} is {side} the range of floating point")
    return exact.constant(Fraction(value)) if value else {}


def _is_finite(value: Any) -> bool:
    """Whether a value of the file is a number. Only NaN and Infinity are read as floats."""
    return type(value) in (int, Decimal)


def _is_whole(value: Any) -> bool:
    if isinstance(value, Decimal):
        return value.adjusted() < MAX_NUMBER_LENGTH and value == value.to_integral_value()
    return type(value) is int
