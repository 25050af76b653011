"""Read CSV as spreadsheets save it."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from polyopf.errors import InputError
from polyopf.opf.files.limits import read_bytes
from polyopf.opf.files.text import decode

Cells = dict[str, str]
"""The cells of a row that hold something, by column."""
NOTE = "note"
"""The column that is not read. A sheet may have any number of these."""

_NOTE_HEADINGS = re.compile(r"(notes?|comments?|remarks?|description)\d*")
# The units that the columns have anyway, as plain headings: MW, MVAr, p.u., $/h, $/MWh, $/MW^2h.
_OWN_UNITS = re.compile("|mw|mvar|pu|(usd|eur)?(mw[2\u00b2]?)?h")
# What spreadsheets and their users call a row of sums or means, in several languages.
_TOTAL_WORDS = (
    "(sub|zwischen|gesamt|end)?(total[est]?|totaal|sums?|summe)|gesamt(ergebnis)?|insgesamt"
    "|ergebnis|somme|somma|som|suma|soma|summa|razem|celkem|toplam|итого|итог|всего|сумма|\u03c3"
    "|合计|总计|小计|总和|合計|總計|総計|小計|합계|총계"
    "|averages?|avg|mean|median|mittel(wert)?|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde"
    "|среднее|平均值?|평균"
)
_QUALIFIERS = "grand|sub|sous|overall|all|of|the|g[eé]n[eé]ral|loads?|scenarios|costs?|mw|общий"
_TOTAL = re.compile(f"({_QUALIFIERS})*({_TOTAL_WORDS}){{1,2}}({_QUALIFIERS})*")

# A title can hold a heading's word, so the headings are looked for this many lines further.
_TITLE_LINES = 20
# The lines around a table that was copied from Markdown.
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_DELIMITERS = ";\t,|"
# Numbers: plain; with thousands separators, as 1.234,5; and as 1,234, which could be either.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# The typeset minus, spaces and apostrophe that a formatted number may hold.
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
# The full-width forms of ASCII, which an East Asian keyboard types.
_TYPOGRAPHY |= {0xFEE0 + code: code for code in range(0x21, 0x7F)}


@dataclass(frozen=True)
class Sheet:
    """A table's columns, and its rows with their line numbers, without the blank ones."""

    delimiter: str
    header_line: int
    columns: list[str]
    rows: list[tuple[int, Cells]]
    warnings: list[str]

    @contextmanager
    def reading(self, line: int, row: Cells) -> Iterator[None]:
        """Give an error in a row its line, or only warn of it if that is a row of totals.

        A label that other rows have too is a name, such as that of a scenario called "average".
        """
        try:
            yield
        except InputError as error:
            label = next(filter(is_total, row.values()), None)
            if sum(label in cells.values() for _, cells in self.rows) != 1:
                raise InputError(f"line {line}: {error}") from None
            cause = f"{label!r} is taken as a row of totals, and left out ({error})"
            self.warnings.append(f"line {line}: {cause}")


def is_total(text: str) -> bool:
    """Whether a cell's text is the label of a row of totals or averages, as in "Grand total:"."""
    return bool(_TOTAL.fullmatch(plain_heading(text)))


