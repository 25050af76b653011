"""Problems in the LP format of CPLEX, Gurobi, SCIP and HiGHS, with quadratic parts.

constraint = [name ":"] [name "=" number "->"] [number comparison] sum [comparison number]
sum        = (signs (term | "[" sum "]" ["/" number]))*
term       = number | [number ["*"]] power ("*" power)*
power      = name ["^" number]
"""

import logging
from fractions import Fraction
from math import inf
from pathlib import Path

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model.exact import Rational, Terms
from polyopf.readers import terms as exact
from polyopf.readers.assembly import check_variables
from polyopf.readers.conditions import Condition, at_least, between
from polyopf.readers.declared import Declared, limits_of
from polyopf.readers.file_text import (
    decoded,
    exact_number,
    file_bytes,
    number_or_infinity,
    whole_number,
)
from polyopf.readers.lp_tokens import Tokens, is_name, is_number, sections

_INFINITY = 10**20  # a limit of this size is none, as in the solvers that write the format
_INFINITE = "inf", "infinity"
_COMPARISONS = "<=", ">=", "="
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}

Side = tuple[str, Rational | float]
"""A comparison, and the limit on its right."""

log = logging.getLogger("polyopf")


def read_lp(path: Path) -> Declared:
    """The problem of an `.lp` file, with its variables in the order in which they first occur."""
    reader = _Reader()
    for tokens in sections(decoded(file_bytes(path))):
        try:
            reader.read(tokens)
        except InputError as error:
            raise type(error)(f"line {tokens.line}: {error}") from None
    return reader.finished()


