"""One copy of a network's variables, to which components add their rows."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from polyopf.certify.checker import Line, folded
from polyopf.model import Polynomials, Relation, letters
from polyopf.model.exact import Terms
from polyopf.model.exact_polynomials import ExactPolynomials
from polyopf.opf.components.numbers import SINE_DIGITS, cosine_and_sine, decimals
from polyopf.opf.components.records import (
    Elements,
    Limits,
    RowBlock,
    Stack,
    Value,
    VariableBlock,
)
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Positions
from polyopf.opf.network.columns import Branch, Bus
from polyopf.proofs.statement import Condition

__all__ = ["Component", "Elements", "State"]

Component = Callable[["State"], None]

_OWN = ("", "")


class State:
    """The variables, rows and costs of a grid so far; per unit, but for costs in $/h.

    Quantities are stacks of polynomials with one entry for each element, and combine with arrays
    by `+`, `-` and `*`. If the state is `exact` they have exact coefficients, provided that every
    number from a table goes through `numbers` or `per_unit` before any arithmetic is done on it.

    With `flows`, each branch's flows are variables: slower for a local solve, but surer. An
    `elastic` state is for a diagnosis.
    """

    def __init__(
        self, grid: Grid, exact: bool = False, flows: bool = False, elastic: bool = False
    ) -> None:
        self.grid = grid
        self.exact = exact
        self.flows = flows
        self.elastic = elastic
        self.stacks: Any = ExactPolynomials if exact else Polynomials
        self.variable_blocks: list[VariableBlock] = []
        self.row_blocks: list[RowBlock] = []
        self.conditions: list[Condition] = []
        """If it is exact: what a point must meet beside the rows, to be truly feasible."""
        self._count = 0
        self._turns: dict[Fraction, Terms] = {}
        self._magnitude = np.zeros(len(grid.buses), int)  # the letter at each bus, or 0

        buses = grid.buses
        self.buses = Elements.of("bus", buses.row, [f"bus {n}" for n in buses.id.tolist()])
        self.branches = Elements.of("branch", grid.branches.row, grid.branches.labels())
        self.voltage = self.zeros(len(buses))
        """The complex voltage of each bus. The branch flow model has none."""
        if grid.branch_flow:
            low, high = self.voltage_limits(np.arange(len(buses)))
            level = self.variables(self.buses, "level", low**2, high**2, _levels, columns=None)
        else:
            names = self.buses.labels("voltage")
            self.voltage = self._declare(names, "complex", buses.vmin, buses.vmax, _voltages)
            level = self.voltage * self.voltage.conj()
        self.level = level
        """The squared voltage `|V|^2` of each bus."""
        self.closed = self.zeros(len(grid.branches)) + 1
        """1 for each branch, or its binary if it may be open."""
        self.running = self.zeros(len(grid.units)) + 1
        """1 for each unit, or its binary if it may be off."""
        self.settings: dict[str, tuple[np.ndarray, Stack]] = {}
        """For "tap", "shift" and "bs": the branches or buses where it is a polynomial, and that.
        A shift is in degrees, and a shunt per unit."""
        self.readers: list[Callable[[np.ndarray, Positions], None]] = []
        """Each writes what a point says of some controls into their positions."""
        self.voltage_reader: Callable[[np.ndarray, Positions], np.ndarray] | None = None
        """Gives the complex voltages at a point, where they are no variables."""
        self.across = self.zeros(len(grid.branches))
        """In the branch flow model: a branch's inner voltage times the far one's conjugate."""
        self.to_shunts = self.zeros(len(buses))
        """The complex power into each bus's shunt."""
        self.has_injections = False
        self.at_from = self.at_to = self.zeros(len(grid.branches))
        """The complex power into each branch at its from end, and at its to end."""
        self.injection = self.zeros(len(buses))
        """The complex power that leaves each bus for its branches and its shunt."""
        self.supply = self.zeros(len(buses))
        """The complex power that each bus is given, less its load. It equals the `injection`."""
        self.output = self.zeros(len(grid.units))
        """The complex power of each of the grid's units."""
        self.injected = self.zeros(len(buses))
        """The complex power that added components bring to each bus."""
        self.cost = self.zeros(1)
        """The units' cost, without its `cost_squares`."""
        self.repairs: list[Callable[[Positions], None]] = []
        """Each changes rounded positions so that they meet a component's rows, if it can."""
        self.transition_cost = self.zeros(1)
        """The part of `cost` that outputs do not tell, such as that of starting units."""
        self.cost_squares: list[tuple[np.ndarray, Stack]] = []
        """Positive weights, and real quantities whose squares they multiply in the cost."""
        self.objective = self.zeros(1)
        """What is minimized: this, plus `cost_weight` times the cost."""
        self.cost_weight: Any = 1
        self.needs_reference = False
        """Whether a row changes when all voltages turn together, so that their angle counts."""
        self.maximize = False
        """Whether the objective is the negative of what the user maximizes."""

    def numbers(self, values: Any) -> np.ndarray:
        """An array in this state's arithmetic: doubles, or the fractions that they stand for."""
        return decimals(np.asarray(values)) if self.exact else np.asarray(values, float)

    def per_unit(self, power: Any) -> np.ndarray:
        """The `numbers` of MW, MVAr or MVA, over the base power."""
        return self.numbers(power) / self.numbers([self.grid.base_mva])[0]

    def complex(self, real: np.ndarray, imaginary: np.ndarray) -> Any:
        """Complex factors, from the `numbers` of their parts."""
        if self.exact:
            return self.stacks.constants(imaginary) * 1j + real
        return real + 1j * imaginary

    def turn(self, degrees: np.ndarray) -> Any:
        """The factors `exp(j degrees)`, from the `numbers` of the angles."""
        if self.exact:
            turns = [self._exact_turn(abs(angle)) for angle in degrees.tolist()]
            both = ExactPolynomials(turns)
            both = ExactPolynomials.concatenate([both, both.conj()])
            return both[np.arange(len(turns)) + len(turns) * (degrees < 0)]
        turn = np.exp(1j * np.radians(degrees))
        return np.where(degrees % 90 == 0, turn.round(), turn)

    def zeros(self, count: int) -> Stack:
        """A quantity that is zero for each of so many elements."""
        return self.stacks.constants(np.zeros(count))

    def variables(
        self,
        elements: Elements,
        quantity: str,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        value: Value | None = None,
        kind: str = "real",
        columns: tuple[str, str] | None = _OWN,
    ) -> Stack:
        """Add a variable for each element, with rows for its bounds, and return them.

        `kind` is real, integer or complex; a complex one gets no rows. `value` is for variables
        that a dispatch determines. `columns` is as for `limit`.
        """
        new = self._declare(elements.labels(quantity), kind, lower, upper, value)
        if kind != "complex":
            self.limit(elements, quantity, new, lower, upper, columns=columns)
        return new

    def auxiliary(
        self, elements: Elements, quantity: str, lower: Any, upper: Any, value: Value
    ) -> Stack:
        """Add real variables that a dispatch determines, with bounds that other rows imply."""
        new = self._declare(elements.labels(quantity), "real", lower, upper, value)
        self.limit(elements, f"{quantity} bound", new, lower, upper, columns=None, redundant=True)
        return new

    def define(
        self,
        elements: Elements,
        quantity: str,
        real: Stack,
        lower: Any = -np.inf,
        upper: Any = np.inf,
    ) -> Stack:
        """Add variables that equal a real quantity, which other rows may keep within bounds."""
        new = self.auxiliary(elements, quantity, lower, upper, lambda _, point: real(point).real)
        self.equal(elements, quantity, real - new)
        return new

    def magnitude(self, buses: np.ndarray) -> Stack:
        """`|V|` at these buses, as variables that are added when they are first asked for."""
        new = np.unique(buses[self._magnitude[buses] == 0])
        self._magnitude[new] = letters.of_variable(self._count + np.arange(len(new)))
        elements = self.buses[new]
        low, high = self.voltage_limits(new)
        names = elements.labels("magnitude")
        size = self._declare(names, "real", low, high, lambda at, _: np.abs(at.voltage[new]))
        self.equal(elements, "magnitude", size * size - self.level[new])
        self.limit(elements, "magnitude", size, lower=low, columns=("VMIN", "VMAX"))
        self.limit(elements, "magnitude", size, upper=high, columns=("VMIN", "VMAX"))
        return self.stacks.of_monomials(self._magnitude[buses, None].astype(np.int32))

    def voltage_limits(self, buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `numbers` of the least and the largest voltage at these buses."""
        grid = self.grid
        low, high = grid.buses.table[buses][:, [Bus.VMIN, Bus.VMAX]].T
        if (
            grid.draws_reactive_power
            and not grid.controls.tap
            and np.isin(grid.branches.table[:, Branch.TAP], (0, 1)).all()
        ):
            # Power flows only away from the references, so voltages only fall.
            top = grid.buses.vmax[grid.buses.is_reference].max()
            high = np.minimum(high, np.maximum(top, low))
        return self.numbers(np.maximum(low, 0)), self.numbers(high)

    def limit(
        self,
        elements: Elements,
        quantity: str,
        real: Stack,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        scale: Any = 1,
        columns: tuple[str, str] | None = _OWN,
        piece: int = 0,
        redundant: bool = False,
    ) -> None:
        """Add the rows `lower <= real <= upper`, times `scale`; an equality if the two are equal.

        A row's violation should be about that of its limit per unit. `columns` names the cells of
        the elements' table that set the two limits, or is None if a diagnosis must not move them.
        Local solves pass over a `redundant` row, which must not be needed for the optimum.
        """
        lower, upper, scale = (
            np.broadcast_to(self.numbers(each), len(elements)) for each in (lower, upper, scale)
        )
        is_equal = lower == upper
        for side, chosen, limit, sign in (
            ("", is_equal, lower, 1),
            ("min", ~is_equal & (lower > -np.inf), lower, 1),
            ("max", ~is_equal & (upper < np.inf), upper, -1),
        ):
            if not chosen.any():
                continue
            own = elements[chosen]
            self.row_blocks.append(
                RowBlock(
                    own,
                    own.ids(quantity, side, piece),
                    own.labels(quantity, str(piece or ""), side),
                    Relation.NONNEGATIVE if side else Relation.ZERO,
                    [(real[chosen] - limit[chosen]) * (sign * scale[chosen])],
                    columns and Limits(limit[chosen], scale[chosen], columns),
                    redundant,
                )
            )

    def limit_modulus(
        self,
        elements: Elements,
        quantity: str,
        value: Stack,
        most: Any,
        column: str | None = "",
        factor: Stack = None,
    ) -> None:
        """Add the rows `|value| <= most * factor` on a complex quantity, where `most` is finite."""
        most = np.broadcast_to(self.numbers(most), len(elements))
        if (chosen := most < np.inf).any():
            head = self.stacks.constants(most[chosen])
            head = head if factor is None else head * factor[chosen]
            limits = Limits(most[chosen], np.ones(chosen.sum()), ("", column or ""))
            parts = [head, value[chosen].real, value[chosen].imag]
            self._add_norms(elements[chosen], quantity, parts, None if column is None else limits)

    def cone(self, elements: Elements, quantity: str, a: Stack, b: Stack, value: Stack) -> None:
        """Add the rotated cones `|value|^2 <= a b`, where neither `a` nor `b` is negative."""
        self._add_norms(elements, quantity, [a + b, a - b, value.real * 2, value.imag * 2], None)

    def _add_norms(
        self, elements: Elements, quantity: str, parts: list[Stack], limits: Limits | None
    ) -> None:
        if len(elements):
            ids = elements.ids(quantity, "max")
            labels = elements.labels(quantity)
            self.row_blocks.append(RowBlock(elements, ids, labels, Relation.NORM, parts, limits))

    def implied(self, elements: Elements, quantity: str, real: Stack) -> None:
        """Add the rows `real >= 0`, which other rows imply, for the sake of the relaxations."""
        self.limit(elements, quantity, real, 0, columns=None, redundant=True)

    def equal(self, elements: Elements, quantity: str, real: Stack) -> None:
        """Add the equations `real == 0`. They are physics, which a diagnosis does not move."""
        self.limit(elements, quantity, real, 0, 0, columns=None)

    def condition(self, elements: Elements, quantity: str, relation: str, real: Stack) -> None:
        """Record that a quantity is `zero` or `nonnegative`, though no row says so.

        A lower bound does without it. The proof that a feasible point exists must show it.
        """
        if self.exact:
            for label, terms in zip(elements.labels(quantity), real.terms, strict=True):
                self.conditions.append(Condition(label, [[Line(relation, [folded(terms)])]]))

    def inject(self, buses: np.ndarray, power: Stack) -> None:
        """Add complex powers to the balances of these buses, as a generator does."""
        self.has_injections = True
        self.injected += power.summed(buses, len(self.buses))

    @property
    def whole_cost(self) -> Stack:
        """The units' cost as one polynomial, with its squares expanded."""
        squared = [roots * roots * weights for weights, roots in self.cost_squares]
        return self.stacks.concatenate([self.cost, *squared]).summed()

    def whole_objective(self) -> tuple[Stack, list[tuple[np.ndarray, Stack]]]:
        """What is minimized: a polynomial, and positive weights on the squares of quantities."""
        weight = self.numbers([self.cost_weight])
        if self.cost_weight <= 0 or self.grid.branch_flow:  # linear programs take no squares
            return self.objective + self.whole_cost * weight, []
        squares = [(weights * weight, roots) for weights, roots in self.cost_squares]
        return self.objective + self.cost * weight, squares

    @property
    def is_for_linear_programs(self) -> bool:
        """Whether the problem is real and has no switch, so that its tree has linear nodes."""
        return self.grid.branch_flow and not self.grid.controls.switched

    @property
    def own_limits(self) -> list[RowBlock]:
        """The rows of the limits that added components have set."""
        return [rows for rows in self.row_blocks if rows.limits and rows.limits.are_own]

    @property
    def decisions(self) -> list[str]:
        """The names of the variables that voltages and outputs do not determine."""
        return [n for block in self.variable_blocks if block.value is None for n in block.names]

    def point(self, dispatch: Dispatch) -> np.ndarray:
        """The variables at a dispatch. A decision that it lacks is as near to zero as it may be."""
        point = np.zeros(self._count, complex)
        first = 0
        for block in self.variable_blocks:
            if block.value is None:
                nearest = zip(block.names, np.clip(0, block.lower, block.upper), strict=True)
                values: Any = [dispatch.variables.get(*each) for each in nearest]
            else:
                values = block.value(dispatch, point)
            point[first : first + len(block.names)] = values
            first += len(block.names)
        return point

    def _declare(
        self, names: list[str], kind: str, lower: Any, upper: Any, value: Value | None
    ) -> Stack:
        """Add variables with no rows, and return them."""
        lower, upper = (np.broadcast_to(np.array(end, float), len(names)) for end in (lower, upper))
        self.variable_blocks.append(VariableBlock(names, kind, lower, upper, value))
        numbers = self._count + np.arange(len(names), dtype=np.int32)
        self._count += len(names)
        return self.stacks.of_monomials(letters.of_variable(numbers, kind == "complex")[:, None])

    def _exact_turn(self, degrees: Fraction) -> Terms:
        """`exp(j degrees)`, with a variable in [-1, 1] for what the digits of each part miss."""
        if degrees not in self._turns:
            parts = ExactPolynomials.constants(np.array(cosine_and_sine(degrees)))
            if degrees % 90:
                names = [f"error of {name} {degrees}" for name in ("cos", "sin")]
                errors = Elements.of(f"angle {degrees}", [0, 1], names)
                parts += self.variables(errors, "", -1, 1, lambda *_: np.zeros(2)) * Fraction(
                    1, 10**SINE_DIGITS
                )
            self._turns[degrees] = (parts * np.array([1, 1j])).summed().terms[0]
        return self._turns[degrees]


def _levels(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
    return np.abs(dispatch.voltage) ** 2


def _voltages(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
    return dispatch.voltage