def plain_heading(heading: str) -> str:
    """The text without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold().replace("%", "percent"))


def read_sheet(
    path: str | os.PathLike[str], named: Callable[[str], str | None], expected: str
) -> Sheet:
    """The table under the line with the most known headings, which also gives the delimiter.

    `named` gives the column that a `plain_heading` stands for, or None. `expected` tells the user
    which columns there are.
    """

    def column_of(heading: str) -> str | None:
        plain = plain_heading(heading)
        return NOTE if _NOTE_HEADINGS.fullmatch(plain) else named(plain)

    data = read_bytes(path)
    try:
        lines = _CODE_FENCE.sub("", decode(data)).split("\n")
    except InputError:
        raise InputError("this is not a text file; save the sheet as CSV") from None
    top, delimiter = _find_headings(lines, column_of)
    if not delimiter:
        raise InputError(f"there is no row of headings; {expected}")
    (header_line, header), *body = _cells(lines[top:], delimiter, top, strict=True)

    columns: dict[int, str] = {}
    for place, heading in enumerate(header):
        if not heading:
            continue
        if (column := column_of(heading)) is None:
            raise InputError(f"line {header_line}: unknown column {heading!r}; {expected}")
        if column != NOTE and (same := [header[k] for k in columns if columns[k] == column]):
            cause = f"one column comes twice, as {same[0]!r} and as {heading!r}"
            raise InputError(f"line {header_line}: {cause}")
        columns[place] = column

    above = {line.strip(_DELIMITERS + ' "').lower() for line in lines[:top]} - {"", "sep="}
    warnings = [f"the text above line {header_line} is taken as a title"] if above else []
    units = [plain_heading(cell) for _, cells in body[:1] for cell in cells if cell]
    if units and all(map(_OWN_UNITS.fullmatch, units)):
        warnings.append(f"line {body.pop(0)[0]} is taken as a row of units")
    rows = []
    for line, cells in body:
        filled = {place: cell for place, cell in enumerate(cells) if cell}
        if strays := [cell for place, cell in filled.items() if place not in columns]:
            hint = "; with decimal commas, separate by semicolons" * (delimiter == ",")
            raise InputError(f"line {line}: {strays[0]!r} is under no heading{hint}")
        if filled and cells != header:
            rows.append((line, {columns[place]: cell for place, cell in filled.items()}))
    return Sheet(delimiter, header_line, list(columns.values()), rows, warnings)


def _find_headings(lines: list[str], column_of: Callable[[str], str | None]) -> tuple[int, str]:
    """The index of the line with the most known headings, and its delimiter; empty if none has."""
    most = 0
    best = 0, ""
    for place, line in enumerate(lines):
        if most and place > best[0] + _TITLE_LINES:
            break
        for delimiter in _DELIMITERS:
            ((_, cells),) = _cells([line], delimiter, place)
            if len(known := set(map(column_of, cells)) - {None}) > most:
                most = len(known)
                best = place, delimiter
    return best


def _cells(
    lines: list[str], delimiter: str, before: int, strict: bool = False
) -> list[tuple[int, list[str]]]:
    """Each row's line number and cells. The file has `before` lines above these."""
    ended = (line.rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows = []
    start = before + 1
    try:
        for cells in reader:
            rows.append((start, [cell.strip() for cell in cells]))
            start = before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {start}: this is not CSV; check its quotes ({error})") from None
    return rows


def _unformatted(number: str) -> str:
    """A number's text in ASCII, without a currency sign, and with (3.5) or 3.5- as -3.5."""
    plain = re.sub("[$€£¥] *| *[$€£¥]$", "", number.translate(_TYPOGRAPHY))
    return re.sub(r"^(?:\((.+)\)|(.+)-)$", r"-\1\2", plain)


def decimal_mark(numbers: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark of the unambiguous numbers, or else of the delimiter. None if unclear."""
    marks = {
        found[-1]
        for text in map(_unformatted, numbers)
        if (found := re.findall("[.,]", text)) and not _ONE_GROUP.fullmatch(text)
        if found.count(found[-1]) == 1
    }
    if marks:
        return marks.pop() if len(marks) == 1 else None
    return {";": ",", ",": "."}.get(delimiter)


def read_number(text: str, mark: str | None, small: bool = False) -> float:
    """A number with either decimal mark. One like 1,234 needs `mark`, unless it is `small`."""
    plain = _unformatted(text)
    if _ONE_GROUP.fullmatch(plain):
        if not small and plain[-4] != mark:
            whole = plain[:-4]
            part = plain[-3:]
            raise InputError(f"{text!r} is ambiguous; write {whole}{part} or {plain}0")
    elif grouped := _GROUPED.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    plain = plain.replace(",", ".")
    if not (_NUMBER.fullmatch(plain) and math.isfinite(float(plain))):
        raise InputError(f"{text!r} is not a number")
    return float(plain)
