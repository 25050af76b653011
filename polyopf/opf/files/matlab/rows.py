"""The fast path: rows of plain numbers or names become arrays without being cut into tokens.

A pattern accepts only rows that can mean nothing else, so ``1 -2`` is taken here while
``1 - 2`` and ``50/3`` are left to the parser, one row at a time.
"""

import re

import numpy as np

from polyopf.opf.files.matlab.syntax import LineError
from polyopf.opf.files.text import has_decimal_comma

# Repeats are bounded because the matcher keeps a frame for each.
_NUMBER = r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++|)|[Ii]nf)"
_ROW_END = r"(?:[;\n][\s;]*+|%[^\n]*+\s*+)"
_NUMBER_ROWS = re.compile(
    rf"(?:(?:{_NUMBER}(?:[ \t]*+,[ \t]*+|[ \t]++|(?=[;\n%\]]))){{0,500}}(?:{_ROW_END}|(?=\])))"
    "{1,200}",
    re.ASCII,
)
_COMMENT = re.compile(r"%[^\n]*+")

_NAME = r"'(?:[^'\n]*+(?:''[^'\n]*+){0,50})'(?!')"
_NAME_ROWS = re.compile(rf"(?:{_NAME}[ \t]*+{_ROW_END}{{1,9}}){{1,200}}", re.ASCII)
_NAME_OR_COMMENT = re.compile(rf"({_NAME})|%[^\n]*+")


def number_rows(
    text: str, start: int, line: int, comma_lines: list[int]
) -> tuple[np.ndarray, int] | None:
    """The plain rows from ``start``, which is on ``line``, and where they stop; None if none.

    The lines of those that seem to have decimal commas are added to ``comma_lines``.
    """
    match = _NUMBER_ROWS.match(text, start)
    if not match:
        return None
    plain = _COMMENT.sub("", match[0])
    if "," in plain:
        comma_lines += [k for k, row in _numbered(plain, line) if has_decimal_comma(row)]
        plain = plain.replace(",", " ")
    rows = [row for row in plain.replace(";", "\n").split("\n") if row and not row.isspace()]
    if not rows:
        return None
    try:
        return np.loadtxt(rows, ndmin=2, comments=None), match.end()
    except ValueError:
        shapes = [(k, len(row.split()), 1) for k, row in _numbered(plain, line)]
        raise width_error(shapes) from None


def name_rows(text: str, start: int) -> tuple[np.ndarray, int] | None:
    """The rows from ``start`` that hold one quoted name each, and where they stop; None if none."""
    match = _NAME_ROWS.match(text, start)
    if not match:
        return None
    names = [name[1:-1].replace("''", "'") for name in _NAME_OR_COMMENT.findall(match[0]) if name]
    return np.array(names, dtype=object)[:, None], match.end()


def width_error(blocks: list[tuple[int, int, int]]) -> LineError:
    """Blame the first block of rows, each (line, width, height), that is not as wide as most."""
    _, widths, heights = zip(*blocks, strict=True)
    usual = int(np.bincount(widths, heights).argmax())
    line, width, _ = next(block for block in blocks if block[1] != usual)
    return LineError(line, f"this row has {width} values where others have {usual}")


def _numbered(plain: str, first_line: int) -> list[tuple[int, str]]:
    """The rows that are not blank, each with its line."""
    lines = enumerate(plain.split("\n"), first_line)
    return [(line, row) for line, content in lines for row in content.split(";") if row.strip()]
