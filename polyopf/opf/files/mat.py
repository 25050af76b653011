"""Read and write MATLAB's binary format, level 5 (``save -v6`` and ``-v7``).

SciPy's reader trusts the sizes and type codes in a file, so a damaged one can exhaust memory or
crash the interpreter. This one checks each against the bytes that are there. SciPy's writer
stores text as UTF-8, of which Octave drops the end when it is not ASCII. This one uses UTF-16.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import MAX_BYTES, MAX_CELLS, Budget, check_nesting

_HEADER_BYTES = 128
_NAME_BYTES = 64
_LEVEL_5 = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# The format's codes for how bytes are stored...
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_CHARACTERS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_DOUBLE = 9
_MATRIX = 14
_COMPRESSED = 15
_UTF16 = 17
# ...and for what an array is.
_CELL = 1
_STRUCT = 2
_CHAR = 4
_SPARSE = 5
_DOUBLE_ARRAY = 6
_OPAQUE = 17
_NUMERIC = range(_DOUBLE_ARRAY, 16)
_COMPLEX_FLAG = 0x800

Element = tuple[int, memoryview]


class Unreadable:
    """Stands for an object, function handle, struct array, or complex or many-sided array."""


def is_mat(data: bytes) -> bool:
    """Whether a file has the header of a level 5 .mat file."""
    return data[_HEADER_BYTES - 4 : _HEADER_BYTES] in _LEVEL_5


def read_mat(data: bytes) -> dict[str, Any]:
    """The file's variables, as the values of ``matlab.values`` or ``Unreadable``."""
    if not is_mat(data):
        raise InputError(
            "this is not a whole .mat file of version 5 to 7.3; save it again with the option -v7"
        )
    reader = _Reader(_LEVEL_5[data[_HEADER_BYTES - 4 : _HEADER_BYTES]])
    try:
        return reader.variables(data)
    except InputError:
        raise
    except (ValueError, LookupError, StopIteration, zlib.error):
        raise InputError(f"the .mat file is damaged or cut off {reader.place}") from None


def write_mat(name: str, value: Any) -> bytes:
    """A compressed file with one variable."""
    packed = zlib.compress(_written(value, name))
    header = b"MATLAB 5.0 MAT-file, written by polyopf".ljust(_HEADER_BYTES - 4) + b"\x00\x01IM"
    return header + _tag(_COMPRESSED, packed) + packed


def _tag(kind: int, content: bytes) -> bytes:
    return np.array([kind, len(content)], "<u4").tobytes()


def _element(kind: int, content: bytes) -> bytes:
    return _tag(kind, content) + content + bytes(-len(content) % 8)