class _Reader:
    """Recursive descent over one section after another."""

    def __init__(self) -> None:
        self._model = Declared()
        self._tokens = Tokens("", 0)
        self._index: dict[str, int] = {}
        self._lower: dict[int, Rational | float] = {}
        self._upper: dict[int, Rational | float] = {}
        self._listed: dict[str, set[int]] = {}
        """The variables of the sections that are lists."""
        self._strays: list[str] = []
        """The variables that are declared, and are in neither the objective nor a constraint."""

    def read(self, tokens: Tokens) -> None:
        """Add what one section says to the problem."""
        self._tokens = tokens
        if tokens.section in ("minimize", "maximize"):
            self._label()
            self._model.maximize = tokens.section == "maximize"
            self._model.objective = self._sum()
            if tokens.peek():
                raise tokens.unexpected("+, - or Subject To")
        items = {"constraints": self._constraint, "bounds": self._bound, "sets": self._ordered_set}
        while tokens.peek():
            if tokens.section in items:
                items[tokens.section]()
            else:
                self._listed.setdefault(tokens.section, set()).add(self._variable(declares=True))

    def finished(self) -> Declared:
        """The problem, once all sections are read. A variable is at least 0 by default."""
        model = self._model
        model.names = list(self._index)
        for j, name in enumerate(model.names):
            model.bounds[j] = limits_of(self._lower.get(j, 0), self._upper.get(j, inf), _INFINITY)
            if j not in self._lower and self._upper.get(j, 0) < 0:
                log.warning("warning: the upper bound of %s is under its lower, 0", excerpt(name))
        model.integers = self._listed.get("integers", set())
        for j in self._listed.get("binaries", ()):
            model.make_binary(j)
        for j in sorted(self._listed.get("semicontinuous", ())):
            self._allow_zero(j)
        if self._strays:
            names = excerpt(", ".join(self._strays))
            log.warning("warning: these are in neither the objective nor a constraint: %s", names)
        return model

    def _allow_zero(self, j: int) -> None:
        """Let a semicontinuous variable be zero, or else within its bounds."""
        model = self._model
        lower, upper = model.bounds[j]
        x = exact.variable(j)
        for end in (lower if (lower or 0) > 0 else None, upper if (upper or 0) < 0 else None):
            if end is not None:
                row = at_least(exact.product([x, x]), exact.scale(x, end))
                model.constraints.append([Condition(f"{model.names[j]} is semicontinuous", *row)])
        model.bounds[j] = lower and min(lower, 0), upper and max(upper, 0)

    def _label(self) -> str:
        """The name before a colon, if there is one."""
        tokens = self._tokens
        if tokens.peek(1) != ":":
            return ""
        label = tokens.pop()
        tokens.pop()
        return label

    def _constraint(self) -> None:
        """Read one constraint, with its name and its indicator if it has them."""
        tokens = self._tokens
        label = self._label() or f"constraint {len(self._model.constraints) + 1}"
        switch = self._indicator() if tokens.peek(3) == "->" else None
        sides = self._leading_side()
        terms = self._sum()
        if sides and () in terms and len(terms) > 1:
            raise InputError("a constant is on both sides")
        if tokens.peek() in _COMPARISONS or not sides:
            sides.append(self._side())
        if not (tokens.at_line_end or tokens.peek(1) == ":"):
            raise tokens.unexpected("the end of the line, after the one number on the right")
        ends = _ends(sides)
        rows = between(
            label, terms, limits_of(ends.get(">=", -inf), ends.get("<=", inf), _INFINITY)
        )
        if switch is not None:
            rows = [r._replace(polynomials=[exact.product([switch, *r.polynomials])]) for r in rows]
        self._model.constraints.append(rows)

    def _indicator(self) -> Terms:
        """For `b = 1 ->` or `b = 0 ->`, a polynomial that is 0 where the rest need not hold."""
        j = self._variable()
        if not (self._tokens.take("=") and (value := self._tokens.take("0", "1"))):
            raise self._tokens.unexpected("= 0 or = 1 before ->")
        self._tokens.pop()
        self._listed.setdefault("binaries", set()).add(j)
        return exact.variable(j) if value == "1" else exact.subtract(exact.ONE, exact.variable(j))

    def _bound(self) -> None:
        """Read one item, such as `0 <= x <= 1` or `x free`. A later bound replaces it."""
        tokens = self._tokens
        sides = self._leading_side()
        j = self._variable(declares=True)
        if not sides and tokens.peek().lower() == "free":
            tokens.pop()
            sides = [(">=", -inf), ("<=", inf)]
        elif tokens.peek() in _COMPARISONS or not sides:
            sides.append(self._side())
        ends = _ends(sides)
        limits_of(ends.get(">=", -inf), ends.get("<=", inf), _INFINITY)  # refused with this line
        for comparison, value in ends.items():
            (self._lower if comparison == ">=" else self._upper)[j] = value

    def _ordered_set(self) -> None:
        """`name: S1:: x:1 y:2`."""
        tokens = self._tokens
        label = self._label() or "an ordered set"
        if not ((kind := tokens.take("S1", "S2", "s1", "s2")) and tokens.take("::")):
            raise tokens.unexpected("S1:: or S2::")
        weights = {}
        while tokens.peek(1) == ":" and not is_name(tokens.peek(2)):
            j = self._variable()
            tokens.pop()
            weights[j] = self._sign() * self._number()
        self._model.add_ordered_set(label, weights, int(kind[1]))

    def _leading_side(self) -> list[Side]:
        """The side of `1 <=` at the start of a constraint or a bound, if there is one."""
        tokens = self._tokens
        signed = tokens.peek() in ("+", "-")
        first = tokens.peek(signed)
        is_limit = is_number(first) or first.lower() in _INFINITE
        if not (is_limit and tokens.peek(signed + 1) in _COMPARISONS):
            return []
        value = self._limit()
        return [(_MIRRORED[tokens.pop()], value)]

    def _side(self) -> Side:
        if not (comparison := self._tokens.take(*_COMPARISONS)):
            raise self._tokens.unexpected("+, -, <=, >= or =")
        return comparison, self._limit()

    def _limit(self) -> Rational | float:
        sign = self._sign()
        if self._tokens.peek().lower() in _INFINITE:
            return sign * number_or_infinity(self._tokens.pop())
        return sign * self._number()

    def _sum(self, bracketed: bool = False) -> Terms:
        """Terms joined by signs, which may be none. Brackets do not nest."""
        tokens = self._tokens
        parts: list[Terms] = []
        is_empty = tokens.peek() in ("", "]", *_COMPARISONS)
        while not is_empty and (not parts or tokens.peek() in ("+", "-")):
            sign = self._sign()
            if not bracketed and tokens.take("["):
                parts.append(exact.scale(self._bracket(), sign))
            else:
                parts.append(self._term(sign))
        return exact.add(parts)

    def _bracket(self) -> Terms:
        terms = self._sum(bracketed=True)
        if not self._tokens.take("]"):
            raise self._tokens.unexpected("+, -, *, ^ or ]")
        divisor = self._number() if self._tokens.take("/") else 1
        if not divisor:
            raise InputError("division by zero")
        return exact.scale(terms, 1 / Fraction(divisor))

    def _term(self, value: Rational) -> Terms:
        """The next term, times `value`."""
        tokens = self._tokens
        if is_number(tokens.peek()):
            value *= self._number()
            if not (tokens.take("*") or (is_name(tokens.peek()) and tokens.peek(1) != ":")):
                return exact.constant(value)
        factors: list[int] = []
        while True:
            j = self._variable()
            power = whole_number(tokens.pop()) if tokens.take("^") else 1
            if not 0 <= power <= exact.MAX_DEGREE - len(factors):
                raise TooLargeError(f"a degree must be between 0 and {exact.MAX_DEGREE}")
            factors += [j] * power
            if not tokens.take("*"):
                return exact.term(value, factors)

    def _sign(self) -> int:
        sign = 1
        while token := self._tokens.take("+", "-"):
            sign = -sign if token == "-" else sign
        return sign

    def _number(self) -> Rational:
        if not is_number(self._tokens.peek()):
            raise self._tokens.unexpected("a number")
        return exact_number(self._tokens.pop())

    def _variable(self, declares: bool = False) -> int:
        """The number of the next token's variable. `declares` says that this is no use of it."""
        name = self._tokens.peek()
        if name not in self._index:
            if not is_name(name) or name.lower() in (*_INFINITE, "nan"):
                raise self._tokens.unexpected("a variable")
            self._index[name] = len(self._index)
            self._strays += [name] * declares
            check_variables(len(self._index))
        return self._index[self._tokens.pop()]


def _ends(sides: list[Side]) -> dict[str, Rational | float]:
    """The limits of one or two sides, under `>=` and `<=`."""
    ends = [(c, value) for each, value in sides for c in ("<=", ">=") if each in (c, "=")]
    if len(dict(ends)) < len(ends):
        raise InputError("two limits are on the same side")
    return dict(ends)
