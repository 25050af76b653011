"""The quantities that a model's expressions are polynomials in. `verify` trusts this file."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from fractions import Fraction
from hashlib import sha256
from typing import NamedTuple

from polyopf.certify.checker import scaled, total
from polyopf.model import letters
from polyopf.model.exact import Terms
from polyopf.model.exact_polynomials import imaginary_part, real_part

POWERS = frozenset({"p", "q", "pf", "qf", "pt", "qt", "bs", "loss", "cost"})
"""The quantities that grow with the base power: those in MW and MVAr, and money."""


class Atom(NamedTuple):
    """A `quantity` of entry `key` of a `table`, in the user's units.

    `place` is a bus's index in the grid, or a generator's or a branch's row from 0. Beside "bus",
    "gen" and "branch" there are the tables "variable", "model" (cost and loss), and "defined": a
    polynomial's "value" or its "reciprocal", whose key is a digest of that polynomial.
    """

    table: str
    key: int | str
    quantity: str
    place: int = 0


class Atoms:
    """The atoms of one model, each with its letter. Entries are added, and never changed."""

    def __init__(self) -> None:
        self._atoms: list[Atom] = []
        self._letters: dict[Atom, int] = {}
        self.definitions: dict[Atom, Terms] = {}
        """The real polynomial of each defined atom."""

    def __getitem__(self, letter: int) -> Atom:
        return self._atoms[letters.variable(letter)]

    def letter(self, atom: Atom) -> int:
        """The letter of an atom. Only a voltage `v` is complex."""
        if atom not in self._letters:
            self._letters[atom] = letters.of_variable(len(self._atoms), atom.quantity == "v")
            self._atoms.append(atom)
        return self._letters[atom]

    def renamed(self, new: Callable[[Atom], Atom]) -> Atoms:
        """A copy in which each letter stands for a new atom. Defined atoms must not change."""
        result = Atoms()
        for atom in self._atoms:
            result.letter(new(atom))
        result.definitions = dict(self.definitions)
        return result

    def of(self, polynomials: Iterable[Terms]) -> list[Atom]:
        """The atoms that some polynomials hold, without those in their definitions."""
        held = {letter for terms in polynomials for monomial in terms for letter in monomial}
        return list(dict.fromkeys(self[x] for x in sorted(held - {letters.IMAGINARY})))

    def within(self, polynomials: Iterable[Terms]) -> list[Atom]:
        """The atoms that some polynomials hold, with those in their definitions."""
        found = self.of(polynomials)
        seen = set(found)
        for atom in found:  # the list grows
            inner = [x for x in self.of([self.definitions.get(atom, {})]) if x not in seen]
            seen.update(inner)
            found += inner
        return found

    def name(self, letter: int) -> tuple[str, str, str, bool]:
        """A key for a letter that is the same in any model, whatever order it met its atoms in."""
        if letter == letters.IMAGINARY:
            return "", "", "", False
        atom = self[letter]
        return atom.table, str(atom.key), atom.quantity, bool(letters.is_conjugate(letter))

    def defined(self, terms: Terms) -> Terms:
        """A polynomial as a sum of multiples of atoms that stand for its two parts."""
        parts: list[Terms] = []
        for unit, part in (((), real_part(terms)), ((letters.IMAGINARY,), imaginary_part(terms))):
            if part.keys() - {()}:
                letter, factor = self._define(part, "value")
                parts.append({(*unit, letter): factor})
            elif part:
                parts.append({unit: part[()]})
        return total(parts)

    def reciprocal(self, terms: Terms) -> Terms:
        """One over a real polynomial that is not constant, as a multiple of an atom."""
        letter, factor = self._define(terms, "reciprocal")
        return {(letter,): 1 / factor}

    def _define(self, terms: Terms, quantity: str) -> tuple[int, Fraction]:
        """The letter of the atom for a polynomial's normal multiple, and its factor on that."""
        named = sorted((sorted(map(self.name, m)), c) for m, c in terms.items())
        factor = max((Fraction(c) for monomial, c in named if monomial), key=Fraction.__abs__)
        text = repr([(monomial, str(c / factor)) for monomial, c in named])
        atom = Atom("defined", sha256(text.encode()).hexdigest()[:16], quantity)
        self.definitions.setdefault(atom, scaled(terms, 1 / factor))
        return self.letter(atom), factor
