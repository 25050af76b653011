"""Decode a text file however an editor saved it, and notice a spreadsheet's decimal commas."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from polyopf.errors import InputError
from polyopf.opf.network.validation import listed

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# From the stand-ins that Python gives to bytes which are not UTF-8.
_WINDOWS_1252 = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(0x80, 0x100)}
# The code pages of Windows, in which MATLAB saved files until 2020, and Unix's for Japanese.
_LEGACY = ["gb18030", "big5", "cp932", "euc-jp", "cp949", "cp874"]
_LEGACY += [f"cp{page}" for page in range(1250, 1258)]
_NOT_ASCII_WORD = re.compile(rb"(?<![^\x00-\x3f])[@-\x7f]*+[\x80-\xff][@-\xff ]*+")
_SAMPLE_BYTES = 20_000  # of words that are not ASCII, from which the encoding is guessed
_DOS_END_OF_FILE = "\x1a"
_COMMA_IN_NUMBER = re.compile(r",(?<=\d,)\d")
_ONLY_BLANKS_BETWEEN = re.compile(r"[^\s,][ \t]++[^\s,]")
_DECIMAL_COMMA = (
    "a comma between digits is read as two values, in a row that blanks or tabs separate; "
    "if it is a decimal comma, write 10.5 for 10,5"
)


def decode(data: bytes) -> str:
    """The text, with ``\\n`` for every line ending.

    The encoding of what is not Unicode is a guess. Only comments and names can hold other than
    ASCII, and no legacy encoding hides a quote or a line's end, so it cannot change a number.
    """
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"the file is binary, or damaged {encoding.upper()} text") from None
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = _legacy(data)
    if "\0" in text:
        raise InputError("the file is binary, and neither text nor a MATLAB .mat file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip(_DOS_END_OF_FILE)


def has_decimal_comma(row: str) -> bool:
    """Whether a row has a comma between digits, although only blanks part some of its values."""
    return bool(_COMMA_IN_NUMBER.search(row) and _ONLY_BLANKS_BETWEEN.search(row))


def decimal_comma_warnings(lines: Sequence[int]) -> list[str]:
    """One warning about the lines that have a decimal comma, if there are any."""
    return [f"line {listed(sorted(set(lines)))}: {_DECIMAL_COMMA}"] if lines else []


@contextmanager
def blaming_decimal_commas(warnings: Sequence[str]) -> Iterator[None]:
    """Add to an `InputError` those warnings that are of decimal commas, its likely cause."""
    try:
        yield
    except InputError as error:
        if causes := [warning for warning in warnings if warning.endswith(_DECIMAL_COMMA)]:
            raise InputError("; ".join([str(error), *causes])) from None
        raise


def _legacy(data: bytes) -> str:
    """In the code page that fits the words best, or else as UTF-8 mixed with Windows-1252."""
    import chardet

    words = _NOT_ASCII_WORD.findall(data)
    sample = b" ".join(words)[:_SAMPLE_BYTES]
    in_utf8 = sum(len(word) for word in words if word.decode(errors="ignore").encode() == word)
    if 2 * in_utf8 < sum(map(len, words)):
        encoding = chardet.detect(sample, include_encodings=_LEGACY)["encoding"]
        with suppress(UnicodeDecodeError):
            return data.decode(encoding or "cp1252")
    return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def _wide_encoding(data: bytes) -> str | None:
    """The name of the encoding, if the data are UTF-16 or UTF-32."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of ASCII text.
    start = data[:4096]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) // 4:
            return encoding
    return None
