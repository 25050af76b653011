"""CSV as spreadsheets save it, and as they can safely open it."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from polyopf.errors import InputError

_DELIMITERS = ";\t,|"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
# A spreadsheet set to another locale starts new cells at semicolons, even inside quotes.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[-+=@\uff0b\uff0d\uff1d\uff20])")


@dataclass(frozen=True)
class Sheet:
    """Rows with their line numbers, without the blank ones. `title` is what stood above them."""

    delimiter: str
    title: list[str]
    header_line: int
    header: list[str]
    rows: list[tuple[int, list[str]]]


def read_sheet(text: str, is_heading: Callable[[str], bool]) -> Sheet | None:
    """The table under the first line that holds a known heading, which also gives the delimiter."""
    lines = text.split("\n")
    try:
        for place, line in enumerate(lines):
            known = {d: sum(map(is_heading, _cells([line], d, place)[0][1])) for d in _DELIMITERS}
            delimiter = max(known, key=known.__getitem__)
            if known[delimiter]:
                (_, header), *rows = _cells(lines[place:], delimiter, place, strict=True)
                above = [line.strip(_DELIMITERS + ' "') for line in lines[:place]]
                title = [line for line in above if line and line.lower() != "sep="]
                filled = [(number, cells) for number, cells in rows if any(cells)]
                return Sheet(delimiter, title, place + 1, header, filled)
    except csv.Error as error:
        raise InputError(str(error)) from None
    return None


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


def write_sheet(rows: Iterable[Sequence[object]]) -> str:
    """CSV with one line a row, in which an apostrophe keeps text from being a formula."""
    file = io.StringIO()
    csv.writer(file).writerows([_as_text(c) if isinstance(c, str) else c for c in r] for r in rows)
    text = file.getvalue()
    return text if text.isascii() else "\ufeff" + text  # or Excel assumes a legacy code page


def _as_text(cell: str) -> str:
    return _FORMULA.sub(r"\1'", "".join(c if c.isprintable() else " " for c in cell))
