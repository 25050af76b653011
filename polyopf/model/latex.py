"""Problems in LaTeX that both TeX and a notebook read. A user's names and labels stay text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from polyopf.model import monomials as mono
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.polynomials import Polynomials

# What a notebook shows of a large problem.
_MOST_CONSTRAINTS, _MOST_TERMS, _MOST_ENTRIES, _MOST_NAMES = 20, 20, 36, 8
_TERMS_PER_LINE = 5
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_LETTERS = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('MB', 'M')}"
    ): rf"\{name} "
    for name in _GREEK.split()
}
# These are set in math mode, since a notebook reads no commands inside \text.
_SYMBOLS = (
    {c: "\\" + c for c in "#$%&_{}"}
    | {c: "{" + c + "}" for c in "<>|"}
    | {"\\": r"\backslash ", "^": r"\hat{\ }", "~": r"{\sim}"}
    | _LETTERS
)


def text(words: str) -> str:
    """Any text, for use in math mode."""
    line = "".join(c if c.isprintable() else " " for c in words)
    return "".join(
        "".join(_SYMBOLS[c] for c in run) if special else rf"\text{{{''.join(run)}}}"
        for special, run in groupby(line, _SYMBOLS.__contains__)
    )


def _symbols(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Each variable's symbol, and a line of legend for each that is not its name.

    A phrase would be unreadable in a product, and `x1` and `x_1` would look alike: such names
    are numbered.
    """
    shown, legend = list(map(variable, names)), []
    uses = Counter(shown)
    for index, name in enumerate(names):
        if uses[shown[index]] > 1 or not name.isidentifier():
            shown[index] = rf"\mathsf{{v}}_{{{index + 1}}}"
            legend.append(rf"{shown[index]} \text{{ is }} {text(name)}")
    return shown, legend


def variable(name: str) -> str:
    """`x12` and `V_d1` get subscripts and `alpha` its letter; any other name is upright text."""
    found = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|_([A-Za-z0-9]+))?", name)
    stem = found[1] if found else ""
    letter = rf"\{stem} " if stem in _GREEK.split() else _LETTERS.get(stem, stem)
    if not (found and re.fullmatch(r"[A-Za-z]|\\\w+ ", letter)):
        return f"{{{text(name)}}}"
    index = found[2] or found[3]
    return f"{letter}_{{{index}}}" if index else letter


def number(value: complex) -> str:
    """Six digits."""
    if value.imag:
        imaginary = f"{number(abs(value.imag))}i".removeprefix("1" * (abs(value.imag) == 1))
        sign = "-" if value.imag < 0 else "+" * bool(value.real)
        return f"({number(value.real)} {sign} {imaginary})" if value.real else sign + imaginary
    digits, _, power = f"{value.real:.6g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(power)}}}" if power else digits


def matrix(rows: Sequence[Sequence[str]]) -> str:
    body = " \\\\\n".join(" & ".join(row) for row in rows)
    return f"\\left[\\begin{{array}}{{{'c' * len(rows[0])}}}\n{body}\n\\end{{array}}\\right]"


def _polynomial(stack: Polynomials, index: int, names: Sequence[str], most: int | None) -> str:
    """One of a stack, highest degree first, on several lines if it is long."""
    one = stack[[index]]
    order = np.argsort(-mono.degrees(one.monomials), kind="stable")
    terms = [_term(one.coefficients[t], one.monomials[t], names) for t in order[:most]]
    if len(order) > len(terms):
        terms.append(rf"+ \cdots \text{{ ({len(order) - len(terms):,} more terms)}}")
    lines = [
        " ".join(terms[start : start + _TERMS_PER_LINE]).removeprefix("+ " * (not start))
        for start in range(0, len(terms), _TERMS_PER_LINE)
    ]
    if len(lines) < 2:
        return "".join(lines) or "0"
    return r"\begin{array}{l} " + r" \\ \quad {} ".join(lines) + r" \end{array}"


