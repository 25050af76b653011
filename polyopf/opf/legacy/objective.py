"""The units' costs as the objective of a `Problem`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyopf.model import Kind, Polynomials, ProblemBuilder
from polyopf.model.ragged import spread
from polyopf.opf.grid import Grid
from polyopf.opf.grid.costs import Curve
from polyopf.opf.legacy.pools import Pools

__all__ = ["Epigraphs", "minimize_polynomial_costs", "squared_outputs"]

# A curve's costs span this part of its variable's range [-1, 1], so that no solution rests on it.
EPIGRAPH_FILL = 0.9


def squared_outputs(grid: Grid) -> np.ndarray:
    """A mask of the outputs whose costs are the objective's squares."""
    curved = grid.costs.is_conic & (grid.costs.polynomial[:, 2] > 0)
    return curved & (grid.units.lower < grid.units.upper)


def minimize_polynomial_costs(builder: ProblemBuilder, grid: Grid, outputs: Polynomials) -> None:
    """Convex squares stay squares, so that order 1 can hold them; other powers are expanded."""
    coefficients = grid.costs.polynomial.copy()
    squared = squared_outputs(grid)
    builder.minimize_squares(outputs[squared] * np.sqrt(coefficients[squared, 2]))
    coefficients[squared, 2] = 0
    terms = Polynomials.constants(coefficients[:, -1])
    for column in coefficients.T[-2::-1]:
        terms = terms * outputs + column
    builder.minimize(terms)


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """Curve i costs `centre[i] + scale[i] * variables[i]`, held above each of its lines.

    `ranges`, of shape (curves, 2), bounds the curves' outputs.
    """

    curves: tuple[Curve, ...]
    ranges: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    variables: Polynomials

    @staticmethod
    def declare(
        builder: ProblemBuilder, grid: Grid, pools: Pools, lower: np.ndarray, upper: np.ndarray
    ) -> Epigraphs:
        """Add a variable for the curve of each free output, given bounds on the pools."""
        pool = dict(zip(pools.first.tolist(), range(len(pools)), strict=True))
        curves = tuple(curve for curve in grid.costs.curves if curve.output in pool)
        ranges = np.column_stack([lower, upper])[[pool[curve.output] for curve in curves]]
        extremes = np.zeros((4, len(curves)))
        for i, curve in enumerate(curves):
            costs = curve(curve.corners(*ranges[i]))
            finite = costs[np.isfinite(costs)]
            extremes[:, i] = finite.min(), finite.max(), costs.min(), costs.max()
        low, high, least, most = extremes
        labels = grid.units.output_labels()
        variables = builder.variables(
            [f"{labels[curve.output]} cost" for curve in curves],
            Kind.LINEAR,
            np.where(np.isfinite(least), -1.0, least),
            np.where(np.isfinite(most), 1.0, most),
            nominal=0,
        )
        # The floor of 1 $/h keeps a flat curve's scale above the dents of rounding.
        scale = np.maximum((high - low) / 2 / EPIGRAPH_FILL, 1)
        return Epigraphs(curves, ranges, (high + low) / 2, scale, variables)

    def minimize(self, builder: ProblemBuilder, grid: Grid, outputs: Polynomials) -> None:
        """Add every curve's cost to the objective; that of a fixed output is a constant."""
        lower, upper = grid.units.lower, grid.units.upper
        fixed = [
            c(lower[c.output]) for c in grid.costs.curves if lower[c.output] == upper[c.output]
        ]
        builder.minimize(Polynomials.constants(np.array(fixed)))
        if not self.curves:
            return
        builder.minimize(self.variables * self.scale + self.centre)
        lines = [curve.lines(*ends) for curve, ends in zip(self.curves, self.ranges, strict=True)]
        slope, intercept = np.concatenate(lines, axis=1)
        owner, place = spread(np.array([len(slopes) for slopes, _ in lines]))
        output = np.array([curve.output for curve in self.curves])[owner]
        line = (outputs[output] * slope + (intercept - self.centre[owner])) * (
            1 / self.scale[owner]
        )
        labels = grid.units.output_labels()
        names = [f"{labels[i]} cost piece {k + 1}" for i, k in zip(output, place, strict=True)]
        builder.nonnegative(self.variables[owner] - line, names)
