"""The values of a model's expressions at a dispatch, by the network's own equations."""

from functools import cached_property

import numpy as np

from polyopf.model import letters
from polyopf.model.exact import Terms, rounded
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.grid.operation import operated
from polyopf.opf.study.atoms import Atom, Atoms
from polyopf.opf.study.quadratic import fixed_value


def variable_label(name: object) -> str:
    """What a problem and a dispatch call one of the user's variables."""
    return f"variable {name}"


def index_in(grid: Grid, table: str, places: np.ndarray) -> np.ndarray:
    """For the places of some atoms, the indices among the grid's buses, units or branches."""
    if table == "gen":
        return np.searchsorted(grid.units.row[grid.units.kind == UnitKind.GENERATOR], places)
    return np.searchsorted(grid.branches.row, places) if table == "branch" else places


class Values:
    """Call it with a polynomial in the `atoms`, for its value in the user's units.

    `transition_cost` is the part of the cost that starting and stopping units adds.
    """

    def __init__(
        self, atoms: Atoms, grid: Grid, dispatch: Dispatch, transition_cost: float = 0
    ) -> None:
        self._transition_cost = transition_cost
        self._atoms = atoms
        self._grid, self._dispatch = operated(grid, dispatch)
        self._known: dict[int, complex] = {letters.IMAGINARY: 1j}

    def __call__(self, terms: Terms) -> complex:
        result = 0j
        for monomial, coefficient in terms.items():
            term = complex(rounded(coefficient))
            for letter in monomial:
                if letter not in self._known:
                    value = self.of(self._atoms[letter])
                    self._known[letter] = (
                        value.conjugate() if letters.is_conjugate(letter) else value
                    )
                term *= self._known[letter]
            result += term
        return result

    def of(self, atom: Atom) -> complex:
        """The value of one atom. A reciprocal of zero counts as zero, which breaks its equation."""
        if atom.table == "variable":
            return self._dispatch.variables.get(variable_label(atom.key), 0.0)
        if atom.table == "defined":
            value = self(self._atoms.definitions[atom]).real
            return 1 / value if atom.quantity == "reciprocal" and value else value
        if atom.quantity == "cost":
            return self.running_cost() + self._transition_cost
        if (fixed := fixed_value(atom, self._grid)) is not None:
            return fixed
        return complex(
            self._columns[atom.quantity][
                index_in(self._grid, atom.table, np.array([atom.place]))[0]
            ]
        )

    def running_cost(self) -> float:
        """The cost per hour, without that of starts and stops."""
        grid = self._grid
        if grid.objective != "cost":
            grid = Grid.of(grid.network, "cost", grid.has_dclines)
        return check.cost(grid, self._dispatch)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        base = self._grid.base_mva
        voltage = self._dispatch.voltage
        output = self._dispatch.output * base
        at_from, at_to = np.array(check.distributed_flows(self._grid, self._dispatch)) * base
        return {
            "v": voltage,
            "vm": np.abs(voltage),
            "level": np.abs(voltage) ** 2,
            "p": output.real,
            "q": output.imag,
            "pf": at_from.real,
            "qf": at_from.imag,
            "pt": at_to.real,
            "qt": at_to.imag,
            "loss": np.array([(at_from + at_to).real.sum()]),
        }
