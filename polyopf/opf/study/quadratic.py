"""Rewrite a model's polynomials so that they are quadratic in the network's own variables.

`vm^2` becomes the atom `level`, and what is no decision becomes its value.
 In a term of higher degree, parts give way to atoms that are defined as
them, and each of those becomes a variable with one equation. `verify` trusts this file.
"""

from collections import Counter
from functools import reduce

from polyopf.certify.checker import product, total
from polyopf.model import letters
from polyopf.model.exact import Terms
from polyopf.model.exact_polynomials import decimal
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.opf.study.atoms import Atom, Atoms

_QUADRATIC = frozenset({"pf", "qf", "pt", "qt", "loss", "cost", "level"})


def quadratic(terms: Terms, atoms: Atoms, grid: Grid) -> Terms:
    """An equal polynomial of degree 2 or less, where a flow, the loss or the cost has degree 2."""
    return total(_term(monomial, value, atoms, grid) for monomial, value in terms.items())


def fixed_value(atom: Atom, grid: Grid) -> float | None:
    """The value of an atom that is no decision on this grid; None for any other."""
    controls = grid.controls
    network = grid.network
    row = atom.place
    if atom.table == "bus":
        buses = grid.buses
        if atom.quantity == "bs" and buses.row[atom.place] not in controls.bs:
            return buses.table[atom.place, Bus.BS]
        is_fixed = atom.quantity == "vm" and buses.vmin[atom.place] == buses.vmax[atom.place]
        return buses.vmin[atom.place] if is_fixed else None
    if atom.table == "gen":
        is_on = network.gen[row, Gen.GEN_STATUS] > 0
        may_change = row in controls.committed
    elif atom.table == "branch":
        if atom.quantity == "tap":
            return None if row in controls.tap else network.branch[row, Branch.TAP] or 1.0
        if atom.quantity == "shift":
            return None if row in controls.shift else network.branch[row, Branch.SHIFT]
        is_on = network.branch[row, Branch.BR_STATUS] != 0
        may_change = row in controls.switched
    else:
        return None
    if not is_on:
        return 0.0
    return 1.0 if atom.quantity == "on" and not may_change else None


def _term(monomial: tuple[int, ...], value: object, atoms: Atoms, grid: Grid) -> Terms:
    coefficient: Terms = {(): value}  # type: ignore[dict-item]
    pairs: list[tuple[int, ...]] = []  # the factors of degree 2
    singles = []
    voltages = []
    for letter, power in Counter(monomial).items():
        if letter == letters.IMAGINARY:
            coefficient = product(coefficient, {(letter,): 1})
            continue
        atom = atoms[letter]
        if (fixed := fixed_value(atom, grid)) is not None:
            coefficient = product(coefficient, {(): decimal(fixed) ** power})
        elif atom.quantity == "vm":
            pairs += [(atoms.letter(atom._replace(quantity="level")),)] * (power // 2)
            singles += [letter] * (power % 2)
        elif atom.quantity == "v":
            voltages += [letter] * power
        elif atom.quantity in _QUADRATIC:
            pairs += [(letter,)] * power
        else:
            singles += [letter] * power
    if 2 * len(pairs) + len(singles) + len(voltages) <= 2:
        rest = (*(letter for pair in pairs for letter in pair), *singles, *voltages)
        return {tuple(sorted(unit + rest)): c for unit, c in coefficient.items()}

    # A voltage goes with a conjugate one, so that their product does not turn with the reference.
    plain = sorted((x for x in voltages if not letters.is_conjugate(x)), key=atoms.name)
    conjugated = sorted((x for x in voltages if letters.is_conjugate(x)), key=atoms.name)
    pairs += [tuple(sorted(pair)) for pair in zip(plain, conjugated, strict=False)]
    unpaired = plain[len(conjugated) :] + conjugated[len(plain) :]
    pairs.sort(key=lambda pair: sorted(map(atoms.name, pair)))
    factors = [atoms.defined({pair: 1}) for pair in pairs]
    factors += [{(letter,): 1} for letter in sorted(singles, key=atoms.name) + unpaired]
    while len(factors) > 2:
        factors = [*factors[2:], atoms.defined(product(*factors[:2]))]
    return reduce(product, factors, coefficient)
