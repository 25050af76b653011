"""The bound of the merit order: the cheapest units meet the load, and the network loses nothing.

With one price in each island, the Lagrangian is the cost of that dispatch, plus terms that each
unit's limits keep non-negative, plus the price times the losses `r |I|^2`, which are squares.
"""

from collections.abc import Callable, Iterator

import numpy as np

from polyopf.model import Relation
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.reformulation import Reformulation
from polyopf.opf.formulation.objective import squared_outputs
from polyopf.opf.formulation.problem import Formulation
from polyopf.opf.grid import Grid

_BISECTIONS = 40
_FLAT = 1e-30  # the curvature that stands in for none
_LARGEST = 1e9  # per unit; stands in for a missing limit


def merit_order(formulation: Formulation) -> Iterator[Certificate]:
    """At the prices that meet the load; and at none, if a negative resistance spoils those."""
    grid = formulation.grid
    prices = _prices(grid)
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
    grid, problem, epigraphs = formulation.grid, formulation.problem, formulation.epigraphs
    constraints, first = problem.constraints, 1 + problem.squares.count
    squared, paid = squared_outputs(grid), _paid(grid, prices)
    tangents = _best_outputs(grid)(paid)[squared] * np.sqrt(grid.costs.polynomial[squared, 2])
    # A curve's pieces, which come last, share its weight so that their slope is the price.
    pieces = [np.zeros(0)]
    for curve, scale in zip(epigraphs.curves, epigraphs.scale, strict=True):
        slopes = np.unique(curve.slopes)
        place = np.interp(paid[curve.output], slopes, np.arange(len(slopes)))
        pieces.append(scale * np.maximum(1 - np.abs(np.arange(len(slopes)) - place), 0))
    weights = np.concatenate(pieces)
    weights = np.pad(weights, (constraints.polynomials.count - len(weights), 0))

    # A limit on each bus's generation takes the difference between its marginal cost and price.
    marginal = formulation.sensitivity.T @ np.concatenate([[1], 2 * tangents, -weights])
    excess = marginal - np.append(prices[grid.island], np.zeros(len(grid.buses)))
    entries = formulation.sensitivity[first:].tocoo()
    weight = excess[entries.col] / entries.data
    equal = constraints.relation[constraints.owner[entries.row]] == Relation.ZERO
    usable = (np.bincount(entries.row)[entries.row] == 1) & (equal | (weight > 0))
    order = np.flatnonzero(usable)[np.lexsort([entries.row[usable], ~equal[usable]])]
    chosen = order[np.unique(entries.col[order], return_index=True)[1]]
    weights[entries.row[chosen]] += weight[chosen]

    lossy = grid.branches[grid.branches.impedance.real > 0]
    voltage, price = problem.variables.polynomials, prices[grid.island[lossy.from_bus]]
    drop = voltage[lossy.from_bus] * (1 / lossy.ratio) - voltage[lossy.to_bus]
    losses = SumOfSquares.plain(drop * np.sqrt(price * (1 / lossy.impedance).real))
    return Certificate(Reformulation.plain(problem), weights, tangents, 0 * tangents, losses)
