"""The syntax tree. ``line`` counts from 1."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polyopf.errors import InputError


class LineError(InputError):
    """An error that already names its line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


@dataclass(frozen=True, slots=True)
class Constant:
    value: float | str


@dataclass(frozen=True, slots=True)
class Subscript:
    """``(a, b)`` or ``{a, b}``; ``None`` is a lone colon."""

    bracket: Literal["(", "{"]
    arguments: tuple["Expression | None", ...]


@dataclass(frozen=True, slots=True)
class Reference:
    """A variable or function, then fields (as text) and subscripts: ``mpc.bus(:, PD)``."""

    name: str
    path: tuple[str | Subscript, ...] = ()


@dataclass(frozen=True, slots=True)
class End:
    """``end`` inside a subscript."""


@dataclass(frozen=True, slots=True)
class Unary:
    operator: str
    operand: "Expression"


@dataclass(frozen=True, slots=True)
class Chain:
    """Operators applied from left to right; a transpose has no operand.

    A list rather than a tree, so that a long sum is not a deep recursion.
    """

    first: "Expression"
    rest: tuple[tuple[str, "Expression | None"], ...]


@dataclass(frozen=True, slots=True)
class Range:
    start: "Expression"
    step: "Expression"
    stop: "Expression"


@dataclass(frozen=True, slots=True)
class Rows:
    """One row of expressions, or a block of plain rows that is already an array."""

    line: int
    content: tuple["Expression", ...] | np.ndarray


@dataclass(frozen=True, slots=True)
class Matrix:
    """``[...]``, or ``{...}`` if ``is_cell``."""

    rows: tuple[Rows, ...]
    is_cell: bool


@dataclass(frozen=True, slots=True)
class Unparsed:
    """A value or a condition in syntax that is not supported, and the names in it."""

    error: LineError
    names: frozenset[str]


Expression = Constant | Reference | End | Unary | Chain | Range | Matrix | Unparsed


@dataclass(frozen=True, slots=True)
class Assign:
    line: int
    target: Reference
    value: Expression


@dataclass(frozen=True, slots=True)
class Unpack:
    """``[a, b] = f``."""

    line: int
    names: tuple[str, ...]
    call: Reference


@dataclass(frozen=True, slots=True)
class Command:
    """A name or call that stands alone, such as ``define_constants`` or ``return``."""

    line: int
    call: Reference


@dataclass(frozen=True, slots=True)
class If:
    """``elseif`` adds an arm, and ``else`` one whose condition is 1."""

    line: int
    arms: tuple[tuple[Expression, tuple["Statement", ...]], ...]


@dataclass(frozen=True, slots=True)
class For:
    line: int
    name: str
    values: Expression
    body: tuple["Statement", ...]


Statement = Assign | Unpack | Command | If | For
