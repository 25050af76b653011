"""The fast path: rows of plain numbers or names become arrays without being cut into tokens.

A pattern accepts only rows that can mean nothing else, so ``1 -2`` is taken here while
``1 - 2`` and ``50/3`` are left to the parser, one row at a time.
"""

import re

import numpy as np

from polyopf.opf.files.matlab.syntax import LineError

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


def number_rows(text: str, start: int, line: int) -> tuple[np.ndarray, int] | None:
    """The plain rows from ``start``, which is on ``line``, and where they stop."""
    match = _NUMBER_ROWS.match(text, start)
    if not match:
        return None
    plain = _COMMENT.sub("", match[0]).replace(",", " ")
    rows = [row for row in plain.replace(";", "\n").split("\n") if row and not row.isspace()]
    if not rows:
        return None
    try:
        return np.loadtxt(rows, ndmin=2, comments=None), match.end()
    except ValueError:
        raise _ragged(plain, line) from None


def name_rows(text: str, start: int, line: int) -> tuple[np.ndarray, int] | None:
    """The same for a cell array's rows that hold one quoted name each."""
    match = _NAME_ROWS.match(text, start)
    if not match:
        return None
    names = [name[1:-1].replace("''", "'") for name in _NAME_OR_COMMENT.findall(match[0]) if name]
    return np.array(names, dtype=object)[:, None], match.end()


def width_error(lines: list[int], widths: list[int], heights: list[int]) -> LineError:
    """Blame the first block of rows whose width is not that of most rows."""
    usual = int(np.bincount(widths, heights).argmax())
    odd = next(k for k, width in enumerate(widths) if width != usual)
    return LineError(lines[odd], f"this row has {widths[odd]} values where others have {usual}")


def _ragged(plain: str, first_line: int) -> LineError:
    lines, widths = [], []
    for line, content in enumerate(plain.split("\n"), first_line):
        for row in content.split(";"):
            if width := len(row.split()):
                lines.append(line)
                widths.append(width)
    return width_error(lines, widths, [1] * len(lines))
