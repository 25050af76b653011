"""Read CSV as spreadsheets save it."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from polyopf.errors import InputError
from polyopf.opf.files.limits import read_bytes
from polyopf.opf.files.text import decode

Column = TypeVar("Column")

# A title can hold a heading's word, so the headings are looked for this many lines further.
_TITLE_LINES = 20
_DELIMITERS = ";\t,|"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
# The full-width forms of ASCII, which an East Asian keyboard types.
_TYPOGRAPHY |= {0xFEE0 + code: code for code in range(0x21, 0x7F)}


@dataclass(frozen=True)
class Sheet:
    """Rows with their line numbers, without the blank ones. `title` is what stood above them."""

    delimiter: str
    title: list[str]
    header_line: int
    header: list[str]
    rows: list[tuple[int, list[str]]]

    def columns(
        self, column_of: Callable[[str], Column | None], expected: str
    ) -> dict[int, Column]:
        """What stands at each place that has a heading."""
        found: dict[int, Column] = {}
        for place, heading in enumerate(self.header):
            if not heading:
                continue
            if (column := column_of(heading)) is None:
                raise InputError(f"line {self.header_line}: unknown column {heading!r}; {expected}")
            if column in found.values():
                raise InputError(f"line {self.header_line}: the column {heading!r} comes twice")
            found[place] = column
        return found

    def filled(self, columns: dict[int, Column]) -> Iterator[tuple[int, dict[Column, str]]]:
        """Each row's line, and the cells that hold something. Repeated headings are passed over."""
        for line, cells in self.rows:
            filled = {place: cell for place, cell in enumerate(cells) if cell}
            if strays := [cell for place, cell in filled.items() if place not in columns]:
                hint = "; with decimal commas, separate by semicolons" * (self.delimiter == ",")
                raise InputError(f"line {line}: {strays[0]!r} is under no heading{hint}")
            if cells != self.header:
                yield line, {columns[place]: cell for place, cell in filled.items()}

    @property
    def notes(self) -> list[str]:
        return [f"the text above line {self.header_line} is taken as a title"] * bool(self.title)


def plain_heading(heading: str) -> str:
    """Without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold().replace("%", "percent"))


def read_sheet(
    path: str | os.PathLike[str], column_of: Callable[[str], object], expected: str
) -> Sheet:
    """The table under the line with the most known headings, which also gives the delimiter."""
    data = read_bytes(path)
    try:
        lines = decode(data).split("\n")
    except InputError:
        raise InputError("this is not a text file; save the sheet as CSV") from None
    most, top, delimiter = 0, 0, ""
    try:
        for place, line in enumerate(lines):
            if most and place > top + _TITLE_LINES:
                break
            for each in _DELIMITERS:
                known = {column_of(cell) for cell in _cells([line], each, place)[0][1]} - {None}
                if len(known) > most:
                    most, top, delimiter = len(known), place, each
        if not most:
            raise InputError(f"there is no row of headings; {expected}")
        (_, header), *rows = _cells(lines[top:], delimiter, top, strict=True)
    except csv.Error as error:
        raise InputError(str(error)) from None
    above = [line.strip(_DELIMITERS + ' "') for line in lines[:top]]
    title = [line for line in above if line and line.lower() != "sep="]
    return Sheet(delimiter, title, top + 1, header, [row for row in rows if any(row[1])])


def _cells(
    lines: list[str], delimiter: str, before: int, strict: bool = False
) -> list[tuple[int, list[str]]]:
    ended = (line.rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows, start = [], before + 1
    try:
        for cells in reader:
            rows.append((start, [cell.strip() for cell in cells]))
            start = before + reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {start}: this is not CSV; check its quotes ({error})") from None
    return rows


def decimal_mark(numbers: Iterable[str], delimiter: str) -> str | None:
    """The mark that the clear numbers use or, if there are none, that the delimiter implies."""
    marks = {
        found[-1]
        for text in numbers
        if (found := re.findall("[.,]", text)) and not _ONE_GROUP.fullmatch(text)
        if found.count(found[-1]) == 1
    }
    if marks:
        return marks.pop() if len(marks) == 1 else None
    return {";": ",", ",": "."}.get(delimiter)


def read_number(text: str, mark: str | None, small: bool = False) -> float:
    """A number with either decimal mark. One like 1,234 needs `mark`, unless it is `small`."""
    plain = text.translate(_TYPOGRAPHY)
    if _ONE_GROUP.fullmatch(plain):
        if not small and plain[-4] != mark:
            whole, part = plain[:-4], plain[-3:]
            raise InputError(f"{text!r} is ambiguous; write {whole}{part} or {plain}0")
    elif grouped := _GROUPED.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    plain = plain.replace(",", ".")
    if not (_NUMBER.fullmatch(plain) and math.isfinite(float(plain))):
        raise InputError(f"{text!r} is not a number")
    return float(plain)
