"""What a solve found for a study's own rows and variables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

import numpy as np

from polyopf.errors import InputError, excerpt
from polyopf.model.exact import rounded
from polyopf.model.exact_polynomials import imaginary_part
from polyopf.opf.components.records import RowBlock
from polyopf.opf.components.stated import Stated
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus
from polyopf.opf.study.component import ROWS
from polyopf.opf.study.expressions import expression_of
from polyopf.opf.study.positions import control_rows
from polyopf.opf.study.records import Study
from polyopf.opf.study.saved import with_bus_types, with_plain_ratings
from polyopf.opf.study.values import Values, variable_label

Rows = list[dict[str, Any]]

# An interior-point method stops short of the limits that hold it; in a row's scaled units.
_BINDING_DISTANCE = 1e-4


def row_prices(study: Study, stated: Stated, multipliers: np.ndarray | None) -> dict[str, float]:
    """The price of each of the user's rows, from the multipliers of the stated constraints."""
    constraints = stated.problem.constraints
    prices: dict[str, float] = {}
    for rows in _own_rows(stated):
        if rows.limits is not None and multipliers is not None:
            # A row is `(body - limit) * scale`, or its negative for an upper limit.
            slope = rows.limits.scale * (1 if rows.ids[0].side == "max" else -1) * study.sign
            price = multipliers[constraints.starts[constraints.find(rows.ids)]] * slope
            prices |= dict(zip(rows.labels, (price + 0.0).tolist(), strict=True))
    return prices


def _own_rows(stated: Stated) -> list[RowBlock]:
    return [rows for rows in stated.state.own_limits if rows.elements.table == ROWS]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A study, the grid that it was solved on, and the dispatch that was found, if any.

    `judged` is the value of what was minimized there and its violation, if anything was added.
    `prices` has those of the rows by name, if the solve gave multipliers; `binding` has the names
    of the rows that the dispatch has reached.
    """

    study: Study
    grid: Grid
    dispatch: Dispatch | None
    judged: tuple[float, float] | None = None
    prices: dict[str, float] = field(default_factory=dict)
    binding: frozenset[str] = frozenset()
    frozen: float | None = None
    """The value of what was minimized with the controls as the case has them, if known."""

    @staticmethod
    def of(
        study: Study,
        stated: Stated,
        dispatch: Dispatch | None,
        prices: dict[str, float],
        frozen: float | None = None,
    ) -> Outcome:
        """The outcome at a dispatch of the `stated` problem."""
        state = stated.state
        if dispatch is None:
            return Outcome(study, state.grid, dispatch)
        point = state.point(dispatch)
        binding = frozenset(
            name
            for rows in _own_rows(stated)
            for name in rows.elements.names[
                rows.excess(point, rows.ids[0].side) >= -_BINDING_DISTANCE
            ]
        )
        return Outcome(study, state.grid, dispatch, stated.judge(dispatch), prices, binding, frozen)

    @property
    def network(self) -> Network:
        """The network as it is operated: controls at their positions, injections off the loads."""
        controls = self.grid.controls
        network = self._with_injections(self.grid.network)
        if self.dispatch is None or not controls:
            return network
        network = with_plain_ratings(controls.applied(network, self.grid.positions(self.dispatch)))
        return with_bus_types(network) if controls.committed or controls.switched else network

    def _with_injections(self, network: Network) -> Network:
        if self.dispatch is None or not np.any(self.dispatch.injected):
            return network
        bus = network.bus.copy()
        injected = self.dispatch.injected * network.base_mva
        bus[self.grid.buses.row, Bus.PD] -= np.real(injected)
        bus[self.grid.buses.row, Bus.QD] -= np.imag(injected)
        return replace(network, bus=bus)

    @property
    def injected(self) -> complex:
        """The MW, plus j times the MVAr, that the study injects at all buses together."""
        return complex(np.sum(self.dispatch.injected) * self.grid.base_mva) if self.dispatch else 0j

    def unit(self, usual: str) -> str:
        """The objective's unit: the `usual` one of the case's, and none for the user's own."""
        return usual if self.study.objective is None else ""

    def values(self) -> Values | None:
        """What evaluates polynomials at the dispatch, if there is one."""
        return Values(self.study.atoms, self.grid, self.dispatch) if self.dispatch else None

    def value(self, expression: Any) -> Any:
        """An expression's value: a float, a complex number, or None if there is no dispatch."""
        atoms = self.study.atoms
        terms = expression_of(expression, atoms)._terms
        names = {variable.name for variable in self.study.variables}
        for atom in atoms.within([terms]):
            if atom.table == "variable" and atom.key not in names:
                raise InputError(f"the variable {atom.key} was added after this solve")
        if (values := self.values()) is None:
            return None
        value = values(terms)
        return value if imaginary_part(terms) else value.real

    def price(self, name: str) -> float | None:
        """A row's price; None if there is no dispatch, or no local solve gave multipliers."""
        names = [row.name for row in self.study.rows]
        if name not in names:
            known = f"the rows are {excerpt(', '.join(names))}" if names else "the model has none"
            raise InputError(f"there is no row named {excerpt(repr(name))}: {known}")
        return self.prices.get(name)

    def rows(self) -> Rows:
        """For each row: `name`, its left `value`, `sense`, `limit`, `price` and `binding`."""
        values = self.values()
        found = []
        for row in self.study.rows:
            limit = None if row.right.keys() - {()} else rounded(row.right.get((), 0))
            found.append(
                {
                    "name": row.name,
                    "value": values(row.left).real if values else None,
                    "sense": row.sense,
                    "limit": values(row.right).real if values else limit,
                    "price": self.prices.get(row.name),
                    "binding": row.name in self.binding,
                }
            )
        return found

    def binding_rows(self) -> Rows:
        """The rows that the dispatch has reached, as entries of a result's `binding`."""
        return [
            {
                "element": "constraint",
                "row": number,
                "label": row["name"],
                "limit": {"<=": "max", ">=": "min", "==": "equal"}[row["sense"]],
                "value": row["value"],
                "bound": row["limit"],
                "unit": "",
                "price": row["price"],
            }
            for number, row in enumerate(self.rows() if self.binding else (), 1)
            if row["binding"]
        ]

    def controls(self) -> Rows:
        """For each control, its given and its chosen position, as `control_rows` has them."""
        return control_rows(self.grid, self.dispatch) if self.grid.controls else []

    def variables(self) -> Rows:
        """For each variable: `name`, `value`, `lower`, `upper` and `integer`."""
        values = self.dispatch.variables if self.dispatch else {}
        return [
            {
                "name": each.name,
                "value": values.get(variable_label(each.name)),
                "lower": float(each.lower) if isfinite(each.lower) else None,
                "upper": float(each.upper) if isfinite(each.upper) else None,
                "integer": each.integer,
            }
            for each in self.study.variables
        ]
