"""The component that states a user's variables, rows, injections and objective.

`verify` trusts this file.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import groupby

import numpy as np

from polyopf.certify.checker import product, scaled, total, varying
from polyopf.errors import InputError
from polyopf.model import letters
from polyopf.model.exact import Rational, Terms
from polyopf.model.exact_polynomials import ExactPolynomials, decimal
from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import Component, State
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import SETTINGS, Controls
from polyopf.opf.grid.equipment import angle_limits
from polyopf.opf.grid.operation import is_radial
from polyopf.opf.study.atoms import POWERS, Atom
from polyopf.opf.study.banks import unequal_steps
from polyopf.opf.study.quadratic import quadratic
from polyopf.opf.study.records import Study
from polyopf.opf.study.values import Values, index_in, variable_label
from polyopf.readers.terms import to_polynomials

ROWS = "constraint"
"""The table in the identities of the user's rows."""


def components_of(study: Study, grid: Grid) -> tuple[Component, ...]:
    """The components that a study adds to its grid."""
    has_levels = any(each.levels for each in study.controls.ranges.values())
    added = (unequal_steps,) * has_levels + study.components
    if replace(study, components=(), controls=Controls()).is_empty:
        return added
    return StudyComponent(study, grid), *added


def without_angles(study: Study, grid: Grid) -> Grid | None:
    """The grid in the branch flow model; None unless it is radial, and no row needs angles."""
    lines = grid.branches
    limited = lines[lines.has_angle_limit]
    low, high = angle_limits(limited.table)
    is_wedge = bool((high - low < 179).all())
    is_bounded = bool(np.isfinite(grid.buses.vmax).all() and lines.impedance.all())
    needs_angles = study.components or grid.controls.shift or study.uses("v")
    is_tree = grid.controls.radial or (not grid.controls.switched and is_radial(grid))
    if needs_angles or not (is_tree and is_wedge and is_bounded and len(lines)):
        return None
    buses = grid.buses
    gains = buses.load.real < 0, buses.shunt.real < 0, lines.impedance.real < 0
    sources = study.injections or not buses.is_reference[grid.units.bus].all()
    is_fed = grid.controls.radial and not (sources or any(map(np.any, gains)))
    return replace(grid, branch_flow=True, is_fed_by_references=is_fed)


