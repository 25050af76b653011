"""The header of an AMPL `.nl` file, and the items after it, in text or in binary."""

import math
import struct
from dataclasses import dataclass
from typing import Any, Protocol

from polyopf.errors import InputError, excerpt
from polyopf.readers.assembly import check_count, check_variables
from polyopf.readers.file_text import decoded, exact_number, number_or_infinity, whole_number

_HEADER_LINES = 10
_COUNTS_IN_LINE = 3, 2, 2, 3, 2, 5, 2, 2, 5  # at least, from the second line on
_BIG_ENDIAN = 2  # the code of the arithmetic, in line 6


@dataclass(frozen=True)
class Header:
    """What the first ten lines say. `options` are the words of the first, for the `.sol` file."""

    options: list[str]
    variables: int
    constraints: int
    objectives: int
    defined: int
    """The number of defined variables, which are named subexpressions."""
    linear_terms: int
    """The entries of all segments `J` and `G`."""
    nonlinear_constraints: int
    nonlinear: list[int]
    """The variables that are nonlinear in constraints, in objectives, and in both."""
    discrete: list[int]
    """The linear binaries and integers; the integers nonlinear in both, constraints, objectives."""
    has_comments: bool

    @property
    def binaries(self) -> range:
        """The linear binary variables, which come just before the linear integers at the end."""
        end = self.variables - self.discrete[1]
        return range(end - self.discrete[0], end)

    def integers(self, in_constraints: set[int], in_objective: set[int]) -> set[int]:
        """The discrete variables, which only their places tell.

        Variables come in groups: nonlinear in both constraints and objectives, in one, in the
        other, and linear. Each group ends in its integers, and at its count in `nonlinear`. In
        JuMP's files the count of the third group leaves out the second. Those files are known by
        their bare header, and by the variables that their nonlinear rows hold.
        """
        constraints, objectives, both = self.nonlinear
        binary, linear, *curved = self.discrete
        ends = [both, constraints, objectives, self.variables]
        total = constraints + objectives - both
        if (
            not self.has_comments
            and [len(in_constraints), len(in_objective)] == [constraints, objectives]
            and in_constraints | in_objective == set(range(min(total, self.variables)))
        ):
            ends[2 if objectives > constraints else 1] = total
        sizes = *curved, binary + linear
        conflict = InputError("the header's counts of integer and nonlinear variables conflict")
        if not all(size <= end <= self.variables for size, end in zip(sizes, ends, strict=True)):
            raise conflict
        integers = {
            j for size, end in zip(sizes, ends, strict=True) for j in range(end - size, end)
        }
        if len(integers) < sum(sizes):
            raise conflict
        return integers


class Stream(Protocol):
    """The records of a file: a letter or a digit, and then fields; or fields alone.

    A format has a character for each field: `i` an integer, `s` a short one, `d` a number,
    `l` a limit, which may be infinite, and `t` a name.
    """

    @property
    def place(self) -> str: ...

    def key(self) -> str:
        """The character that starts the next record; the empty text at the end of the file."""

    def fields(self, formats: str) -> list[Any]:
        """The fields of the record that `key` has started, or else of the next one."""


def opened(data: bytes) -> tuple[Header, Stream]:
    """The header of a file, and a stream of what follows it."""
    if data.startswith(b"b"):
        *head, body = data.split(b"\n", _HEADER_LINES)
        header, arithmetic = _header([line.decode("latin-1") for line in head])
        order = ">" if arithmetic == _BIG_ENDIAN else "<"
        return header, _Binary(data, len(data) - len(body), order)
    lines = decoded(data).split("\n")
    used = [k for k, line in zip(range(1000), lines, strict=False) if _words(line)][:_HEADER_LINES]
    start = used[-1] + 1 if used else 0
    return _header(lines[:start])[0], _Text(lines, start)


def _words(line: str) -> list[str]:
    return line.partition("#")[0].split()