def _term(coefficient: complex, monomial: np.ndarray, names: Sequence[str]) -> str:
    factors = []
    for letter, repeats in groupby(monomial[monomial > 0]):
        name, power = names[int(mono.variables_of(letter))], len(list(repeats))
        name = rf"\overline{{{name}}}" if letter & 1 else name
        factors.append(name if power == 1 else f"{name}^{{{power}}}")
    size = number(complex(coefficient))
    sign, size = ("-", size[1:]) if size.startswith("-") else ("+", size)
    return f"{sign} " + r"\,".join(factors if size == "1" and factors else [size, *factors])


class _Problem(Protocol):
    """What is shown of a `Problem`, which imports this module to show itself."""

    @property
    def variables(self) -> Any: ...
    @property
    def objective(self) -> Polynomials: ...
    @property
    def squares(self) -> Polynomials: ...
    @property
    def constraints(self) -> Constraints: ...


def problem_latex(problem: _Problem, whole: bool = False) -> str:
    """An `array` for math mode. Unless `whole`, a large problem is cut short and says so."""
    names, legend = _symbols(problem.variables.names)
    squares, constraints = problem.squares, problem.constraints
    most, few = (None, None) if whole else (_MOST_TERMS, _MOST_NAMES)
    rows = [(r"\text{minimize}", _polynomial(problem.objective, 0, names, most), "")]
    for index in range(squares.count)[:few]:
        rows.append(("", rf"{{}} + \left({_polynomial(squares, index, names, most)}\right)^2", ""))
    if left := 1 + squares.count - len(rows):
        rows.append(("", rf"{{}} + \cdots \text{{ ({left:,} more squares)}}", ""))

    stated = np.flatnonzero(~constraints.redundant)
    shown = stated[: None if whole else _MOST_CONSTRAINTS]
    for place, index in enumerate(shown):
        lead = "" if place else r"\text{subject to}"
        condition = _constraint(constraints, index, names, most)
        rows.append((lead, condition, text(constraints.labels[index])))
    if left := len(stated) - len(shown):
        rows.append(("", rf"\vdots \quad \text{{({left:,} more constraints)}}", ""))
    if (chosen := np.flatnonzero(problem.variables.is_complex)).size:
        listed = [names[i] for i in chosen[:_MOST_NAMES]]
        listed += [r"\ldots"] * (len(chosen) > len(listed))
        rows.append(("", r",\ ".join(listed) + r" \in \mathbb{C}", ""))
    lines = legend[:few] + [r"\vdots"] * (len(legend) > len(legend[:few]))
    rows += [("" if place else r"\text{where}", line, "") for place, line in enumerate(lines)]
    body = " \\\\\n".join(rf"{lead} & {middle} & \quad {label}" for lead, middle, label in rows)
    return f"\\begin{{array}}{{lll}}\n{body}\n\\end{{array}}"


def _constraint(constraints: Constraints, index: int, names: list[str], most: int | None) -> str:
    relation, side = constraints.relation[index], constraints.sides[index]
    rows = constraints.rows(np.array([index]))
    if most and len(rows) > _MOST_ENTRIES:
        kind = "matrix" if relation == Relation.MATRIX else "norm"
        return rf"\text{{a {kind} constraint on {len(rows):,} polynomials}}"
    first, *rest = parts = [_polynomial(constraints.polynomials, row, names, most) for row in rows]
    if relation == Relation.NORM:
        return norm_bound(rest, first)
    if relation == Relation.MATRIX:
        return matrix([parts[k : k + side] for k in range(0, len(parts), side)]) + r" \succeq 0"
    return first + (" = 0" if relation == Relation.ZERO else r" \geq 0")


def norm_bound(parts: Sequence[str], bound: str) -> str:
    return rf"\left\|{matrix([[part] for part in parts])}\right\| \leq {bound}"
