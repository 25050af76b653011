"""Split an LP file into sections, and each section into tokens."""

import re
from collections.abc import Iterator

from polyopf.errors import InputError, excerpt
from polyopf.readers.assembly import check_count
from polyopf.readers.file_text import UNSIGNED_NUMBER

_KEYWORDS = {
    "multiple": r"(?:min|max)imi[sz]e\s+multi-objectives",
    "minimize": r"minimi[sz]e|minimum|min",
    "maximize": r"maximi[sz]e|maximum|max",
    "constraints": r"subject\s+to|such\s+that|s\.t\.?|st\.?|lazy\s+constraints|user\s+cuts",
    "unread": r"general\s+constraints?|gencons|pwl(?:obj)?|scenario",
    "bounds": r"bounds?",
    "integers": r"generals?|gen|integers?",
    "binaries": r"binary|binaries|bin",
    "semicontinuous": r"semi-continuous|semis?",
    "sets": r"sos",
    "end": r"end",
}
# A keyword starts its line. Before a colon, a comparison or `free`, the word is a name.
_HEADING = re.compile(
    "(?:" + "|".join(f"(?P<{name}>{words})" for name, words in _KEYWORDS.items()) + ")"
    r"(?:\s*:$|$|\s(?!\s*(?:[:<>=]|free$)))",
    re.IGNORECASE,
)
_NAME_CHARACTER = r"[^\s\[\]+\-*^<>=:≤≥\N{MINUS SIGN}]"
_NAME = rf"(?![0-9.,;/]){_NAME_CHARACTER}(?:{_NAME_CHARACTER}|\[[^\s\[\]]*\])*"
_TOKEN = re.compile(rf"{UNSIGNED_NUMBER}|{_NAME}|[<>=]=|=[<>]|->|::|\S")
_SPELLINGS = {"<": "<=", "=<": "<=", "≤": "<=", ">": ">=", "=>": ">=", "≥": ">=", "==": "="}
_SPELLINGS["\N{MINUS SIGN}"] = "-"
_COMMENT = re.compile(r"\\.*")

is_name = re.compile(_NAME).fullmatch
is_number = re.compile(UNSIGNED_NUMBER).fullmatch


class Tokens:
    """The tokens of one section, with their lines. After the last comes the empty text."""

    def __init__(self, section: str, line: int) -> None:
        self.section = section
        self.texts: list[str] = []
        self._lines: list[int] = []
        self._heading = line
        self._place = 0

    def add_line(self, number: int, text: str) -> None:
        found = [_SPELLINGS.get(token, token) for token in _TOKEN.findall(text)]
        self.texts += found
        self._lines += [number] * len(found)

    @property
    def line(self) -> int:
        """The line of the token that was taken last."""
        return self._lines[self._place - 1] if self._place else self._heading

    @property
    def at_line_end(self) -> bool:
        return self._place == len(self._lines) or self._lines[self._place] > self.line

    def peek(self, ahead: int = 0) -> str:
        place = self._place + ahead
        return self.texts[place] if place < len(self.texts) else ""

    def pop(self) -> str:
        token = self.peek()
        self._place += bool(token)
        return token

    def take(self, *texts: str) -> str:
        """Remove and return the next token if it is one of these; else the empty text."""
        return self.pop() if self.peek() in texts else ""

    def unexpected(self, wanted: str) -> InputError:
        """The error for the next token, which is taken so that `line` is its own."""
        token = self.pop()
        found = f"'{excerpt(token)}'" if token else "the end of the section"
        hints = {",": ": write decimals with a point", ";": ": lp_solve's format is not read"}
        return InputError(f"expected {wanted}, found {found}{hints.get(token, '')}")


def sections(text: str) -> Iterator[Tokens]:
    """The sections of a file, up to its `End`. The first is the objective."""
    text = _COMMENT.sub("", text)
    # Counted first, so that a file with far too many terms is refused at once.
    signs = sum(text.count(s) - text.count(f"e{s}") - text.count(f"E{s}") for s in "+-")
    check_count(signs, "terms")
    current: Tokens | None = None
    words: set[str] = set()  # so far: an indented keyword that is among them is a variable
    noted = 0
    for number, line in enumerate(text.split("\n"), 1):
        if not (content := line.strip()):
            continue
        heading = _HEADING.match(content)
        section = (heading.lastgroup or "") if heading else ""
        if heading and current:
            words.update(current.texts[noted:])
            noted = len(current.texts)
            is_variable = heading[section] in words and line[0].isspace()
            section = "" if is_variable else section
        if fault := _misplaced(section, current, content):
            raise InputError(f"line {number}: {fault}")
        if heading and section:
            yield from [current] if current else []
            current = Tokens(section, number)
            noted = 0
            content = content[heading.end() :]
        assert current is not None
        current.add_line(number, content)
    if current is None or current.section != "end":
        yield from [current] if current else []
        last = text.rstrip().count("\n") + 1
        raise InputError(f"line {last}: the file is cut off: its last line must be End")


def _misplaced(section: str, current: Tokens | None, content: str) -> str | None:
    """Why a line cannot come here; None if it can. `section` is the one that it opens, if any."""
    shown = f"'{excerpt(content)}'"
    if section in ("multiple", "unread"):
        return f"the section {shown} is not read"
    if current is None and section not in ("minimize", "maximize"):
        hint = ": lp_solve's format is not read" * (content[-1] == ";" or content[:2] == "/*")
        return f"expected Minimize or Maximize, found {shown}{hint}"
    if current and current.section == "end":
        return f"{shown} comes after End"
    if current and section in ("minimize", "maximize"):
        return "there is a second objective"
    return None