def _header(lines: list[str]) -> tuple[Header, int]:
    """The header, and the code of a binary file's arithmetic."""
    numbered = [(number, _words(line)) for number, line in enumerate(lines, 1) if _words(line)]
    number, first = numbered[0] if numbered else (1, [""])
    rows = []
    try:
        if first[0][:1] not in ("g", "b") or first[0][1:].strip("0123456789") or first[0][3:]:
            raise InputError(f"an .nl file starts like g3 or b3, not '{excerpt(first[0])}'")
        for (number, words), least in zip(numbered[1:], _COUNTS_IN_LINE, strict=False):  # noqa: B007
            rows.append([*map(whole_number, words), 0])
            if len(words) < least or min(rows[-1]) < 0:
                raise InputError(f"expected {least} counts, found '{excerpt(' '.join(words))}'")
            if len(rows) == 1:
                check_variables(rows[0][0])
                check_count(rows[0][1] + rows[0][2], "constraints and objectives")
        if len(numbered) < _HEADER_LINES:
            raise InputError("the file is cut off in its header")
        sizes, curved, _, nonlinear, functions, discrete, nonzeros, _, defined = rows
        if curved[0] > sizes[1]:
            number = numbered[2][0]
            raise InputError("there are more nonlinear constraints than constraints")
        number = numbered[7][0]
        check_count(sum(nonzeros), "linear terms")
    except InputError as error:
        raise type(error)(f"line {number}: {error}") from None
    header = Header(
        options=[first[0][1:] or "0", *first[1:]],
        variables=sizes[0],
        constraints=sizes[1],
        objectives=sizes[2],
        defined=sum(defined),
        linear_terms=sum(nonzeros),
        nonlinear_constraints=curved[0],
        nonlinear=nonlinear[:3],
        discrete=discrete[:5],
        has_comments=any("#" in line for line in lines),
    )
    return header, functions[2]


class _Text:
    """One record a line."""

    def __init__(self, lines: list[str], start: int) -> None:
        self._lines = lines
        self._taken = start
        self._line = start
        self._started: str | None = None

    @property
    def place(self) -> str:
        return f"line {self._line}"

    def _next(self) -> str:
        while self._taken < len(self._lines):
            self._taken += 1
            if line := self._lines[self._taken - 1].partition("#")[0].strip():
                self._line = self._taken
                return line
        return ""

    def key(self) -> str:
        line = self._next()
        self._started = line[1:]
        return line[:1]

    def fields(self, formats: str) -> list[Any]:
        line = self._started
        self._started = None
        if line is None and not (line := self._next()):
            raise InputError("the file is cut off")
        if len(words := line.split()) != len(formats):
            raise InputError(f"expected {len(formats)} value(s), found '{excerpt(line)}'")
        return [_FROM_TEXT[kind](word) for kind, word in zip(formats, words, strict=True)]


_FROM_TEXT: dict[str, Any] = {
    "i": whole_number,
    "s": whole_number,
    "d": exact_number,
    "l": number_or_infinity,
    "t": str,
}


class _Binary:
    """Records in machine numbers. A double stands for the shortest decimal that rounds to it."""

    def __init__(self, data: bytes, start: int, order: str) -> None:
        self._data = data
        self._offset = start
        self._order = order

    @property
    def place(self) -> str:
        return f"byte {self._offset}"

    def key(self) -> str:
        key = self._data[self._offset : self._offset + 1]
        self._offset += len(key)
        return key.decode("latin-1")

    def fields(self, formats: str) -> list[Any]:
        return [self._field(kind) for kind in formats]

    def _field(self, kind: str) -> Any:
        if kind == "t":
            return self._unpacked(f"{max(self._unpacked('i'), 0)}s").decode("latin-1")
        if kind in "is":
            return self._unpacked("i" if kind == "i" else "h")
        double = self._unpacked("d")
        return double if kind == "l" and math.isinf(double) else exact_number(repr(double))

    def _unpacked(self, code: str) -> Any:
        try:
            (value,) = struct.unpack_from(self._order + code, self._data, self._offset)
        except struct.error:
            raise InputError("the file is cut off") from None
        self._offset += struct.calcsize(self._order + code)
        return value
