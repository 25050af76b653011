"""Problems written as text, read by a parser that evaluates nothing.

constraint = sum (comparison sum)+ | "Eq(" sum "," sum ")"
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-")* atom [("^" | "**") signed]
atom       = number | name | "(" sum ")" | function "(" sum ("," sum)* ")"
"""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model.constraints import Relation
from polyopf.model.exact import Rational, Terms
from polyopf.model.problem import Problem
from polyopf.readers import terms as exact
from polyopf.readers.assembly import assemble, integer_indices, natural_order
from polyopf.readers.conditions import Condition, firsts_then_rest
from polyopf.readers.lifting import FUNCTIONS, Lifting, intended_exponent

__all__ = ["parse_problem"]

_MAX_CHARACTERS = 10**7
_MAX_DEPTH = 100
_MAX_NUMBER_LENGTH = 1000
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,9})?)"
    r"|(?P<name>[^\W\d]\w*(?:\[[0-9]+\])?)"
    r"|(?P<operator>\*\*|[<>=!]=|\S)"
)
_BRACKETED = re.compile(r"\([^()]*\)")
_SPELLINGS = {"**": "^", "=": "==", "≤": "<=", "≥": ">=", "\N{MINUS SIGN}": "-"}
_COMPARISONS = "<=", ">=", "=="
_NOT_VARIABLES = {"nan", "inf", "infinity", "oo", "zoo", "pi", "π", "true", "false"}
_HINTS = {
    "<": "< is strict, so a minimum may not exist: write <=",
    ">": "> is strict, so a minimum may not exist: write >=",
    "!=": "!= is not a closed set: use <=, >= or ==",
    ",": "unexpected comma: write decimals with a point, and give each constraint by itself",
}


@exact.one_problem()
def parse_problem(
    objective: str,
    constraints: Sequence[str] = (),
    maximize: bool = False,
    integers: Sequence[str] = (),
) -> Problem:
    """A problem in real variables, in natural order of names; negated if `maximize`.

    Constraint i stays constraint i: further links of a chain such as `0 <= x <= 1` go last.
    """
    variables: dict[str, Terms] = {}

    def declare(name: str) -> Terms:
        while name in variables:  # long names are cut short
            name += "'"
        return variables.setdefault(name, exact.variable(len(variables)))

    lifting = Lifting(declare)
    cost = _Parser("the objective", objective, variables, lifting).objective()
    texts = [constraints] if isinstance(constraints, str) else constraints
    groups = [
        _Parser(f"constraint {number}", text, variables, lifting).constraint()
        for number, text in enumerate(texts, 1)
    ]
    names = list(variables)
    cost = exact.scale(cost, -1) if maximize else cost
    conditions = firsts_then_rest(groups)
    whole = integer_indices(names, integers, lifting.lifts)
    return assemble(names, natural_order(names), cost, conditions, False, whole, lifting.lifts)


class _Token(NamedTuple):
    kind: str | None
    text: str
    column: int


