"""What a statement leaves when it cannot be evaluated: a value that is an error to use.

A variable or field becomes an ``Unknown``. Some cells of a matrix become NaNs that carry the
statement's line in their spare bits, which copying, indexing and joining keep.
"""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from polyopf.opf.files.matlab import syntax as s

# A quiet NaN that no arithmetic produces. The low 32 bits hold the line.
_MARK = 0x7FFC_0DE0
# These run text as code, so a call could set any variable.
_RUN_TEXT = {"eval", "evalc", "evalin", "assignin", "feval", "builtin"}


@dataclass(frozen=True)
class Unknown:
    """Stands for a value that could not be computed. Using it raises ``error``."""

    error: s.LineError


def mark(line: int) -> np.ndarray:
    """A 1x1 matrix that stands for a number which the statement on ``line`` would have given."""
    return np.full((1, 1), _MARK << 32 | line, np.uint64).view(float)


def marked_lines(value: Any) -> np.ndarray:
    """The line of each marked cell of a value."""
    if not (isinstance(value, np.ndarray) and value.dtype == float):
        return np.zeros(0, np.uint64)
    bits = value[np.isnan(value)].view(np.uint64)
    return bits[bits >> 32 == _MARK] & 0xFFFF_FFFF


def parts(node: s.Statement | s.Expression) -> list[Any]:
    """A node of the syntax tree, and all those inside it."""
    found: list[Any] = []
    waiting: list[Any] = [node]
    while waiting:
        if isinstance(part := waiting.pop(), tuple):
            waiting += part
        elif is_dataclass(part):
            found.append(part)
            waiting += [getattr(part, field.name) for field in fields(part)]
    return found


def runs_text_as_code(nodes: list[Any]) -> bool:
    """Whether nodes of the syntax tree call something that could set any variable."""
    return any(
        not _RUN_TEXT.isdisjoint(node.names if isinstance(node, s.Unparsed) else [node.name])
        for node in nodes
        if isinstance(node, s.Reference | s.Unparsed)
    )


def targets(nodes: list[Any]) -> list[s.Reference]:
    """All that these nodes of the syntax tree assign to."""
    found = []
    for node in nodes:
        match node:
            case s.Assign(_, target):
                found.append(target)
            case s.Unpack(_, names):
                found += map(s.Reference, names)
            case s.For(_, name):
                found.append(s.Reference(name))
    return found


def commands(nodes: list[Any]) -> set[str]:
    """The names that stand alone as statements."""
    return {node.call.name for node in nodes if isinstance(node, s.Command)}
