"""Read Octave's text format, which is what MATPOWER's ``savecase`` puts in a .mat file there.

A variable is ``# name:`` and ``# type:`` lines, then sizes in the same form, then its content.
"""

import io
import math
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import Budget, check_nesting

_MARK = b"# Created by Octave"


def is_octave_text(data: bytes) -> bool:
    """Whether a file starts as Octave's text format does."""
    return data.startswith(_MARK) and b"\n# name: " in data[:1000]


def read_octave_text(data: bytes) -> dict[str, Any]:
    """The file's variables, as the values of ``matlab.values``."""
    is_windows = data[: data.index(b"\n")].endswith(b"\r")
    data = data.replace(b"\r\n", b"\n") if is_windows else data
    file = io.BytesIO(data)
    file.readline()
    reader = _Reader(file)
    found = {}
    end = len(data.rstrip())
    try:
        while file.tell() < end:
            name, value = reader.variable(0)
            found[name] = value
    except ValueError as error:
        line = data.count(b"\n", 0, file.tell() - 1) + 1
        cause = error if isinstance(error, InputError) else "the file is damaged or cut off"
        raise InputError(f"line {line}: {cause}") from None
    return found


class _Reader:
    """Reads variables line by line. Damage raises `ValueError`."""

    def __init__(self, file: io.BytesIO) -> None:
        self._file = file
        self._budget = Budget()

    def variable(self, depth: int) -> tuple[str, Any]:
        """The name and value of the next variable, field or cell."""
        check_nesting(depth)
        self._budget.step()
        name = self._entry("name")
        kind = self._entry("type")
        if kind == "scalar struct":
            self._shape()
            return name, dict(self.variable(depth + 1) for _ in range(self._count("length")))
        if kind == "cell":
            shape = self._shape()
            cells = np.empty(math.prod(shape), dtype=object)
            for k in range(len(cells)):
                cells[k] = self.variable(depth + 1)[1]
            return name, cells.reshape(shape, order="F")
        if kind.endswith("string"):
            rows = [self._text() for _ in range(self._count("elements"))]
            return name, np.array(rows, dtype=object)[:, None] if rows[1:] else "".join(rows)
        if kind in ("scalar", "bool"):
            return name, self._numbers(1).reshape(1, 1)
        if kind in ("matrix", "null_matrix"):
            shape = self._shape()
            return name, self._numbers(shape[0] if shape[1] else 0).reshape(shape)
        if kind == "bool matrix":
            shape = self._shape()
            return name, self._numbers(math.prod(shape)).reshape(shape, order="F")
        raise InputError(
            f"{name[:63]!r} has the type {kind[:40]!r}, which is not read from Octave's text "
            "format; save the file with the option -v7"
        )

    def _line(self) -> bytes:
        for _ in range(1000):  # blank lines come a few at a time; the file's end gives only those
            if (line := self._file.readline()).strip() and line.endswith(b"\n"):
                return line
        raise ValueError

    def _entry(self, key: str) -> str:
        """The value on the next line, which must read ``# key: value``."""
        label, _, value = self._line().decode().partition(":")
        if label != f"# {key}":
            raise ValueError
        return value.strip()

    def _count(self, key: str) -> int:
        if not 0 <= (count := int(self._entry(key))) < 2**31:
            raise ValueError
        return count

    def _shape(self) -> tuple[int, int]:
        """A matrix's rows and columns, in either of the two ways that Octave writes them."""
        start = self._file.tell()
        if self._line().startswith(b"# ndims:"):
            rows, columns = map(int, self._line().split())
        else:
            self._file.seek(start)
            rows = self._count("rows")
            columns = self._count("columns")
        if not all(0 <= side < 2**31 for side in (rows, columns)):
            raise ValueError
        self._budget.allocate(rows, columns)
        return rows, columns

    def _numbers(self, lines: int) -> np.ndarray:
        if not lines:
            return np.zeros(0)
        return np.loadtxt([self._line().decode() for _ in range(lines)], comments=None)

    def _text(self) -> str:
        length = self._count("length")
        self._budget.allocate(length)
        content = self._file.read(length + 1)
        if content[length:] != b"\n":
            raise ValueError
        return content[:length].decode(errors="replace")
