"""A model's polynomials as text and as LaTeX."""

import re
from collections.abc import Callable
from itertools import groupby, islice

from polyopf.model import letters
from polyopf.model.exact import Terms, rounded
from polyopf.opf.study.atoms import Atoms

_MOST_TERMS = 20
_SYMBOLS = {
    "v": "V_{{{}}}",
    "vm": "|V_{{{}}}|",
    "bs": "B_{{{}}}",
    "p": "P^g_{{{}}}",
    "q": "Q^g_{{{}}}",
    "pf": "P^f_{{{}}}",
    "qf": "Q^f_{{{}}}",
    "pt": "P^t_{{{}}}",
    "qt": "Q^t_{{{}}}",
}


def text(atoms: Atoms, terms: Terms) -> str:
    """Such as `branch[1].pf + 2*pv**2`. A long sum is cut short."""

    def factor(letter: int, power: int) -> str:
        if letter == letters.IMAGINARY:
            return "1j"
        atom = atoms[letter]
        name = f"{atom.table}[{atom.key}].{atom.quantity}"
        if atom.table == "defined":
            name = f"({text(atoms, atoms.definitions[atom])})"
            power = -power if atom.quantity == "reciprocal" else power
        elif atom.table in ("variable", "model"):
            name = str(atom.key)
        name += ".conjugate()" if letters.is_conjugate(letter) else ""
        return name if power == 1 else f"{name}**{power}"

    return _sum(terms, factor, "*", "{:.15g}".format, "... ({} terms)")


def latex(atoms: Atoms, terms: Terms) -> str:
    """The same as LaTeX, without the dollar signs around it."""

    def factor(letter: int, power: int) -> str:
        if letter == letters.IMAGINARY:
            return "j"
        atom = atoms[letter]
        if atom.table == "defined":
            name = rf"\left({latex(atoms, atoms.definitions[atom])}\right)"
            power = -power if atom.quantity == "reciprocal" else power
        elif atom.table in ("variable", "model"):
            name = _upright(str(atom.key))
        elif atom.quantity in _SYMBOLS:
            state = atom.table.rpartition(".")[0]
            name = _SYMBOLS[atom.quantity].format(_upright(f"{atom.key},{state}".rstrip(",")))
        else:
            name = rf"{_upright(atom.quantity)}_{{{_upright(f'{atom.table} {atom.key}')}}}"
        name = rf"\overline{{{name}}}" if letters.is_conjugate(letter) else name
        return name if power == 1 else f"{{{name}}}^{{{power}}}"

    def number(value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{value:.15g}")

    return _sum(terms, factor, r"\,", number, r"\dots\ (\text{{{} terms}})")


def _upright(name: str) -> str:
    """A user's name as upright text. Signs that mean something to LaTeX are left out."""
    if name.isdecimal():
        return name
    return r"\mathrm{" + re.sub(r"[^\w.,\[\]-]", r"\\ ", name).replace("_", r"\_") + "}"


def _sum(
    terms: Terms,
    factor: Callable[[int, int], str],
    times: str,
    number: Callable[[float], str],
    more: str,
) -> str:
    """The terms with their signs, the constant last. `more` is a pattern for their count."""
    written = ""
    ordered = sorted(terms.items(), key=lambda term: not term[0])
    for monomial, value in islice(ordered, _MOST_TERMS):
        factors = [factor(letter, len(list(run))) for letter, run in groupby(monomial)]
        if abs(value) != 1 or not factors:
            factors.insert(0, number(abs(rounded(value))))
        sign = (" - " if value < 0 else " + ") if written else "-" * (value < 0)
        written += sign + times.join(factors)
    if len(terms) > _MOST_TERMS:
        written += " + " + more.format(len(terms))
    return written or "0"
