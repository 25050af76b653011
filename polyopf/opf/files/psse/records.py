"""Split a ``.raw`` file into sections of records. Each record knows its line."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from polyopf.errors import InputError
from polyopf.opf.files.psse.layouts import NEW_IN_34, SECTIONS, VERSIONS, layouts

# Text in quotes, which may hold an apostrophe; a bare word; or a comma, a slash or a stray quote.
_TOKEN = re.compile(r"""'.*?'(?![^\s,/])|".*?"(?![^\s,/])|[^\s,/'"]+|\S""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?", re.IGNORECASE | re.ASCII)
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
        return InputError(f"line {self.line}: {self.kind}: {cause}")

    def text(self, name: str | int, default: str = "") -> str:
        position = name if isinstance(name, int) else self.layout.get(name, len(self.values))
        value = self.values[position] if position < len(self.values) else ""
        return (value[1:-1].strip() if value[:1] in ("'", '"') else value) or default

    def number(self, name: str | int, default: float | None = None) -> float:
        """The field of this name, or at this position. Without a `default` it must be given."""
        label = f"field {name + 1}" if isinstance(name, int) else name
        if not (text := self.text(name)):
            if default is None:
                raise self.error(f"{label} is missing")
            return default
        value = float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise self.error(f"{label} is {text[:40]!r}, which is not a number")
        return value

    def code(self, name: str | int, default: int | None, allowed: range = range(2)) -> int:
        """An integer; by default a status."""
        value = self.number(name, default)
        if value != int(value) or int(value) not in allowed:
            label = f"field {name + 1}" if isinstance(name, int) else name
            raise self.error(f"{label} is {value:g}, not an integer {allowed[0]} to {allowed[-1]}")
        return int(value)


@dataclass(frozen=True)
class Raw:
    version: int
    case: Record
    sections: dict[str, list[Record]]


def read_raw(text: str) -> Raw:
    lines = _Lines(text)
    case = lines.first("case")
    version = _version(case)
    lines.layouts = layouts(version)
    lines.skip_titles()
    while version > 33 and _SYSTEM_WIDE.fullmatch(lines.peek()):
        if lines.first("system-wide data").values[0] == "0":
            break

    sections: dict[str, list[Record]] = {name: [] for name in SECTIONS}
    last = case
    for name, records in sections.items():
        # Some programs write version 34 without its switching devices.
        is_skipped = name == "switching device" and _names(last, "BEGIN") == "transformer"
        if is_skipped or (version == 33 and name in NEW_IN_34):
            continue
        if not lines.peek() and name in ("GNE device", "induction machine", "substation"):
            break
        while (last := lines.first(name)).values[0] not in ("0", "Q", "q"):
            last.more = list(_continuation(last, lines, version))
            records.append(last)
        if last.values[0] != "0" or name == "substation":
            break
        if records and (named := _names(last, "END OF")) not in (None, name):
            raise InputError(
                f"line {last.line}: this ends the {name} data, but says that it ends the {named} "
                f"data; a line with 0 is missing or too many, or the version is not {version}"
            )
    return Raw(version, case, sections)


def _version(case: Record) -> int:
    known = f"versions {VERSIONS[0]} to {VERSIONS[-1]} are read"
    if not _NUMBER.fullmatch(case.values[0]):
        raise InputError(f"line {case.line}: this is not the first line of a PSS/E .raw file")
    if not case.text("REV"):
        raise case.error(f"it gives no version (REV), as before version 30; {known}")
    if (version := case.number("REV")) not in VERSIONS:
        raise case.error(f"this is version {version:g}; {known}")
    if case.code("IC", 0):
        raise case.error("IC is 1, so the file holds changes to another case; save the whole case")
    return int(version)


def _names(end: Record, words: str) -> str | None:
    """The section that the comment at a section's end names after these words."""
    comment = " ".join(end.comment.upper().split())
    found = (name for name, said in SECTIONS.items() if re.search(f"{words} ({said})", comment))
    return next(found, None)


def _continuation(first: Record, lines: "_Lines", version: int) -> Iterator[Record]:
    counts = range(1000)
    match first.kind:
        case "transformer":
            yield lines.next("impedances", first)
            for _ in range(3 if first.number("K", 0) else 2):
                yield lines.next("winding", first)
        case "two-terminal DC line" | "VSC DC line":
            yield from (lines.next("converter", first) for _ in range(2))
        case "multi-terminal DC line":
            count = sum(first.code(name, None, counts) for name in ("NCONV", "NDCBS", "NDCLN"))
            yield from (lines.next("", first) for _ in range(count))
        case "impedance correction" if version > 33:
            record, count = first, len(first.values) - 1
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
        self._lines = [each for each in numbered if not each[1].lstrip().startswith("@!")]
        self._at = 0
        self.layouts = layouts(VERSIONS[0])

    def skip_titles(self) -> None:
        self._at += 2

    def peek(self) -> str:
        """The first word of the next line that has any; empty at the end of the file."""
        while self._at < len(self._lines):
            if (word := _TOKEN.search(self._lines[self._at][1])) and word[0] != "/":
                return word[0]
            self._at += 1
        return ""

    def first(self, kind: str) -> Record:
        """The line that starts a record, or ends a section."""
        self.peek()
        return self._take(kind, kind)

    def next(self, layout: str, first: Record) -> Record:
        record = self._take(first.kind, layout)
        ends = record.values in (["0"], ["Q"]) and first.kind != "GNE device"
        if ends or not record.values:
            raise record.error(f"the record that starts on line {first.line} is not complete")
        return record

    def _take(self, kind: str, layout: str) -> Record:
        if self._at >= len(self._lines):
            last = self._lines[-1][0] if self._lines else 1
            raise InputError(f"line {last}: the file ends in the {kind} data; it is cut off")
        number, line = self._lines[self._at]
        self._at += 1
        record = Record(kind, number, [], "", self.layouts.get(layout, {}))
        awaited = True
        for token in _TOKEN.finditer(line):
            if (word := token[0]) == "/":
                record.comment = line[token.end() :]
                break
            if word in ("'", '"'):
                raise record.error(f"the quote in column {token.end()} is not closed")
            if word != "," or awaited:
                record.values.append("" if word == "," else word)
            awaited = word == ","
        return record
