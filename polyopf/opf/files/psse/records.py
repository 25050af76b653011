"""Split a ``.raw`` file into sections of records. Each record knows its line."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from polyopf.errors import InputError
from polyopf.opf.files.psse.layouts import (
    OPTIONAL_SECTIONS,
    SECTIONS,
    VERSIONS,
    layouts,
    sections_of,
)
from polyopf.opf.files.text import decimal_comma_warnings, has_decimal_comma

# PSS/E does not escape an apostrophe in a name, as in '12' SPAN'. So a quote before a blank ends
# the text only if the next quote could open another: one that cannot stands right after a word,
# right before a comma, a slash or the line's end, or is the last on its line.
_CLOSING_QUOTE_AHEAD = r"""(?:[^'",/]|(?<=[A-Za-z])/)*+(?:(?<=\S)'|'\s*+(?:[,/]|$)|'[^']*+$)"""
_QUOTED = re.compile(rf"""'.*?'(?=\s*+(?:[,/]|$)|\s(?!{_CLOSING_QUOTE_AHEAD}))|".*?"(?![^\s,/])""")
# Text in quotes; a bare word; or a comma, a slash or a stray quote.
_TOKEN = re.compile(_QUOTED.pattern + r"""|[^\s,/'"]+|\S""")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?", re.IGNORECASE | re.ASCII)
# Up to version 30, PSS/E gives its version only in the first line's comment: PSS/E-30.3.
_VERSION_IN_COMMENT = re.compile(r"PSS\S{0,4}E[- ]*(\d\d)\b", re.IGNORECASE)
_SYSTEM_WIDE = re.compile(r"0|[A-Z_]{2,}", re.IGNORECASE)
# A full line of an impedance correction table has this many numbers, from version 34 on.
_CORRECTIONS_PER_LINE = 18


@dataclass(slots=True)
class Record:
    """One line's fields; an empty one takes its default. `more` are the lines that belong to it."""

    kind: str
    line: int
    values: list[str]
    comment: str
    layout: dict[str, int]
    more: list["Record"] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        """An error that names this line and its kind of record."""
        return InputError(f"line {self.line}: {self.kind}: {cause}")

    def as_written(self, name: str | int) -> str:
        """The field of this name or position, with any quotes; empty if the line has none."""
        position = name if isinstance(name, int) else self.layout.get(name, len(self.values))
        return self.values[position] if position < len(self.values) else ""

    def text(self, name: str | int, default: str = "") -> str:
        """The field of this name or position, without its quotes and padding."""
        value = self.as_written(name)
        return (value[1:-1].strip() if value[:1] in ("'", '"') else value) or default

    def number(self, name: str | int, default: float | None = None) -> float:
        """The field of this name, or at this position. Without a `default` it must be given."""
        label = f"field {name + 1}" if isinstance(name, int) else name
        if not (text := self.text(name)):
            if default is None:
                raise self.error(f"{label} is missing")
            return default
        value = float(text.lower().replace("d", "e")) if NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise self.error(f"{label} is {text[:40]!r}, which is not a number")
        return value

    def complex_number(self, real: str, imaginary: str) -> complex:
        """The complex number in two fields, each of which is 0 by default."""
        return complex(self.number(real, 0), self.number(imaginary, 0))

    def code(self, name: str | int, default: int | None, allowed: range = range(2)) -> int:
        """A field that must be one of the `allowed` integers: by default a status, 0 or 1."""
        value = self.number(name, default)
        if value != int(value) or int(value) not in allowed:
            label = f"field {name + 1}" if isinstance(name, int) else name
            raise self.error(f"{label} is {value:g}, not an integer {allowed[0]} to {allowed[-1]}")
        return int(value)


@dataclass(frozen=True)
class Raw:
    """A file's version, its first line, and the records of each section that any version has."""

    version: int
    case: Record
    sections: dict[str, list[Record]]


def read_raw(text: str, warnings: list[str]) -> Raw:
    """Split a file's text into records. No field is interpreted but those that give its shape.

    `warnings` is added to, even if the file is then refused.
    """
    lines = _Lines(text)
    warnings += decimal_comma_warnings(lines.with_decimal_commas())
    case = lines.first("case")
    if (version := _stated_version(case)) is None:
        version = VERSIONS[0]
        warnings.append("the first line gives no version (REV), so the file is read as version 30")
    lines.layouts = layouts(version)
    lines.skip_titles()
    while version > 33 and _SYSTEM_WIDE.fullmatch(lines.peek()):
        if lines.first("system-wide data").values[0] == "0":
            break

    sections: dict[str, list[Record]] = {name: [] for name in SECTIONS}
    last = case
    for name in sections_of(version):
        records = sections[name]
        # Some programs write version 34 without its switching devices.
        if name == "switching device" and _section_named(last, "BEGIN") == "transformer":
            continue
        if not lines.peek() and name in OPTIONAL_SECTIONS:
            break
        while (last := lines.first(name)).values[0] not in ("0", "Q", "q"):
            last.more = list(_continuation(last, lines, version))
            records.append(last)
        if last.values[0] != "0" or name == "substation":
            break
        if records and (named := _section_named(last, "END OF")) not in (None, name):
            raise InputError(
                f"line {last.line}: this ends the {name} data, but says that it ends the {named} "
                f"data; a line with 0 is missing or too many, or the version is not {version}"
            )
    return Raw(version, case, sections)


def _stated_version(case: Record) -> int | None:
    """The version that the first line gives as `REV` or in its comment, if it gives one."""
    if not NUMBER.fullmatch(case.text("IC", "0")):
        raise InputError(f"line {case.line}: this is not the first line of a PSS/E .raw file")
    if case.code("IC", 0):
        raise case.error("IC is 1, so the file holds changes to another case; save the whole case")
    in_comment = _VERSION_IN_COMMENT.search(case.comment)
    version = case.number("REV", int(in_comment[1]) if in_comment else 0)
    if version and version not in VERSIONS:
        known = f"versions {VERSIONS[0]} to {VERSIONS[-1]} are read"
        raise case.error(f"this is version {version:g}; {known}")
    return int(version) or None


def _section_named(end: Record, words: str) -> str | None:
    """The section that the comment at a section's end names after these words."""
    comment = " ".join(end.comment.upper().split())
    found = (name for name, said in SECTIONS.items() if re.search(f"{words} ({said})", comment))
    return next(found, None)


def _continuation(first: Record, lines: "_Lines", version: int) -> Iterator[Record]:
    """The further lines of the record that starts with the line `first`."""
    counts = range(1000)
    match first.kind:
        case "transformer":
            yield lines.next("impedances", first)
            third_bus = first.text("K", "0")
            has_third = not NUMBER.fullmatch(third_bus) or first.number("K", 0)
            for _ in range(3 if has_third else 2):
                yield lines.next("winding", first)
        case "two-terminal DC line" | "VSC DC line":
            yield from (lines.next("converter", first) for _ in range(2))
        case "multi-terminal DC line":
            count = sum(first.code(name, None, counts) for name in ("NCONV", "NDCBS", "NDCLN"))
            yield from (lines.next("", first) for _ in range(count))
        case "impedance correction" if version > 33:
            record = first
            count = len(first.values) - 1
            # A point whose factor is 0 ends the table.
            while count >= _CORRECTIONS_PER_LINE and record.number(len(record.values) - 2):
                yield (record := lines.next("", first))
                count = len(record.values)
        case "GNE device":
            after = 3 + first.code("NTERM", 1, counts)
            yield lines.next("GNE status", first)
            count = sum(math.ceil(first.code(after + k, 0, counts) / 10) for k in range(3))
            yield from (lines.next("", first) for _ in range(count))


class _Lines:
    """The lines of a file, without those that only explain its columns."""

    def __init__(self, text: str) -> None:
        numbered = enumerate(text.rstrip().split("\n"), 1)
        self.numbered = [each for each in numbered if not each[1].lstrip().startswith("@!")]
        self._at = 0
        self.layouts = layouts(VERSIONS[0])

    def with_decimal_commas(self) -> list[int]:
        """The lines, but for the titles, with a decimal comma outside quotes and comments."""
        return [
            number
            for number, line in self.numbered[:1] + self.numbered[3:]
            if has_decimal_comma(_QUOTED.sub("x", line).partition("/")[0])
        ]

    def skip_titles(self) -> None:
        """Pass over the two lines of free text that follow the first line."""
        self._at += 2

    def peek(self) -> str:
        """The first word of the next line that has any; empty at the end of the file."""
        while self._at < len(self.numbered):
            if (word := _TOKEN.search(self.numbered[self._at][1])) and word[0] != "/":
                return word[0]
            self._at += 1
        return ""

    def first(self, kind: str) -> Record:
        """The line that starts a record, or ends a section."""
        self.peek()
        return self._take(kind, kind)

    def next(self, layout: str, first: Record) -> Record:
        """A further line of the record that starts with `first`."""
        record = self._take(first.kind, layout)
        ends = record.values in (["0"], ["Q"]) and first.kind != "GNE device"
        if ends or not record.values:
            raise record.error(f"the record that starts on line {first.line} is not complete")
        return record

    def _take(self, kind: str, layout: str) -> Record:
        """Split the next line at commas and blanks. Two commas in a row leave an empty field."""
        if self._at >= len(self.numbered):
            last = self.numbered[-1][0] if self.numbered else 1
            raise InputError(f"line {last}: the file ends in the {kind} data; it is cut off")
        number, line = self.numbered[self._at]
        self._at += 1
        record = Record(kind, number, [], "", self.layouts.get(layout, {}))
        field_expected = True
        for token in _TOKEN.finditer(line):
            if (word := token[0]) == "/":
                record.comment = line[token.end() :]
                break
            if word in ("'", '"'):
                raise record.error(f"the quote in column {token.end()} is not closed")
            if word != "," or field_expected:
                record.values.append("" if word == "," else word)
            field_expected = word == ","
        return record
