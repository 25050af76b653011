"""A study while the user writes it: each addition is checked at the line that makes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from math import ceil, floor, inf
from numbers import Real
from typing import Any

from polyopf.errors import InputError, excerpt
from polyopf.model.exact import Rational, Terms
from polyopf.opf.components.state import Component
from polyopf.opf.grid import Grid
from polyopf.opf.grid.controls import Controls
from polyopf.opf.network import Network
from polyopf.opf.study.atoms import Atom, Atoms
from polyopf.opf.study.expressions import Comparison, Expression, expression_of, real_terms
from polyopf.opf.study.records import Injection, Row, Study, Variable

COST = Atom("model", "cost", "cost")
LOSS = Atom("model", "loss", "loss")


class Draft:
    """The variables, rows, injections, components and objective added to some periods' networks."""

    def __init__(self, networks: Sequence[Network]) -> None:
        self._networks = networks
        self.atoms = Atoms()
        self.variables: dict[str, Variable] = {}
        self.rows: dict[str, Row] = {}
        self.injections: list[Injection] = []
        self.components: list[Component] = []
        self.objective: Terms | None = None
        self.maximize = False

    def study(self, controls: Controls, from_options: Controls) -> Study:
        """The additions so far, as a record that later ones do not change."""
        return Study(
            self.atoms,
            tuple(self.variables.values()),
            tuple(self.rows.values()),
            tuple(self.injections),
            self.objective,
            self.maximize,
            tuple(self.components),
            controls,
            from_options,
        )

    def expression(self, atom: Atom) -> Expression:
        return Expression(self.atoms, {(self.atoms.letter(atom),): 1})

    def terms(self, value: Any) -> Terms:
        """The real polynomial of a number, or of one of this model's expressions."""
        return real_terms(expression_of(value, self.atoms))

    def variable(self, name: str, lower: Any, upper: Any, integer: bool) -> Expression:
        _check_name(name, "variable", self.variables)
        low = self._bound(name, lower, -inf)
        high = self._bound(name, upper, inf)
        if low > high or low == inf or high == -inf:
            raise InputError(f"variable {name}: its lower bound {lower} is above its upper {upper}")
        if integer:
            low = low if low == -inf else ceil(low)
            high = high if high == inf else floor(high)
            if low > high:
                raise InputError(f"variable {name}: no whole number is from {lower} to {upper}")
        self.variables[name] = Variable(name, low, high, bool(integer))
        return self.expression(Atom("variable", name, ""))

    def require(self, row: Comparison | Iterable[Comparison], name: str | None) -> None:
        is_one = isinstance(row, str | Expression) or not isinstance(row, Iterable)
        given: list[Any] = [row] if is_one else list(row)  # type: ignore[arg-type]
        new: dict[str, Row] = {}
        number = len(self.rows)
        for k, each in enumerate(given, 1):
            if not isinstance(each, Comparison):
                raise InputError(
                    f"{excerpt(repr(each))} is no constraint: compare the model's expressions "
                    "with <=, >= or =="
                )
            if name is None:
                number += 1
                while (label := f"constraint {number}") in self.rows:
                    number += 1
            else:
                _check_name(name, "row", {})
                label = name if is_one else f"{name}[{k}]"
            _check_name(label, "row", self.rows)
            left = self.terms(each.left)
            right = self.terms(each.right)
            pressure = {"<=": 1, ">=": -1, "==": 0}[each.sense]
            self._check_cost((each.left - each.right)._terms, pressure)
            new[label] = Row(label, left, each.sense, right)
        self.rows |= new

    def inject(self, bus: int, p: Any, q: Any, period: int | None) -> None:
        """Bring power into the bus of this index, in one period or in all."""
        parts = self.terms(p), self.terms(q)
        for terms in parts:
            self._check_cost(terms, 0)
        self.injections.append(Injection(bus, *parts, period))

    def set_objective(self, objective: Any, maximize: bool) -> None:
        terms = self.terms(objective)
        self._check_cost(terms, -1 if maximize else 1)
        self.objective = terms
        self.maximize = maximize

    def _bound(self, name: str, value: Any, missing: float) -> Rational | float:
        """A variable's bound as an exact number, or as an infinite one."""
        if value is None or (isinstance(value, Real) and abs(value) == inf):
            return missing if value is None else float(value)
        terms = self.terms(value)
        if terms.keys() - {()}:
            raise InputError(f"variable {name}: a bound is a number; for {value}, use require()")
        return terms.get((), 0)

    def _check_cost(self, terms: Terms, pressure: int) -> None:
        """Refuse a use of piecewise costs that could gain from raising them above their curves.

        `pressure` is 1 if the polynomial is held down, -1 if it is held up, and 0 if both.
        """
        if COST not in self.atoms.within([terms]):
            return
        (own,) = self.expression(COST)._terms
        rest = {monomial: value for monomial, value in terms.items() if monomial != own}
        is_elsewhere = any(atom.quantity == "cost" for atom in self.atoms.within([rest]))
        is_raised = own in terms and terms[own] * pressure <= 0
        curves = (Grid.of(network, "cost").costs.curves for network in self._networks)
        if (is_elsewhere or is_raised) and any(curves):
            raise InputError(
                "the case's costs are piecewise linear, so `cost` can only be held down: minimize "
                "it, or require cost <= a limit, with a number as its factor"
            )


def _check_name(name: object, kind: str, taken: Mapping[str, object]) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"the name of a {kind} is one line of text, not {excerpt(repr(name))}")
    if name in taken:
        raise InputError(f"there is a {kind} named {excerpt(name)} already: choose another name")
