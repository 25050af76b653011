"""The functions that a case file defines after its own. They are never run."""

import re

from polyopf.opf.files.matlab.functions import is_evaluated
from polyopf.opf.files.matlab.scanner import Scanner
from polyopf.opf.files.matlab.syntax import LineError

_DEFINITION = re.compile(r"\bfunction\b(?:\s*+(?:\[[^][]*+\]|\w++)\s*+=)?\s*+(\w++)")
_OPENS = re.compile("function|if|for|parfor|while|switch|try|do|unwind_protect|arguments")
_CLOSES = re.compile("end(function|if|for|parfor|while|switch|_try_catch|_unwind_protect)?|until")


def skip_local_functions(scanner: Scanner) -> None:
    """Go to the end of the file, unless they could change the case.

    A call to one is a call to an unknown function. That is not enough if it hides one that we
    evaluate, if it is nested and so shares the case's variables, or if statements follow it.
    """
    text = scanner.text
    start = scanner.token.start
    names = _DEFINITION.findall(text, start)
    for name in filter(is_evaluated, names):
        raise LineError(scanner.line, f"the file defines its own {name}, which is not run")
    depth = 0
    for word, position in scanner.outer_words(start):
        if _OPENS.fullmatch(word) and (depth or word == "function"):
            depth += 1
        elif depth:
            depth -= bool(_CLOSES.fullmatch(word))
        elif not _CLOSES.fullmatch(word):
            line = scanner.line + text.count("\n", start, position)
            raise LineError(line, "statements after a local function are not run; put it last")
        elif called := set(names).intersection(re.findall(r"\w++", text[:start])):
            raise LineError(
                scanner.line, f"the nested function {min(called)} could change the case"
            )
    scanner.jump(len(text))
