"""The expressions of an `.nl` file, which are written with each operator before its operands."""

from collections.abc import Callable
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

from polyopf.errors import InputError, excerpt
from polyopf.model import letters
from polyopf.model.exact import Terms, rounded
from polyopf.readers import terms as exact
from polyopf.readers.lifting import FUNCTIONS, Lifting, intended_exponent
from polyopf.readers.nl_stream import Stream

_NAMED_TERMS = 4  # of a polynomial, in the name of a variable for a function of it
_COUNTED = -1  # the number of operands follows the operator
_OPERATORS = {
    0: ("+", 2),
    1: ("-", 2),
    2: ("*", 2),
    3: ("/", 2),
    5: ("^", 2),
    6: ("less", 2),
    11: ("min", _COUNTED),
    12: ("max", _COUNTED),
    15: ("abs", 1),
    16: ("negative", 1),
    39: ("sqrt", 1),
    54: ("+", _COUNTED),
    76: ("^", 2),
    77: ("square", 1),
    78: ("^", 2),
}
_REFUSED = {
    4: "mod",
    13: "floor",
    14: "ceil",
    35: "if-then-else",
    **dict(enumerate(["tanh", "tan", "sqrt", "sinh", "sin", "log10", "log", "exp", "cosh"], 37)),
    **dict(enumerate(["cos", "atanh", "atan2", "atan", "asinh", "asin", "acosh", "acos"], 46)),
    **dict(enumerate(["div", "precision", "round", "trunc", "count", "numberof"], 55)),
    64: "a piecewise linear term",
}
_NUMBERS = {"n": "d", "s": "s", "l": "i"}


class _Open(NamedTuple):
    """An operator with the operands that it has, and a list of the one number that it needs."""

    name: str
    operands: list[Terms]
    needed: list[int]


def read_expression(
    stream: Stream, variable: Callable[[int], Terms], lifting: Lifting, names: list[str]
) -> Terms:
    """The next expression. It is read without recursion, since long sums are nested deeply."""
    waiting: list[_Open] = []
    while True:
        key = stream.key()
        if key == "o":
            name, count = _operator(stream)
            if waiting and name == waiting[-1].name == "+":  # one long sum is added up once
                waiting[-1].needed[0] += count - 1
            else:
                waiting.append(_Open(name, [], [count]))
            continue
        if key == "v":
            value = variable(*stream.fields("i"))
        elif key in _NUMBERS:
            value = exact.constant(*stream.fields(_NUMBERS[key]))
        elif key in ("f", "h"):
            raise InputError("external functions are not read")
        else:
            found = f"found '{excerpt(key)}'" if key else "but the file is cut off"
            raise InputError(f"expected an operator, a variable or a number, {found}")
        while waiting:
            name, operands, (needed,) = waiting[-1]
            operands.append(value)
            if len(operands) < needed:
                break
            waiting.pop()
            value = _applied(name, operands, lifting, names)
        else:
            return value


def _operator(stream: Stream) -> tuple[str, int]:
    """The name of the next operator, and its number of operands."""
    (code,) = stream.fields("i")
    if code not in _OPERATORS:
        name = _REFUSED.get(code, f"the operator o{code}")
        raise InputError(f"{name} is not polynomial, and only {FUNCTIONS} are read")
    name, count = _OPERATORS[code]
    if count == _COUNTED and (count := stream.fields("i")[0]) < 1:
        raise InputError(f"o{code} has {count} operands")
    return name, count


def _applied(name: str, operands: list[Terms], lifting: Lifting, names: list[str]) -> Terms:
    """The value of an operator. `names` are those of the variables, to name a new one by."""
    first = operands[0]
    last = operands[-1]

    def text(*parts: Terms) -> Callable[[], str]:
        return lambda: excerpt(", ".join(_as_text(terms, names) for terms in parts))

    match name:
        case "+":
            return exact.add(operands)
        case "-":
            return exact.subtract(first, last)
        case "*":
            return exact.product(operands)
        case "/":
            return exact.product([first, lifting.power(last, -1, text(last))])
        case "^":
            if not exact.is_constant(last):
                raise InputError("a variable exponent is not polynomial")
            return lifting.power(first, intended_exponent(last.get((), 0)), text(first))
        case "square":
            return exact.power(first, 2)
        case "sqrt":
            return lifting.power(first, Fraction(1, 2), text(first))
        case "abs":
            return lifting.absolute(first, text(first))
        case "less":
            excess = exact.subtract(first, last)
            return lifting.maximum([excess, {}], text(excess, {}))
        case "max":
            return lifting.maximum(operands, text(*operands))
        case "min":
            return lifting.minimum(operands, text(*operands))
    return exact.scale(first, -1)


def _as_text(terms: Terms, names: list[str]) -> str:
    """The first terms of a real polynomial, with six digits: enough to name a variable."""
    words = []
    for monomial, value in islice(terms.items(), _NAMED_TERMS):
        factors = [names[letters.variable(x)] for x in monomial]
        words.append("*".join([f"{rounded(value):g}"] * (value != 1 or not factors) + factors))
    words += ["..."] * (len(terms) > _NAMED_TERMS)
    return " + ".join(words).replace("+ -", "- ") or "0"