def _written(value: Any, name: str = "") -> bytes:
    """A text, struct, cell array or matrix as one element of the file."""
    if isinstance(value, str):
        text = value.encode("utf-16-le", "replace")
        kind = _CHAR
        shape = (int(bool(text)), len(text) // 2)
        content = _element(_UTF16, text)
    elif isinstance(value, dict):
        names = b"".join(field.encode().ljust(_NAME_BYTES, b"\0") for field in value)
        # MATLAB expects this one element in the short form.
        width = np.array([4 << 16 | _INT32, _NAME_BYTES], "<u4").tobytes()
        kind = _STRUCT
        shape = (1, 1)
        content = width + _element(_INT8, names) + b"".join(map(_written, value.values()))
    elif value.dtype == object:
        kind = _CELL
        shape = value.shape
        content = b"".join(map(_written, value.T.flat))
    else:
        kind = _DOUBLE_ARRAY
        shape = value.shape
        content = _element(_DOUBLE, value.astype("<f8").tobytes("F"))
    flags = _element(_UINT32, np.array([kind, 0], "<u4").tobytes())
    sides = _element(_INT32, np.array(shape, "<i4").tobytes())
    return _element(_MATRIX, flags + sides + _element(_INT8, name.encode()) + content)


class _Reader:
    """Reads a file's elements in its byte order. ``place`` says how far it has come."""

    def __init__(self, order: str) -> None:
        self._order = order
        self._budget = Budget()
        self.place = "in its first variable"

    def variables(self, data: bytes) -> dict[str, Any]:
        """The file's variables by name, each unpacked if it is compressed."""
        found = {}
        bytes_left = MAX_BYTES
        for kind, content in self._elements(memoryview(data)[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(content, bytes_left + 1)
                if (bytes_left := bytes_left - len(unpacked)) < 0:
                    raise InputError(f"unpacked, it is beyond the limit of {MAX_BYTES >> 20} MB")
                if not stream.eof:
                    raise ValueError
                kind, content = next(self._elements(memoryview(unpacked)))
            name, value = self._array((kind, content), 0)
            if name:
                found[name] = value
                self.place = f"after the variable {name[:63]!r}"
        return found

    def _elements(self, data: memoryview) -> Iterator[Element]:
        """The type and content of each element. In the file, each is padded to 8 bytes."""
        at = 0
        while at < len(data):
            kind, length = np.frombuffer(data, f"{self._order}u4", 2, at).tolist()
            if kind >> 16:  # up to 4 bytes share the 8 with a short type and length
                length, kind = divmod(kind, 1 << 16)
                start = at + 4
                at += 8
            else:
                start = at + 8
                at = start + length + (0 if kind == _COMPRESSED else -length % 8)
            if start + length > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + length]

    def _numbers(self, element: Element) -> np.ndarray:
        return np.frombuffer(element[1], self._order + _NUMBERS[element[0]])

    def _integers(self, element: Element) -> np.ndarray:
        numbers = self._numbers(element)
        self._budget.allocate(len(numbers))
        if numbers.dtype.kind == "f" or (numbers < 0).any():
            raise ValueError
        return numbers.astype(np.int64)

    def _array(self, element: Element, depth: int) -> tuple[str, Any]:
        """The name and value of the array in an element."""
        check_nesting(depth)
        self._budget.step()
        if element[0] != _MATRIX:
            raise ValueError
        if not element[1]:
            return "", np.zeros((0, 0))
        parts = self._elements(element[1])
        flags = int(self._integers(next(parts))[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(self._integers(next(parts))[:3].tolist())
        name = str(next(parts)[1], "latin-1")
        if len(shape) != 2 or flags & _COMPLEX_FLAG:
            return name, Unreadable()
        if kind == _SPARSE and math.prod(shape) > MAX_CELLS:
            return name, Unreadable()
        self._budget.allocate(*shape)
        if kind == _SPARSE:
            return name, self._sparse(shape, parts)
        if kind in _NUMERIC:
            return name, self._numbers(next(parts)).reshape(shape, order="F").astype(float)
        if kind == _CHAR:
            return name, self._text(shape[0], next(parts))
        if kind == _CELL:
            cells = np.empty(math.prod(shape), dtype=object)
            for k in range(len(cells)):
                cells[k] = self._array(next(parts), depth + 1)[1]
            return name, cells.reshape(shape, order="F")
        if kind == _STRUCT and shape == (1, 1):
            width = int(self._integers(next(parts))[0])
            names = next(parts)[1]
            struct = {}
            for start in range(0, len(names), max(width, 1)):
                field = str(names[start : start + width], "latin-1").partition("\0")[0]
                struct[field] = self._array(next(parts), depth + 1)[1]
            return name, struct
        return name, Unreadable() if math.prod(shape) else np.zeros(shape)

    def _text(self, rows: int, element: Element) -> Any:
        """A character array: a text, or a column of texts if it has several rows."""
        encoding = _CHARACTERS[element[0]]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        text = str(element[1], encoding, "replace")
        if rows <= 1:
            return text
        self._budget.step(rows)
        return np.array([text[row::rows] for row in range(rows)], dtype=object)[:, None]

    def _sparse(self, shape: tuple[int, ...], parts: Iterator[Element]) -> np.ndarray:
        """A matrix that is stored as compressed columns, made dense."""
        rows = self._integers(next(parts))
        starts = self._integers(next(parts))
        entries = self._numbers(next(parts))
        count = int(starts[-1])
        if len(starts) != shape[1] + 1 or count > len(entries):
            raise ValueError
        dense = np.zeros(shape)
        dense[rows[:count], np.repeat(np.arange(shape[1]), np.diff(starts))] = entries[:count]
        return dense
