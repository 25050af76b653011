"""The bound of the merit order: the cheapest units meet the load, and the network loses nothing.

With one price in each island, the Lagrangian is the cost of that dispatch, plus terms that each
unit's limits keep non-negative, plus the price times the losses `r |I|^2`, which are squares.
"""

from collections.abc import Callable, Iterator

import numpy as np

from polyopf.model import Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.reformulation import Reformulation
from polyopf.opf.components.buses import BALANCES
from polyopf.opf.components.costs import line_divisor
from polyopf.opf.components.records import RowId
from polyopf.opf.formulation.problem import Formulation
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.equipment import UnitKind
from polyopf.reductions.ranges import bound_rows

_BISECTIONS = 40
_FLAT = 1e-30  # the curvature that stands in for none
_LARGEST = 1e9  # per unit; stands in for a missing limit


def merit_order(formulation: Formulation) -> Iterator[Certificate]:
    """At the prices that meet the load; and at none, if a negative resistance spoils those."""
    grid = formulation.grid
    prices = _prices(grid) * (formulation.stated.state.cost_weight > 0)
    yield _certificate(formulation, prices)
    if (grid.branches.impedance.real < 0).any():
        yield _certificate(formulation, 0 * prices)


def _prices(grid: Grid) -> np.ndarray:
    """Of each island, in $/h per unit: the least, from zero up, at which supply meets the load."""
    buses, units, costs, islands = grid.buses, grid.units, grid.costs, len(grid.anchors)
    least_squares = (
        np.where(buses.shunt.real < 0, np.minimum(buses.vmax, _LARGEST), buses.vmin) ** 2
    )
    load = np.bincount(grid.island, buses.load.real + buses.shunt.real * least_squares, islands)
    reach = np.minimum(np.abs(units.upper), np.abs(load).sum())
    slopes = [costs.polynomial[:, 1] + 2 * costs.polynomial[:, 2] * reach]
    highest = np.concatenate(slopes + [curve.slopes for curve in costs.curves]).max(initial=0)
    low, high = np.zeros(islands), np.full(islands, highest)
    island, best = grid.island[units.bus], _best_outputs(grid)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = np.bincount(island, best(_paid(grid, middle))[: len(units)], islands) < load
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low


def _paid(grid: Grid, prices: np.ndarray) -> np.ndarray:
    """The price of each output. Reactive power has none."""
    return np.append(prices[grid.island[grid.units.bus]], np.zeros(len(grid.units)))


def _best_outputs(grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
    """From the price of each output to the outputs that earn most."""
    (_, linear, quadratic), curves = grid.costs.polynomial.T[:3], grid.costs.curves
    lower, upper = np.clip([grid.units.lower, grid.units.upper], -_LARGEST, _LARGEST)
    rate = 0.5 / np.maximum(quadratic, _FLAT)
    corners = [np.concatenate([[-_LARGEST], curve.power[1:-1], [_LARGEST]]) for curve in curves]
    slopes = [curve.slopes for curve in curves]

    def best(paid: np.ndarray) -> np.ndarray:
        outputs = (paid - linear) * rate
        for curve, powers, steps in zip(curves, corners, slopes, strict=True):
            outputs[curve.output] = powers[np.searchsorted(steps, paid[curve.output])]
        return np.minimum(np.maximum(outputs, lower), upper)

    return best


def _certificate(formulation: Formulation, prices: np.ndarray) -> Certificate:
    """The multipliers at some prices. They are found for the problem that still has its outputs."""
    grid = formulation.grid
    state = formulation.stated.state
    problem = formulation.local.problem
    constraints = problem.constraints
    first = 1 + problem.squares.count
    paid = _paid(grid, prices)
    p, q = _best_outputs(grid)(paid).reshape(2, -1)
    point = formulation.local.point(state.point(Dispatch(grid.start.voltage, p + 1j * q)))
    tangents = problem.squares(point).real

    scale = max(float(state.cost_weight), 0.0)
    weights = np.concatenate([[1], 2 * tangents, np.zeros(constraints.polynomials.count)])
    balances = constraints.find(state.buses.ids(BALANCES[0]))
    is_kept = balances >= 0
    weights[first + constraints.starts[balances[is_kept]]] = scale * prices[grid.island[is_kept]]
    for line, weight in _cost_lines(grid, problem, paid):
        weights[first + constraints.starts[line]] = -scale * weight

    # Each variable's bound takes what is left of the Lagrangian's slope in it.
    lagrangian = (problem.polynomials * weights).summed()
    linear = lagrangian.filtered(mono.degrees(lagrangian.monomials) == 1)
    variable = letters.variable(linear.monomials.max(axis=1, initial=0))
    slope = np.bincount(variable, linear.coefficients.real, len(problem.variables))
    bounds, bounded, is_upper = bound_rows(problem, Relation.NONNEGATIVE)
    pressure = slope[bounded] * np.where(is_upper, -1, 1)
    weights[first + constraints.starts[bounds]] = -np.maximum(pressure, 0)

    lossy = grid.branches[grid.branches.impedance.real > 0]
    price = scale * prices[grid.island[lossy.from_bus]]
    voltage = formulation.voltage
    drop = voltage[lossy.from_bus] * (1 / lossy.ratio) - voltage[lossy.to_bus]
    losses = SumOfSquares.plain(drop * np.sqrt(price * (1 / lossy.impedance).real))
    reduced = -formulation.relaxed.weights(weights)[first:]
    plain = Reformulation.plain(formulation.problem)
    return Certificate(plain, reduced, tangents, 0 * tangents, losses)


def _cost_lines(grid: Grid, problem: Problem, paid: np.ndarray) -> Iterator[tuple[int, float]]:
    """The rows of piecewise costs, with weights that share each cost so that its slope is paid."""
    units = grid.units
    for curve in grid.costs.curves:
        part, unit = divmod(curve.output, len(units))
        is_generator = units.kind[unit] == UnitKind.GENERATOR
        table = "gen" if is_generator else "dcline"
        quantity = f"{'PQ'[part] if is_generator else 'from end P'} cost line"
        pieces = range(1, len(curve.power))
        ids = [RowId(table, int(units.row[unit]), quantity, "min", piece) for piece in pieces]
        lines = problem.constraints.find(ids)
        slopes = np.maximum.accumulate(curve.slopes[lines >= 0])
        place = np.interp(paid[curve.output], slopes, np.arange(len(slopes)))
        shares = np.maximum(1 - np.abs(np.arange(len(slopes)) - place), 0)
        weights = shares * line_divisor(np.abs(curve.slopes).max())
        yield from zip(lines[lines >= 0].tolist(), weights.tolist(), strict=True)