class StudyComponent:
    """States a study on any state of its grid, also of that grid as it is operated."""

    def __init__(self, study: Study, grid: Grid) -> None:
        self._study = study
        self._atoms = study.atoms
        self._base = decimal(grid.base_mva)
        self._units: dict[Atom, Fraction] = {}
        self._differences = [total([row.left, scaled(row.right, -1)]) for row in study.rows]

    def __call__(self, state: State) -> None:
        study = self._study
        bodies = [varying(each) for each in self._differences]
        if not state.elastic:  # there a limit moves
            bodies = list(map(self._squared_voltage, bodies, self._differences))
        powers = [part for each in study.injections for part in (each.p, each.q)]
        objective = {} if state.elastic else self._objective(state)
        polynomials = [quadratic(x, self._atoms, state.grid) for x in (*bodies, *powers, objective)]
        defined = self._with_equations(polynomials, state.grid)
        stack = self._stated(state, polynomials, defined)

        first = len(bodies) + len(powers)
        self._limit(state, stack[: len(bodies)])
        if powers:
            per_unit = stack[len(bodies) : first] * state.numbers([1 / self._base])[0]
            buses = np.array([each.bus for each in study.injections])
            state.inject(buses, per_unit[::2] + per_unit[1::2] * 1j)
        state.objective += stack[[first]]
        if defined:
            state.equal(self._elements(defined), "", stack[first + 1 :])
        state.needs_reference |= any(
            self._turns(m, state.grid) for terms in polynomials for m in terms
        )

    def _objective(self, state: State) -> Terms:
        """What the objective has beside its multiple of the cost, which goes to the state."""
        if self._study.objective is None:
            return {}
        state.maximize = self._study.maximize
        terms = dict(scaled(self._study.objective, -1 if state.maximize else 1))
        state.cost_weight = terms.pop((self._atoms.letter(Atom("model", "cost", "cost")),), 0)
        return terms

    def _squared_voltage(self, body: Terms, difference: Terms) -> Terms:
        """A limit `c` on one `vm` is the same limit on `(vm^2 + c^2) / 2c`, with the same price."""
        if len(body) != 1:
            return body
        ((monomial, slope),) = body.items()
        limit = -Fraction(difference.get((), 0)) / slope
        if len(monomial) != 1 or self._atoms[monomial[0]].quantity != "vm" or limit <= 0:
            return body
        return {monomial * 2: slope / (2 * limit), (): slope * limit / 2}

    def _with_equations(self, polynomials: list[Terms], grid: Grid) -> list[Atom]:
        """Append the equation of each defined atom that the polynomials need; return the atoms."""
        defined: dict[Atom, None] = {}
        for terms in polynomials:  # the list grows
            for atom in self._atoms.of([terms]):
                if atom.table != "defined" or atom in defined:
                    continue
                defined[atom] = None
                own: Terms = {(self._atoms.letter(atom),): 1}
                definition = self._atoms.definitions[atom]
                if atom.quantity == "reciprocal":
                    equation = total([product(own, self._atoms.defined(definition)), {(): -1}])
                else:
                    difference = total([quadratic(definition, self._atoms, grid), scaled(own, -1)])
                    equation = scaled(difference, 1 / self._unit(atom))
                polynomials.append(equation)
        return list(defined)

    def _size(self, terms: Terms) -> Fraction:
        """The largest coefficient of a polynomial, with powers taken per unit."""
        sizes = []
        for monomial, value in varying(terms).items():
            size = abs(Fraction(value))
            for letter in monomial:
                size *= 1 if letter == letters.IMAGINARY else self._unit(self._atoms[letter])
            sizes.append(size)
        return max(sizes, default=Fraction(1))

    def _unit(self, atom: Atom) -> Fraction:
        """How many of the user's units make one of the atom's variable."""
        if atom.table != "defined":
            return self._base if atom.quantity in POWERS else Fraction(1)
        if atom not in self._units:
            size = self._size(self._atoms.definitions[atom])
            self._units[atom] = 1 / size if atom.quantity == "reciprocal" else size
        return self._units[atom]

    @cached_property
    def _scales(self) -> list[Fraction]:
        """A row is scaled to about per unit, but never down by more than the base power."""
        return [
            1 / min(self._size(each), max(self._base, Fraction(1))) for each in self._differences
        ]

    def _limit(self, state: State, bodies: Stack) -> None:
        rows = self._study.rows
        elements = Elements.of(ROWS, np.arange(len(rows)), [row.name for row in rows])
        limits: list[Rational] = [-Fraction(each.get((), 0)) for each in self._differences]
        pairs = list(zip(rows, limits, strict=True))
        lower = np.array([-np.inf if row.sense == "<=" else x for row, x in pairs], object)
        upper = np.array([np.inf if row.sense == ">=" else x for row, x in pairs], object)
        first = len(state.row_blocks)
        state.limit(elements, "", bodies, lower, upper, np.array(self._scales, object))
        added = state.row_blocks[first:]
        state.row_blocks[first:] = [replace(x, labels=x.elements.labels()) for x in added]

    def _stated(self, state: State, polynomials: list[Terms], defined: list[Atom]) -> Stack:
        """The polynomials in the state's variables. Those that they need are added."""
        held = self._atoms.of(polynomials)
        given = sorted(
            (atom for atom in held if atom.table not in ("variable", "defined")),
            key=lambda atom: (atom.table, atom.quantity, atom.place),
        )
        images = []
        for (table, quantity), atoms in groupby(given, lambda atom: (atom.table, atom.quantity)):
            index = index_in(state.grid, table, np.array([atom.place for atom in atoms]))
            images.append(_quantity(state, table, quantity, index))
        variables = self._variables(state)
        order = [*given, *variables, *defined]
        images += [*variables.values(), *self._defined(state, defined)]
        units = [1 if atom.quantity == "cost" else self._unit(atom) for atom in order]
        stack = state.stacks.concatenate(images) * state.numbers(np.array(units, object))

        place = {letters.variable(self._atoms.letter(atom)): k for k, atom in enumerate(order)}
        place[-1] = -1

        def renamed(monomial: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(
                sorted(letters.with_variable(x, place[letters.variable(x)]) for x in monomial)
            )

        rows = [{renamed(m): value for m, value in terms.items()} for terms in polynomials]
        if state.exact:
            return ExactPolynomials(rows).substituted(stack).real
        return to_polynomials(rows, np.arange(len(order))).substituted(stack).real

    def _variables(self, state: State) -> dict[Atom, Stack]:
        """Add the user's variables. A diagnosis may move the bounds of those that are not whole."""
        found: dict[Atom, Stack] = {}
        for integer in (False, True):
            chosen = [(k, x) for k, x in enumerate(self._study.variables) if x.integer == integer]
            if not chosen:
                continue
            labels = [variable_label(x.name) for _, x in chosen]
            elements = Elements.of("variable", [k for k, _ in chosen], labels)
            lower, upper = np.array([(x.lower, x.upper) for _, x in chosen], object).T
            if integer:
                new = state.variables(elements, "", lower, upper, kind="integer", columns=None)
            else:
                new = state.variables(elements, "", lower, upper)
            found |= {Atom("variable", x.name, ""): new[[i]] for i, (_, x) in enumerate(chosen)}
        return found

    def _defined(self, state: State, defined: list[Atom]) -> list[Stack]:
        """Add the variables of defined atoms."""
        units = np.array([float(self._unit(atom)) for atom in defined])

        def value(dispatch: Dispatch, point: np.ndarray) -> np.ndarray:
            transitions = state.transition_cost(point)[0].real
            values = Values(self._atoms, state.grid, dispatch, transitions)
            return np.array([values.of(atom) for atom in defined]) / units

        return [state.variables(self._elements(defined), "", value=value)] if defined else []

    @staticmethod
    def _elements(defined: list[Atom]) -> Elements:
        names = [f"{atom.quantity} {atom.key}" for atom in defined]
        return Elements.of("definition", np.arange(len(defined)), names)

    def _turns(self, monomial: tuple[int, ...], grid: Grid) -> bool:
        """Whether a monomial changes when all voltages of some island turn by one angle."""
        charges: dict[int, int] = {}
        for letter in filter(letters.is_complex, monomial):
            island = grid.island[self._atoms[letter].place]
            charges[island] = charges.get(island, 0) + (-1 if letters.is_conjugate(letter) else 1)
        return any(charges.values())


def _quantity(state: State, table: str, quantity: str, index: np.ndarray) -> Stack:
    """A quantity of some buses, units or branches: per unit, or in money for the cost."""
    if quantity == "vm":
        return state.magnitude(index)
    if quantity == "level":
        return state.level[index]
    if quantity == "on":
        return (state.running if table == "gen" else state.closed)[index]
    if quantity in SETTINGS:
        chosen, setting = state.settings.get(quantity, (index[:0], None))
        if (smooth := np.setdiff1d(index, chosen)).size:
            raise InputError(
                f"the shift of {state.branches.names[smooth[0]]} is an angle, which is no "
                "polynomial: give control_shift its steps, or keep it out of rows and objective"
            )
        return setting[np.searchsorted(chosen, index)]
    if quantity == "v":
        return state.voltage[index]
    if quantity == "cost":
        return state.whole_cost
    if quantity == "loss":
        return (state.at_from + state.at_to).summed().real
    power = {"": state.output, "f": state.at_from, "t": state.at_to}[quantity[1:]][index]
    return power.real if quantity[0] == "p" else power.imag
