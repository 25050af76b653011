"""What all readers of files need: the bytes, their text, exact numbers, and errors with a place."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from math import inf
from pathlib import Path

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model.exact import Rational

MAX_BYTES = 200 * 2**20
MAX_NUMBER_LENGTH = 1000
UNSIGNED_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
"""A regular expression."""

_NUMBER = re.compile(rf"[-+]?{UNSIGNED_NUMBER}")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_LARGEST_EXPONENT = 999  # beyond doubles: files write 1.8e308 or 1e999 for infinity
_PACKED = b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ"


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Put a place before the text of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def file_bytes(path: Path) -> bytes:
    """The content of a file that is neither empty, packed, nor too large."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_BYTES
            data = b"" if too_large else file.read(MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if too_large or len(data) > MAX_BYTES:
        raise TooLargeError(f"the file is larger than {MAX_BYTES >> 20} MB, the most that is read")
    if data.startswith(_PACKED):
        raise InputError("the file is compressed: unpack it first")
    if not data.strip():
        raise InputError("the file is empty")
    return data


def decoded(data: bytes) -> str:
    """Text in any Unicode encoding or in Windows' Western one, with each line ending in `\\n`."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # a legacy code page can only change names and comments
        text = data.decode("cp1252", "replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")  # the mark with which DOS ends a file


@lru_cache(2**12)
def exact_number(text: str) -> Rational:
    """The exact value of a decimal number, such as `-1.5e-3`."""
    if not _NUMBER.fullmatch(text):
        hint = ": write decimals with a point" * ("," in text)
        raise InputError(f"expected a number, found '{excerpt(text)}'{hint}")
    if len(text) > MAX_NUMBER_LENGTH:
        raise TooLargeError(f"{excerpt(text)} has too many digits")
    if abs(int(text.lower().partition("e")[2] or 0)) > _LARGEST_EXPONENT:
        raise InputError(f"{excerpt(text)} is outside the range of floating point")
    top, bottom = Decimal(text).as_integer_ratio()
    return top if bottom == 1 else Fraction(top, bottom)


def number_or_infinity(text: str) -> Rational | float:
    """As `exact_number`, but also `inf` or `infinity`, with any sign and case."""
    if _INFINITY.fullmatch(text):
        return -inf if text[0] == "-" else inf
    return exact_number(text)


def whole_number(text: str) -> int:
    """A count or an index."""
    if not (text.isascii() and text.removeprefix("-").isdigit() and len(text) < 19):
        raise InputError(f"expected a whole number, found '{excerpt(text)}'")
    return int(text)
