"""The multipliers of a local solution as prices: of power at each bus, and of each limit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import letters
from polyopf.model import monomials as mono
from polyopf.opf.components.records import RowBlock
from polyopf.opf.components.state import State
from polyopf.opf.formulation import Formulation
from polyopf.opf.grid import Grid
from polyopf.opf.grid.couplings import Coupling
from polyopf.opf.grid.merging import Merged
from polyopf.opf.limits import LimitPrices, unit_size
from polyopf.opf.network.columns import Branch
from polyopf.search.task import LocalSolution

# For each table, MATPOWER's multipliers: the unit of their limit, and the quantities whose upper
# (+1) or lower (-1) limits they price. A capability curve counts under the P and the Q limits.
_MULTIPLIERS: dict[str, dict[str, tuple[str, dict[str, int]]]] = {
    "bus": {
        "mu_vmax": ("pu", {"voltage": 1}),
        "mu_vmin": ("pu", {"voltage": -1}),
    },
    "gen": {
        "mu_pmax": ("MW", {"P": 1, "P on curve": 1}),
        "mu_pmin": ("MW", {"P": -1, "P on curve": -1}),
        "mu_qmax": ("MVAr", {"Q": 1, "Q on curve": 1}),
        "mu_qmin": ("MVAr", {"Q": -1, "Q on curve": -1}),
    },
    "branch": {
        "mu_sf": ("MVA", {"flow at from end": 1, "current at from end": 1}),
        "mu_st": ("MVA", {"flow at to end": 1, "current at to end": 1}),
        "mu_angmin": ("deg", {"angle": -1}),
        "mu_angmax": ("deg", {"angle": 1}),
    },
    "dcline": {
        "mu_pmin": ("MW", {"from end P": 1, "to end P": -1}),
        "mu_pmax": ("MW", {"from end P": -1, "to end P": 1}),
        "mu_qminf": ("MVAr", {"from end Q": -1}),
        "mu_qmaxf": ("MVAr", {"from end Q": 1}),
        "mu_qmint": ("MVAr", {"to end Q": -1}),
        "mu_qmaxt": ("MVAr", {"to end Q": 1}),
    },
}


@dataclass(frozen=True, eq=False)
class Prices:
    """`bus` has the price of a MW plus j times that of a MVAr, for each bus of a grid."""

    bus: np.ndarray
    limits: LimitPrices
    multipliers: np.ndarray | None = None
    """Those of the stated problem's constraints, from which the others come."""

    @staticmethod
    def of(formulation: Formulation, solution: LocalSolution) -> Prices | None:
        """The prices at a local solution of the formulation. None if it has no multipliers."""
        if solution.weights is None:
            return None
        state = formulation.stated.state
        constraints = formulation.stated.problem.constraints
        multipliers = formulation.multipliers(solution.point, solution.weights)
        point = formulation.chain.original_point(solution.point.astype(complex))
        limits: dict[tuple[str, str], np.ndarray] = {}
        for block in state.row_blocks:
            table = block.elements.table
            if block.limits is None or block.limits.are_own:
                continue
            weights = multipliers[constraints.starts[constraints.find(block.ids)]]
            count = len(getattr(state.grid.network, table))
            for quantity, slopes in _slopes(state, block, point):
                prices = limits.setdefault((table, quantity), np.zeros(count))
                prices[block.elements.rows] += weights * slopes
        sign = -1 if state.maximize else 1
        return Prices(sign * formulation.prices(multipliers), limits, multipliers)

    def expanded(self, merged: Merged) -> Prices:
        """The prices of a merged grid on the full one. A group's tightest bus has its limit."""
        buses = merged.full.buses
        size = np.abs(merged.factor)
        joined = self.limits.get(("bus", "voltage"), np.zeros(len(merged.full.network.bus)))
        of_group = joined[merged.grid.buses.row][merged.group]
        looseness = np.where(of_group > 0, buses.vmax, -buses.vmin) / size
        order = np.lexsort([looseness, merged.group])
        tightest = order[np.unique(merged.group[order], return_index=True)[1]]
        voltage = np.zeros_like(joined)
        voltage[buses.row[tightest]] = (of_group / size)[tightest]
        return Prices(self.bus[merged.group], {**self.limits, ("bus", "voltage"): voltage})


def multiplier_columns(
    grid: Grid, table: str, count: int, limits: LimitPrices | None
) -> dict[str, np.ndarray]:
    """MATPOWER's multipliers for the `count` rows of a table, by name; NaN without `limits`."""
    columns = {}
    for name, (unit, signs) in _MULTIPLIERS[table].items():
        total = np.full(count, np.nan if limits is None else 0.0)
        for quantity, sign in signs.items():
            total += sign * (limits or {}).get((table, quantity), 0.0)
        columns[name] = np.maximum(total, 0.0) / unit_size(grid, unit)
    return columns


def _slopes(state: State, block: RowBlock, point: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The quantities that some rows limit, each with the rows' derivatives by it at a point."""
    assert block.limits is not None
    quantity = block.ids[0].quantity
    slope = block.limits.scale * (-1 if block.ids[0].side == "max" else 1)
    if quantity == "voltage":  # the row limits the square
        yield quantity, slope * 2 * np.sqrt(np.abs(block.limits.limit))
    elif quantity == "magnitude":
        yield "voltage", slope
    elif quantity in ("current at from end", "current at to end"):  # these do too
        rating = state.per_unit(state.grid.network.branch[block.elements.rows, Branch.RATE_A])
        yield quantity, slope * 2 * block.limits.limit / rating
    elif quantity in ("angle", "angle range"):
        yield "angle", _angle_slopes(state, block, point)
    elif quantity in (Coupling.UPPER_CURVE, Coupling.LOWER_CURVE):
        by_p, by_q = _output_slopes(state, block)
        yield "P on curve", by_p
        yield "Q on curve", by_q
        yield "capability", -np.hypot(by_p, by_q)
    else:
        yield quantity, slope


def _angle_slopes(state: State, block: RowBlock, point: np.ndarray) -> np.ndarray:
    """The derivative of each branch's row by the angle of the voltage at its from end."""
    branches = state.grid.branches
    (rows,) = block.parts
    buses = branches.from_bus[np.searchsorted(branches.row, block.elements.rows)]
    own = state.voltage[buses].monomials[rows.row]
    turns = (rows.monomials == own).sum(axis=1)
    turns -= (rows.monomials == letters.conjugate(own)).sum(axis=1)
    return rows.total(1j * turns * rows.coefficients * mono.evaluate(rows.monomials, point)).real


def _output_slopes(state: State, block: RowBlock) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of each generator's linear row by its P, and by its Q."""
    (rows,) = block.parts
    start = state.grid.start

    def at(output: complex) -> np.ndarray:
        outputs = np.full(len(start.output), output, complex)
        return rows(state.point(replace(start, output=outputs))).real

    return at(1) - at(0), at(1j) - at(0)
