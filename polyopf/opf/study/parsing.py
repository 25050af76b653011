"""Evaluate the expressions of a study file. They have Python's syntax, and are never run as Python.

Only arithmetic, comparisons, comprehensions, four functions and the model's own tables are known.
"""

from __future__ import annotations

import ast
import cmath
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from fractions import Fraction
from numbers import Number
from typing import Any

from polyopf.errors import InputError, excerpt
from polyopf.opf.study.expressions import Comparison, Expression
from polyopf.opf.study.nets import NetTables

Names = Mapping[str, Any]

_MAX_DEGREE = 64
_MAX_COEFFICIENT_BITS = 20_000
_SPELLINGS = str.maketrans(
    {
        "^": "**",
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
        "\N{SUPERSCRIPT TWO}": "**2 ",
        "\N{NO-BREAK SPACE}": " ",
    }
)
_ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable] = {
    ast.LtE: operator.le,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
    ast.NotEq: operator.ne,
}
FUNCTIONS = "abs", "len", "range", "sum"
"""The functions that an expression may call."""


def parse(text: str) -> ast.expr:
    """The syntax tree of an expression, which may span lines and use `^` for a power."""
    if not text.strip():
        raise InputError("the expression is empty")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({text.translate(_SPELLINGS)}\n)", mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("the expression is too long to read: use sum(... for ...)") from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error)).split(". ")[0]
        if re.search(r"(?<![<>=!])=(?!=)", text):
            cause = "compare with <=, >= or =="
        elif re.search(r"(?<![\w.])[\d.]+\s*(?!for\b|if\b|in\b|[eE][-+\d])[^\W\d]", text):
            cause = "write a product as 2*x, and a number without a unit"
        raise InputError(f"cannot read {excerpt(text)!r}: {cause}") from None
    if isinstance(tree, ast.Tuple):
        raise InputError(
            f"{excerpt(text)!r} has a comma: write 1.5 for 1,5, and put a list in [brackets]"
        )
    return tree


def names_in(tree: ast.expr) -> set[str]:
    """The names that an expression takes from outside."""
    found = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in found if isinstance(node.ctx, ast.Store)}
    return {node.id for node in found} - bound


