"""Open a solver's text file, whether or not it is compressed, and read numbers from its lines."""

import bz2
import codecs
import gzip
import math
import os
import re
import zlib

import numpy as np

from polyopf.errors import InputError

MAX_BYTES = 500_000_000
"""The most text that is read, after decompression. Parsing takes several times as much memory."""

PUNCTUATION = str.maketrans(",;(){}[]", " " * 8)
"""Separates numbers as blanks do."""

_CHUNK_BYTES = 2**24
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_OPENERS = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}  # by a file's first two bytes


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file that is plain, or compressed by gzip or bzip2. Lines end in `\\n`."""
    data = bytearray()
    try:
        with open(os.path.expanduser(path), "rb") as file:
            opener = _OPENERS.get(file.peek(2)[:2])
            stream = opener(file) if opener else file  # type: ignore[operator]
            while len(data) <= MAX_BYTES and (chunk := stream.read(_CHUNK_BYTES)):
                data += chunk
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {MAX_BYTES / 1e6:.0f} MB of text")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold more than ASCII, so their encoding does not matter.
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: it is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def number(word: str) -> float | None:
    """The finite number that a word spells in C or Fortran, or None if it spells none."""
    if not _NUMBER.fullmatch(word):
        return None
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def shown(text: str) -> str:
    """A piece of a file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def entry_table(path: str | os.PathLike[str], lines: list[str], places: list[int]) -> np.ndarray:
    """Lines of `matrix block row column value`, as an array with five columns.

    `places` has each line's number in the file, for the error that a malformed one raises.
    """
    try:
        table = np.loadtxt(lines, comments=None, ndmin=2) if lines else np.zeros((0, 5))
        if (
            table.shape == (len(lines), 5)
            and np.isfinite(table).all()
            and not (table[:, :4] % 1).any()
        ):
            return table
    except ValueError:
        pass
    return np.array([_entry(f"{path}, line {n}", x) for n, x in zip(places, lines, strict=True)])


def _entry(place: str, line: str) -> list[float | None]:
    """The five numbers of one line, or an `InputError` that says what is wrong at `place`."""
    words = re.split(r'["*#%]', line, maxsplit=1)[0].translate(PUNCTUATION).split()
    values = [number(word) for word in words]
    if None in values:
        raise InputError(f"{place}: {shown(words[values.index(None)])} is not a finite number")
    if len(values) != 5:
        hint = "; a decimal mark must be a point" * (len(values) == 6 and "," in line)
        raise InputError(
            f"{place}: an entry has the five numbers matrix, block, row, column and value,"
            f" but {shown(line)} has {len(values)}{hint}"
        )
    if any(value % 1 for value in values[:4]):  # type: ignore[operator]
        raise InputError(f"{place}: matrix, block, row and column must be whole in {shown(line)}")
    return values
