"""`opf.check`: is a given dispatch feasible, and what does it cost? Nothing is optimized."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from math import inf, isfinite
from numbers import Real
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf import verdict
from polyopf.opf.files import load_network
from polyopf.opf.given.point import OperatingPoint
from polyopf.opf.given.positions import at_positions
from polyopf.opf.given.reading import Source
from polyopf.opf.given.violations import imbalances, violations
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid import check as judge
from polyopf.opf.grid.controls import Positions
from polyopf.opf.network import Network
from polyopf.opf.study.movable import movable
from polyopf.options import OpfOptions

SCHEMA = "polyopf.check/1"

# Voltages of fewer decimals are set points, and those of more are as good as exact.
_ROUNDED_DECIMALS = range(3, 11)


@dataclass(frozen=True, eq=False)
class DispatchCheck:
    """The verdict on a given dispatch. It is true if the dispatch is feasible.

    `cost` is in `unit`, and None for a case without costs. `max_violation` and `tolerance` are per
    unit or in radians. `violations` has what exceeds the tolerance, worst first: each entry names
    its `constraint`, and says `by` how much it is broken, in its `unit`.
    """

    case: str
    feasible: bool
    cost: float | None
    unit: str
    max_violation: float
    tolerance: float
    violations: list[dict[str, Any]] = field(repr=False)
    warnings: list[str]

    def __bool__(self) -> bool:
        return self.feasible

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        return {"schema": SCHEMA, **asdict(self)}


def check(
    case: Any,
    dispatch: Any = None,
    *,
    objective: str = "cost",
    dclines: bool = False,
    tolerance: float = FEASIBILITY,
) -> DispatchCheck:
    """Judge a dispatch by the equations and limits of a case, which is what `opf.solve` takes.

    `dispatch` is a result, a result's JSON, a solved case or a pandapower net with results. The
    default is the case's own. A result's controls stand where it has them.
    `tolerance` is the violation allowed, per unit or in radians.
    """
    options = OpfOptions(objective=objective, dclines=dclines)
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and 0 <= tolerance < inf):
        raise InputError(f"tolerance must be a non-negative number, not {tolerance!r}")
    network = load_network(case)
    has_cost = objective == "loss" or network.gencost is not None
    if dispatch is None:
        dispatch = case if network.origin and network.origin.is_net else network
    source = Source.of(dispatch)
    network = movable(network, OpfOptions.of(source.options))[0]
    network = _at_own_positions(network, source)
    grid = Grid.of(network, objective if has_cost else "loss", dclines)
    point, read = source.read(network, grid)
    unit = verdict.cost_unit(network, options) if has_cost else None
    return judged(network, grid, point, read, unit, float(tolerance))


def _at_own_positions(network: Network, source: Source) -> Network:
    """The network with a result's controls where it has them, and a warning that says so."""
    given = Positions.of(network)
    changes = source.positions(network)
    if not (moved := sum(getattr(given, name)[row] != value for name, row, value in changes)):
        return network
    note = (
        f"{moved} of the result's controls are not where the case has them; its own positions "
        "count, and their ranges are not checked"
    )
    return replace(at_positions(network, changes), warnings=(*network.warnings, note))


def judged(
    network: Network,
    grid: Grid,
    point: OperatingPoint,
    dispatch: Dispatch,
    unit: str | None,
    tolerance: float = FEASIBILITY,
) -> DispatchCheck:
    """The verdict on what `Source.read` gave. `unit` is the cost's, or None if there is none."""
    with np.errstate(all="ignore"):
        found = violations(grid, point, dispatch, tolerance)
        worst = max([judge.violation(grid, dispatch)[0], *(size for size, _ in found[:1])])
        cost = judge.cost(grid, dispatch)
    if not isfinite(worst + cost + sum(entry["by"] for _, entry in found)):
        raise InputError("the dispatch's numbers are too large to compute with")
    return DispatchCheck(
        case=network.name,
        feasible=worst <= tolerance,
        cost=None if unit is None else cost,
        unit=unit or "",
        max_violation=worst,
        tolerance=tolerance,
        violations=[entry for _, entry in found],
        warnings=[*grid.warnings, *point.warnings, *_rounding(grid, point, dispatch, tolerance)],
    )


def _rounding(
    grid: Grid, point: OperatingPoint, dispatch: Dispatch, tolerance: float
) -> Iterator[str]:
    """A warning if buses are out of balance by no more than the voltages' few digits explain."""
    vm, va_deg = point.tables["bus"][grid.buses.row, 1:].T
    vm_decimals = _decimals(vm)
    surplus = imbalances(grid, dispatch)
    imbalance = np.maximum(np.abs(surplus.real), np.abs(surplus.imag))
    if vm_decimals not in _ROUNDED_DECIMALS or imbalance.max() <= tolerance:
        return
    # Each end of a branch may be off by half of a last digit, in magnitude and in angle.
    drop = 10.0**-vm_decimals + np.radians(10.0 ** -max(_decimals(va_deg), 2))
    lines = grid.branches[grid.branches.impedance != 0]
    admittance = grid.buses.total(lines.ends.ravel(), np.repeat(1 / np.abs(lines.impedance), 2))
    if (imbalance <= tolerance + drop * admittance * vm.max() ** 2).all():
        yield (
            f"the voltages have only {vm_decimals} decimals, which can explain every imbalance; "
            "a larger tolerance allows for that"
        )


def _decimals(values: np.ndarray) -> int:
    """The decimals to which some numbers were rounded; 12 if there are that many or more."""
    return next((k for k in range(12) if np.allclose(values, values.round(k), 0, 1e-13)), 12)