class Evaluator:
    """Evaluates trees, in at most so many `steps` altogether. A step is a node or a term."""

    def __init__(self, steps: int) -> None:
        self._steps_left = steps

    def __call__(self, tree: ast.expr, names: Names) -> Any:
        """A number, an expression, a comparison, or a list of those."""
        try:
            return self._value(tree, names)
        except RecursionError:
            raise InputError("the expression is nested too deeply") from None

    def _spend(self, steps: int) -> None:
        self._steps_left -= steps
        if self._steps_left < 0:
            raise InputError("the study has too many terms for a network of this size")

    def _value(self, node: ast.expr, names: Names) -> Any:
        self._spend(1)
        match node:
            case ast.Constant(value) if type(value) in (int, float, complex):
                return _finite(value)
            case ast.Name(name):
                if name not in names:
                    raise InputError(f"unknown name {excerpt(name)!r}: {choices(name, names)}")
                return names[name]
            case ast.BinOp():
                return self._arithmetic(node, names)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                value = self._quantity(operand, names)
                self._spend(getattr(value, "_size", 0))
                return -value if isinstance(sign, ast.USub) else value
            case ast.Compare():
                return self._compared(node, names)
            case ast.Attribute(owner, name):
                return _attribute(self._value(owner, names), owner, name)
            case ast.Subscript(owner, index):
                return _entry(self._value(owner, names), owner, self._value(index, names))
            case ast.Call(ast.Name(name), arguments, []) if name in FUNCTIONS:
                return self._function(name, arguments, names)
            case ast.Call(ast.Attribute(owner, name), [], []):
                return self._method(self._value(owner, names), node, name)
            case ast.Call():
                raise InputError(
                    f"cannot compute {_shown(node)}: the functions are {', '.join(FUNCTIONS)}; "
                    "for others, write a polynomial that approximates them"
                )
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item, names) for item in items]
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops):
                return [self._value(item, inner) for inner in self._scopes(loops, names)]
        raise InputError(f"{_shown(node)} is not allowed in a study file")

    def _quantity(self, node: ast.expr, names: Names) -> Any:
        value = self._value(node, names)
        if isinstance(value, bool) or not isinstance(value, Number | Expression):
            raise InputError(f"{_shown(node)} is neither a number nor a quantity such as gen[1].p")
        return value

    def _arithmetic(self, node: ast.BinOp, names: Names) -> Any:
        """A long sum leans to the left, so that side is walked without recursion."""
        chain = [node]
        while isinstance(chain[-1].left, ast.BinOp):
            chain.append(chain[-1].left)
        value = self._quantity(chain[-1].left, names)
        for step in reversed(chain):
            if type(step.op) not in _ARITHMETIC:
                raise InputError("the operators are + - * / and ^")
            value = self._combined(type(step.op), value, self._quantity(step.right, names))
        return value

    def _combined(self, kind: type, left: Any, right: Any) -> Any:
        if kind is ast.Pow and isinstance(left, int) and isinstance(right, int) and right > 1024:
            left = float(left)  # it overflows at once, where a whole number would fill the memory
        try:
            value = _ARITHMETIC[kind](left, right)
        except ZeroDivisionError:
            raise InputError("division by zero") from None
        except OverflowError:
            raise InputError("a number is too large") from None
        if not isinstance(value, Expression):
            return _finite(value)
        if kind in (ast.Add, ast.Sub):
            self._spend(getattr(right, "_size", 0))
            return value
        self._spend(len(value._terms))
        for monomial, coefficient in value._terms.items():
            if len(monomial) > _MAX_DEGREE:
                raise InputError(f"a term's degree is over the limit of {_MAX_DEGREE}")
            top, bottom = Fraction(coefficient).as_integer_ratio()
            if top.bit_length() + bottom.bit_length() > _MAX_COEFFICIENT_BITS:
                raise InputError("a coefficient has too many digits")
        return value

    def _compared(self, node: ast.Compare, names: Names) -> Any:
        """A constraint; two for a range; or, of numbers, true or false."""
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In | ast.NotIn):
            value = self._quantity(node.left, names)
            is_in = value in self._items(node.comparators[0], names)
            return is_in == isinstance(node.ops[0], ast.In)
        sides = [self._quantity(side, names) for side in (node.left, *node.comparators)]
        found = []
        for sign, left, right in zip(node.ops, sides, sides[1:], strict=False):
            if type(sign) not in _COMPARISONS or complex in (type(left), type(right)):
                raise InputError(f"{_shown(node)}: compare real quantities with <=, >= or ==")
            found.append(_COMPARISONS[type(sign)](left, right))
        if not any(isinstance(each, Comparison) for each in found):
            return all(found)
        return found if len(found) > 1 else found[0]

    def _holds(self, node: ast.expr, names: Names) -> bool:
        """The condition of a comprehension, which is about numbers."""
        match node:
            case ast.BoolOp(word, parts):
                combine = all if isinstance(word, ast.And) else any
                return combine(self._holds(part, names) for part in parts)
            case ast.UnaryOp(ast.Not(), part):
                return not self._holds(part, names)
        value = self._value(node, names)
        if not isinstance(value, Number):
            raise InputError(f"if {_shown(node)}: a condition is about numbers, such as b.pd > 0")
        return bool(value)

    def _function(self, name: str, arguments: list[ast.expr], names: Names) -> Any:
        if name == "range":
            ends = [self._value(each, names) for each in arguments]
            if not 1 <= len(ends) <= 3 or {type(x) for x in ends} != {int} or ends[2:] == [0]:
                raise InputError("range takes whole numbers: range(1, 4) is 1, 2 and 3")
            numbers = range(*ends)
            self._spend(len(numbers[: self._steps_left + 1]))
            return list(numbers)
        if len(arguments) != 1:
            raise InputError(f"{name} takes one argument")
        if name == "abs":
            return abs(self._quantity(arguments[0], names))
        items = self._items(arguments[0], names)
        if name == "len":
            return len(items)
        total: Any = 0
        for item in items:
            if isinstance(item, bool) or not isinstance(item, Number | Expression):
                raise InputError("sum adds quantities, as in sum(g.p for g in gen.values())")
            total = self._combined(ast.Add, total, item)
        return total

    def _method(self, owner: Any, node: ast.expr, name: str) -> Any:
        if isinstance(owner, Mapping) and name in ("values", "keys", "items"):
            self._spend(len(owner))
            return list(getattr(owner, name)())
        if isinstance(owner, Expression) and name == "conjugate":
            return owner.conjugate()
        raise InputError(f"cannot compute {_shown(node)}: a table has values(), keys() and items()")

    def _items(self, node: ast.expr, names: Names) -> list:
        value = self._value(node, names)
        if not isinstance(value, list | tuple | Mapping):
            raise InputError(f"{_shown(node)} is neither a list nor a table")
        self._spend(len(value))
        return list(value)

    def _scopes(self, loops: list[ast.comprehension], names: Names) -> Iterator[Names]:
        """The names for each turn of nested loops. One mapping is changed and yielded again."""
        loop, *rest = loops
        inner = dict(names)
        self._spend(len(inner) // 100)
        for item in self._items(loop.iter, names):
            _assign(loop.target, item, inner)
            if all(self._holds(condition, inner) for condition in loop.ifs):
                yield from self._scopes(rest, inner) if rest else [inner]


def choices(word: str, known: Any) -> str:
    """What to write in place of an unknown word: the nearest of the `known`, or all of them."""
    if near := get_close_matches(word.lower(), list(known), 1):
        return f"did you mean {excerpt(near[0])}?"
    return f"use one of {', '.join(map(excerpt, list(known)[:20]))}"


def _assign(target: ast.expr, value: Any, names: dict[str, Any]) -> None:
    if isinstance(target, ast.Name):
        names[target.id] = value
        return
    parts = getattr(target, "elts", None)
    if parts is None or not isinstance(value, list | tuple) or len(value) != len(parts):
        raise InputError(f"for {_shown(target)}: write `for k, g in gen.items()` or the like")
    for part, each in zip(parts, value, strict=True):
        _assign(part, each, names)


def _attribute(owner: Any, node: ast.expr, name: str) -> Any:
    """A public quantity of one of the model's objects. Methods are not values."""
    if isinstance(owner, NetTables) and not name.startswith("_"):
        return getattr(owner, name)
    if isinstance(owner, Mapping | list | tuple | Comparison | NetTables):
        raise InputError(f"{_shown(node)} has no {excerpt(name)}: write gen[1].p or the like")
    known = ["real", "imag"]
    if not isinstance(owner, Expression | Number):
        public = (each for each in dir(owner) if not each.startswith("_"))
        known = [each for each in public if not callable(getattr(type(owner), each, None))]
    if name not in known:
        raise InputError(f"{_shown(node)} has no {excerpt(name)}: it has {', '.join(known)}")
    return getattr(owner, name)


def _entry(owner: Any, node: ast.expr, index: Any) -> Any:
    if isinstance(owner, Mapping):
        return owner[index]
    if not isinstance(owner, list | tuple):
        raise InputError(f"{_shown(node)} is neither a list nor a table")
    if type(index) is not int or not -len(owner) <= index < len(owner):
        raise InputError(f"{_shown(node)} has {len(owner)} entries, counted from 0")
    return owner[index]


def _finite(number: Any) -> Any:
    if (isinstance(number, int) and number.bit_length() > 1023) or not cmath.isfinite(number):
        raise InputError("a number is too large")
    return number


def _shown(node: ast.expr) -> str:
    return excerpt(ast.unparse(node))
