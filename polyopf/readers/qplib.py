"""Quadratic problems in the format of the QPLIB library.

Sections come in a fixed order, and three letters say which are there: for the objective, the
variables and the constraints. An entry `i j v` of a quadratic part is the term `v x_i x_j / 2`, on
the diagonal and off it, as in the library's own files and solutions.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import TypeVar

from polyopf.errors import InputError, excerpt
from polyopf.model.exact import Terms
from polyopf.readers import terms as exact
from polyopf.readers.assembly import check_count, check_variables
from polyopf.readers.conditions import Limits, between
from polyopf.readers.declared import Declared, limits_of
from polyopf.readers.file_text import (
    decoded,
    exact_number,
    file_bytes,
    number_or_infinity,
    placed,
    whole_number,
)

_TYPE = re.compile("[LDCQ][CBMIG][NBLDCQ]")
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9])")
_NUMERIC = re.compile(r"[-+0-9.eE]*[0-9]\.?")
_Value = TypeVar("_Value")


def read_qplib(path: Path) -> Declared:
    """The problem of a `.qplib` file. Its starting point is checked, and not used."""
    lines = _Lines(decoded(file_bytes(path)))
    try:
        return _problem(lines)
    except InputError as error:
        raise type(error)(f"line {lines.number}, {lines.section}: {error}") from None


class _Lines:
    """The lines of a file that are no comments. `number` and `section` say where reading is."""

    def __init__(self, text: str) -> None:
        self._rest = self._split(text)
        self._next = next(self._rest, None)
        self.number = 1
        self.section = ""

    @staticmethod
    def _split(text: str) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(text.split("\n"), 1):
            if (words := line.partition("#")[0].split()) and words[0][0] not in "!%":
                yield number, words

    @property
    def ended(self) -> bool:
        return self._next is None

    def words(self, section: str, count: int = 1) -> list[str]:
        """The first words of the next line. What follows is a comment, unless it is all numbers."""
        self.section = section
        if self._next is None:
            raise InputError("the file is cut off")
        self.number, words = self._next
        self._next = next(self._rest, None)
        is_number = _NUMERIC.fullmatch
        too_many = len(words) > count and all(map(is_number, [words[0], *words[count:]]))
        if len(words) < count or too_many:
            raise InputError(f"expected {count} value(s), found '{excerpt(' '.join(words))}'")
        return words[:count]

    def value(self, section: str, read: Callable[[str], _Value]) -> _Value:
        """The one number of the next line."""
        return read(_FORTRAN_EXPONENT.sub("e", self.words(section)[0]))

    def count(self, section: str) -> int:
        if (count := self.value(f"the number of {section}", whole_number)) < 0:
            raise InputError(f"{count} is negative")
        check_count(count, section)
        return count

    def entries(self, section: str, *sizes: int) -> Iterator[tuple[list[int], str]]:
        """A counted list: each line's indices, now from 0 and under the `sizes`, and its value."""
        for _ in range(self.count(section)):
            *words, value = self.words(f"the {section}", len(sizes) + 1)
            indices = [whole_number(word) - 1 for word in words]
            for index, size in zip(indices, sizes, strict=True):
                if not 0 <= index < size:
                    raise InputError(f"the index {index + 1} is not between 1 and {size}")
            yield indices, value

    def vector(self, section: str, size: int, read: Callable[[str], _Value]) -> list[_Value]:
        """A default value, with the counted list of those that differ."""
        return self.changed(
            section, [self.value(f"the default of the {section}", read)] * size, read
        )

    def changed(self, section: str, values: list, read: Callable[[str], _Value]) -> list[_Value]:
        """Some defaults, with the entries of a counted list in their places."""
        seen = set()
        for (index,), text in self.entries(section, len(values)):
            if index in seen:
                raise InputError(f"the index {index + 1} is listed twice")
            seen.add(index)
            values[index] = read(text if read is str else _FORTRAN_EXPONENT.sub("e", text))
        return values


