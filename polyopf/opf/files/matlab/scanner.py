"""Cut MATLAB text into tokens, one at a time, so that plain tables can be jumped over."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from polyopf.opf.files.limits import Budget
from polyopf.opf.files.matlab.syntax import LineError

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]++|\.\.\.[^\n]*+(?:\n|\Z)|[%\#][^\n]*+)
      | (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z][A-Za-z0-9_]*+)
      | (?P<symbol>(?<=[\w)\]}'"])'|\.[*/^']|[<>=~!]=|&&|\|\||[-+*/^<>=~!&|:,;.()\[\]{}\n])
      | (?P<quote>['"])
      | (?P<eof>\Z)""",
    re.VERBOSE,
)
# What decides where a statement ends: comments, quoted texts, brackets and separators.
_OUTLINE = re.compile(
    r"""\.\.\.[^\n]*+\n | [%\#][^\n]*+ | (?<![\w)\]}'".])'(?:[^'\n]|'')*+' | "[^"\n]*+"
      | [<>=~!]= | (?<=[\w)\]}'".])' | (?P<mark>[][(){};,\n='"])""",
    re.VERBOSE,
)
_WORDS = re.compile(_OUTLINE.pattern + r"| (?<![\w.])(?P<word>[A-Za-z]\w*+)", re.VERBOSE)
_BLOCK_COMMENT = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)


class Token(NamedTuple):
    """``kind`` is number, name, string, eof, or a symbol's text. ``start:stop`` is its place."""

    kind: str
    text: str
    start: int
    stop: int
    line: int
    after_space: bool

    def __str__(self) -> str:
        special = {"eof": "end of the file (is it cut off?)", "\n": "end of the line"}
        return special.get(self.kind, repr(self.text[:40]))


class Scanner:
    """Reads a text from start to end. ``token`` is the next token, and ``take`` moves past it."""

    def __init__(self, text: str, budget: Budget) -> None:
        self.text = _without_block_comments(text)
        self._budget = budget
        self.line = 1
        self._counted = 0
        self.jump(0)

    def take(self) -> Token:
        """Return the next token, and move past it."""
        token = self.token
        self.jump(token.stop)
        return token

    def jump(self, position: int) -> None:
        """Go forward to the first token at or after ``position``."""
        start = position
        while (match := _TOKEN.match(self.text, start)) and match.lastgroup == "space":
            self._budget.step()
            start = match.end()
        self._budget.step()
        self.line += self.text.count("\n", self._counted, start)
        self._counted = start
        if match is None:
            character = self.text[start]
            if character == "@":
                raise LineError(self.line, "function handles (@), as in userfcn, are not modelled")
            raise LineError(
                self.line, f"unexpected character {character!r} (U+{ord(character):04X})"
            )
        kind = str(match.lastgroup)
        text = match.group()
        stop = match.end()
        if kind == "quote":
            quote = text
            stop = self._string_end(start)
            kind = "string"
            text = self.text[start + 1 : stop - 1].replace(2 * quote, quote)
        elif kind == "symbol":
            kind = text.replace("!", "~")
        self.token = Token(kind, text, start, stop, self.line, start > position)

    def statement_end(self, start: int) -> int | None:
        """Where the expression from ``start`` ends, if it is whole and holds no assignment."""
        depth = 0
        for found in _OUTLINE.finditer(self.text, start):
            if (mark := found["mark"]) is None:
                continue
            depth += (mark in "([{") - (mark in ")]}")
            if depth < 0 or mark in "='\"":
                return None
            if depth == 0 and mark in ";,\n":
                return found.start() if found.start() >= self._counted else None
        return None

    def outer_words(self, start: int) -> Iterator[tuple[str, int]]:
        """The names outside comments, quotes and brackets from ``start`` on, with their places."""
        depth = 0
        for found in _WORDS.finditer(self.text, start):
            if mark := found["mark"]:
                depth += (mark in "([{") - (mark in ")]}")
            elif found["word"] and not depth:
                yield found["word"], found.start()

    def _string_end(self, start: int) -> int:
        """The position after the quote that closes the text at ``start``. Two in a row do not."""
        quote = self.text[start]
        stop = start
        while True:
            self._budget.step()
            close = self.text.find(quote, stop + 1)
            if close < 0 or self.text.find("\n", stop, close) >= 0:
                raise LineError(self.line, "a quoted text is not closed (is the file cut off?)")
            stop = close + 1
            if not self.text.startswith(quote, stop):
                return stop


def _without_block_comments(text: str) -> str:
    """Empty the lines from ``%{`` to its ``%}``; they nest. Line numbers stay."""
    if "%{" not in text and "#{" not in text:
        return text
    kept = []
    depth = 0
    start = 0
    for mark in _BLOCK_COMMENT.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise LineError(text.count("\n", 0, start) + 1, "this block comment is never closed")
    return "".join([*kept, text[start:]])