class _Parser:
    """Recursive descent over one expression, with a method for each rule of the grammar.

    New names are added to `variables`. An error names the `place`, and the column.
    """

    def __init__(
        self, place: str, text: str, variables: dict[str, Terms], lifting: Lifting
    ) -> None:
        self.place = place
        self.text = text
        self.variables = variables
        self.lifting = lifting
        self.depth = 0
        if len(text) > _MAX_CHARACTERS:
            raise TooLargeError(f"{place} is longer than {_MAX_CHARACTERS:,} characters")
        tokens = [
            _Token(match.lastgroup, _SPELLINGS.get(match[0], match[0]), match.start() + 1)
            for match in _TOKEN.finditer(text)
        ]
        if not tokens:
            raise InputError(f"{place} is empty")
        self.stack = [_Token("end", "", len(text) + 1), *reversed(tokens)]

    def objective(self) -> Terms:
        """The whole text as one expression."""
        terms = self._sum()
        self._expect("", "an operator")
        return terms

    def constraint(self) -> list[Condition]:
        """The whole text as a constraint: a condition for each comparison in it."""
        links = []
        if [token.text for token in self.stack[-2:]] == ["(", "Eq"]:
            del self.stack[-2:]
            left = self._sum()
            self._expect(",", "a comma")
            links.append((Relation.ZERO, exact.subtract(left, self._sum())))
            self._expect(")", "a closing parenthesis")
        else:
            left = self._sum()
            while token := self._take(*_COMPARISONS):
                right = self._sum()
                relation = Relation.ZERO if token.text == "==" else Relation.NONNEGATIVE
                sides = (right, left) if token.text == "<=" else (left, right)
                links.append((relation, exact.subtract(*sides)))
                left = right
        if not links:
            raise self._unexpected(self.stack[-1], "<=, >= or ==")
        self._expect("", "an operator")
        return [Condition(self.place, relation, [terms]) for relation, terms in links]

    def _sum(self) -> Terms:
        parts = [self._product()]
        while token := self._take("+", "-"):
            parts.append(exact.scale(self._product(), -1 if token.text == "-" else 1))
        return exact.add(parts)

    def _product(self) -> Terms:
        first = self.stack[-1]
        factors = [self._signed()]
        while token := self._take("*", "/"):
            start = self.stack[-1]
            factor = self._signed()
            if token.text == "/":
                factor = self._power(token, factor, -1, start, self.stack[-1])
            factors.append(factor)
        return self._at(first, exact.product, factors)

    def _signed(self) -> Terms:
        """An atom with its signs and its exponent."""
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise self._error(self.stack[-1], f"nested more than {_MAX_DEPTH} levels deep")
        sign = 1
        while token := self._take("+", "-"):
            sign = -sign if token.text == "-" else sign
        start = self.stack[-1]
        terms = self._atom()
        if token := self._take("^"):
            exponent = self._signed()
            if not exact.is_constant(exponent):
                raise self._error(token, "a variable exponent is not polynomial")
            terms = self._power(token, terms, intended_exponent(exponent.get((), 0)), start, token)
        self.depth -= 1
        return exact.scale(terms, sign)

    def _power(
        self, at: _Token, base: Terms, exponent: Rational, start: _Token, end: _Token
    ) -> Terms:
        """A power, whose base is written from `start` up to `end`. An error is placed `at`."""
        return self._at(at, self.lifting.power, base, exponent, partial(self._written, start, end))

    def _atom(self) -> Terms:
        """A number, a variable, a function's value, or a sum in parentheses."""
        token = self.stack.pop()
        if token.kind == "number":
            return self._number(token)
        if token.kind == "name":
            return self._call(token) if self._take("(") else self._variable(token)
        if token.text != "(":
            raise self._unexpected(token, "a number, a variable or (")
        terms = self._sum()
        self._expect(")", f"a ) for the ( of column {token.column}")
        return terms

    def _call(self, function: _Token) -> Terms:
        """A function's value, after its opening parenthesis."""
        name = function.text.lower()
        if name not in ("sqrt", "abs", "max", "min"):
            shown = excerpt(function.text)
            cause = f"the function {shown} is not polynomial, and only {FUNCTIONS} are read"
            raise self._error(function, f"{cause} (to multiply, write {shown}*(...))")
        start = self.stack[-1]
        arguments = [self._sum()]
        while name in ("max", "min") and self._take(","):
            arguments.append(self._sum())
        end = self.stack[-1]
        self._expect(")", f"a ) for the {name}( of column {function.column}")
        if name == "sqrt":
            return self._power(function, arguments[0], Fraction(1, 2), start, end)
        text = partial(self._written, start, end)
        if name == "abs":
            return self._at(function, self.lifting.absolute, arguments[0], text)
        lift = self.lifting.maximum if name == "max" else self.lifting.minimum
        return self._at(function, lift, arguments, text)

    def _written(self, start: _Token, end: _Token) -> str:
        """The text from `start` up to `end`, without a pair of parentheses around all of it."""
        written = self.text[start.column - 1 : end.column - 1].strip()
        return excerpt(written[1:-1] if _BRACKETED.fullmatch(written) else written)

    def _number(self, token: _Token) -> Terms:
        value = Decimal(token.text)
        rounded = float(token.text)
        if len(token.text) > _MAX_NUMBER_LENGTH or math.isinf(rounded) or (value and not rounded):
            raise self._error(
                token, f"{excerpt(token.text)} does not fit in floating point's range"
            )
        return exact.constant(Fraction(value)) if value else {}

    def _variable(self, token: _Token) -> Terms:
        name = token.text
        if name.lower() in _NOT_VARIABLES:
            raise self._error(token, f"{name} is not read: write a finite number in digits")
        # Python's \w takes superscripts, which would make x² a variable of its own.
        if not name.partition("[")[0].isidentifier():
            raise self._error(token, f"{excerpt(name)} is not a name: write x^2 and x2")
        return self.variables.setdefault(name, exact.variable(len(self.variables)))

    def _take(self, *texts: str) -> _Token | None:
        """Remove and return the next token, if it is one of these."""
        return self.stack.pop() if self.stack[-1].text in texts else None

    def _expect(self, text: str, wanted: str) -> None:
        if not self._take(text):
            token = self.stack[-1]
            is_factor = token.kind in ("number", "name") or token.text == "("
            raise self._unexpected(token, "an operator such as *" if is_factor else wanted)

    def _at(self, token: _Token, operation: Callable[..., Terms], *operands: object) -> Terms:
        """Do some arithmetic, and place its error at a token."""
        try:
            return operation(*operands)
        except InputError as error:
            raise type(error)(*self._error(token, str(error)).args) from None

    def _unexpected(self, token: _Token, wanted: str) -> InputError:
        found = f"'{excerpt(token.text)}'" if token.text else "the end"
        return self._error(token, _HINTS.get(token.text, f"expected {wanted}, found {found}"))

    def _error(self, token: _Token, cause: str) -> InputError:
        return InputError(f"{self.place}, column {token.column}: {cause}")