def _problem(lines: _Lines) -> Declared:
    """Read all sections, in their order."""
    lines.words("the name")
    kind = lines.words("the type")[0].upper()
    if not _TYPE.fullmatch(kind):
        raise InputError(f"expected three letters such as QCL, found '{excerpt(kind)}'")
    sense = lines.words("the sense")[0].lower().replace("ise", "ize")
    if sense not in ("minimize", "maximize"):
        raise InputError(f"expected minimize or maximize, found '{excerpt(sense)}'")
    count = lines.count("variables")
    check_variables(count)
    has_rows = kind[2] not in "NB"
    rows = lines.count("constraints") if has_rows else 0
    model = Declared(maximize=sense == "maximize", objective=_objective(lines, kind, count))

    parts: dict[int, list[Terms]] = defaultdict(list)
    if kind[2] in "DCQ":
        for (row, *pair), text in lines.entries("quadratic terms", rows, count, count):
            parts[row].append(_term(pair, text))
    if has_rows:
        for (row, j), text in lines.entries("linear terms", rows, count):
            parts[row].append(_term([j], text))
    infinity = lines.value("the value for infinity", number_or_infinity)
    if infinity <= 0:
        raise InputError("it must be positive")
    sides = _limits(lines, "limits of constraints", rows, infinity) if has_rows else []
    if kind[1] != "B":
        model.bounds = dict(enumerate(_limits(lines, "bounds", count, infinity)))
    if kind[1] in "MG":
        types = lines.vector("variable types", count, _variable_type)
    else:
        types = ["CIB".index(kind[1])] * count
    model.integers = {j for j in range(count) if types[j]}
    for j in (j for j in range(count) if types[j] == 2):
        model.make_binary(j)

    model.names, labels = _names(lines, count, rows, has_rows)
    model.constraints = [between(labels[i], exact.add(parts[i]), sides[i]) for i in range(rows)]
    return model


def _objective(lines: _Lines, kind: str, count: int) -> Terms:
    quadratic = lines.entries("objective's quadratic terms", count, count) if kind[0] != "L" else ()
    parts = [_term(pair, text) for pair, text in quadratic]
    slopes = lines.vector("objective's linear terms", count, exact_number)
    parts += [exact.term(slope, [j]) for j, slope in enumerate(slopes)]
    parts.append(exact.constant(lines.value("the objective's constant", exact_number)))
    return exact.add(parts)


def _term(variables: list[int], text: str) -> Terms:
    """A linear term, or half of a quadratic one."""
    value = exact_number(_FORTRAN_EXPONENT.sub("e", text))
    return exact.term(exact.quotient(value, 2) if len(variables) == 2 else value, variables)


def _limits(lines: _Lines, section: str, size: int, infinity: Fraction | float) -> list[Limits]:
    lower = lines.vector(f"lower {section}", size, number_or_infinity)
    upper = lines.vector(f"upper {section}", size, number_or_infinity)
    limits = []
    for index, pair in enumerate(zip(lower, upper, strict=True), 1):
        with placed(f"at index {index}"):
            limits.append(limits_of(*pair, infinity))
    return limits


def _variable_type(text: str) -> int:
    if text not in ("0", "1", "2"):
        raise InputError(f"expected 0 (real), 1 (integer) or 2 (binary), found '{excerpt(text)}'")
    return int(text)


def _names(lines: _Lines, count: int, rows: int, has_rows: bool) -> tuple[list[str], list[str]]:
    """The names of variables and of constraints, from the last sections, which may be left out."""
    names = [f"x{j + 1}" for j in range(count)]
    labels = [f"constraint {i + 1}" for i in range(rows)]
    if not lines.ended:
        lines.vector("starting values", count, number_or_infinity)
        if has_rows:
            lines.vector("constraints' starting multipliers", rows, number_or_infinity)
        lines.vector("bounds' starting multipliers", count, number_or_infinity)
    if not lines.ended:
        lines.changed("variable names", names, str)
        if len(set(names)) < count:
            raise InputError(f"two are named {excerpt(Counter(names).most_common(1)[0][0])}")
    if not lines.ended:
        lines.changed("constraint names", labels, str)
    if not lines.ended:
        raise InputError(f"unexpected '{excerpt(lines.words('after the last section')[0])}'")
    return names, labels
