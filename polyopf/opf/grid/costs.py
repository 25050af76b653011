"""The cost in $/h of each output, as a function of its value per unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.grid.equipment import UnitKind, Units
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Cost, CostModel

__all__ = ["Costs", "Curve"]

# Files print a straight run of points to about six digits, which dents it. A curve counts as
# convex if no piece's line passes above a point by more than this share of their costs.
ROUNDING_DENT = 1e-5


@dataclass(frozen=True, eq=False)
class Curve:
    """The cost of one output through the points (`power`, `cost`), extended beyond both ends."""

    output: int
    power: np.ndarray
    cost: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        return np.diff(self.cost) / np.diff(self.power)

    def __call__(self, power: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(self.power[1:-1], power)
        slope = self.slopes[piece]
        return self.cost[piece] + slope * np.where(slope == 0, 0, power - self.power[piece])

    def corners(self, lower: float, upper: float) -> np.ndarray:
        """The ends of an interval and the points inside it."""
        return np.concatenate([[lower], np.clip(self.power, lower, upper), [upper]])

    def lines(self, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and intercepts of lines under the curve on an interval.

        Their maximum is the curve if that is convex. Where rounding has dented it they are
        lowered, so that a bound on them is a bound on the true cost.
        """
        corners = self.corners(lower, upper)
        corners = corners[np.isfinite(corners)]
        slopes = np.unique(self.slopes)
        return slopes, (self(corners) - slopes[:, None] * corners).min(axis=1)

    @property
    def is_convex(self) -> bool:
        lines = self.cost[:-1, None] + self.slopes[:, None] * (self.power - self.power[:-1, None])
        size = np.abs(self.cost)
        sizes = np.maximum(np.maximum(size[:-1], size[1:])[:, None], size)
        return bool((lines - self.cost <= ROUNDING_DENT * sizes).all())


@dataclass(frozen=True, eq=False)
class Costs:
    """Output i costs `sum(polynomial[i, d] * x**d)`, plus its curve if it has one.

    `polynomial` has shape (outputs, at least 3).
    """

    polynomial: np.ndarray
    curves: tuple[Curve, ...] = ()

    @staticmethod
    def of_loss(units: Units, base_mva: float) -> Costs:
        """1 $/MWh on every row of the gen table, which adds up to fixed load plus all losses."""
        polynomial = np.zeros((2 * len(units), 3))
        polynomial[np.flatnonzero(units.kind == UnitKind.GENERATOR), 1] = base_mva
        return Costs(polynomial)

    @staticmethod
    def of(network: Network, units: Units) -> Costs:
        gens = np.flatnonzero(units.kind == UnitKind.GENERATOR)
        senders = np.flatnonzero(units.kind == UnitKind.DC_FROM)
        base, count = network.base_mva, len(network.gen)
        # Each source: a table, its rows, their outputs, and the MW that one unit of output is.
        sources = []
        if network.gencost is not None:
            sources.append(("gencost", units.row[gens], gens, base))
            if len(network.gencost) > count:
                sources.append(("gencost", units.row[gens] + count, gens + len(units), base))
        elif len(gens):
            raise InputError(
                "the case has no generator costs (gencost); "
                "use --objective loss to minimize losses instead, or give a table with --costs"
            )
        if network.dclinecost is not None:
            sources.append(("dclinecost", units.row[senders], senders, -base))

        width = max((getattr(network, name).shape[1] for name, *_ in sources), default=0)
        polynomial = np.zeros((2 * len(units), max(width - Cost.COST, 3)))
        curves = []
        for name, rows, outputs, scale in sources:
            table = getattr(network, name)[rows]
            piecewise = table[:, Cost.MODEL] == CostModel.PW_LINEAR
            entry, degree, values = _coefficients(table[~piecewise])
            polynomial[outputs[~piecewise][entry], degree] = values * scale**degree
            for k in np.flatnonzero(piecewise):
                curve = _curve(table[k], int(outputs[k]), scale)
                if not curve.is_convex:
                    raise InputError(
                        f"{_place(network, name, rows[k])}: the piecewise-linear cost is not "
                        "convex (its slope falls); only convex ones are modelled"
                    )
                if len(curve.power) == 2:
                    polynomial[curve.output, :2] = curve(np.zeros(1))[0], curve.slopes[0]
                else:
                    curves.append(curve)
        used = np.flatnonzero(polynomial.any(axis=0)).max(initial=2)
        return Costs(polynomial[:, : used + 1], tuple(curves))

    @property
    def is_linear(self) -> np.ndarray:
        linear = np.count_nonzero(self.polynomial[:, 2:], axis=1) == 0
        linear[[curve.output for curve in self.curves]] = False
        return linear

    @property
    def is_conic(self) -> np.ndarray:
        """Whether each output's polynomial is convex and at most quadratic."""
        return (self.polynomial[:, 2] >= 0) & ~self.polynomial[:, 3:].any(axis=1)

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        """The cost of each output."""
        costs = np.polynomial.polynomial.polyval(outputs, self.polynomial.T, tensor=False)
        for curve in self.curves:
            costs[curve.output] += curve(outputs[curve.output])
        return costs


def _place(network: Network, name: str, row: int) -> str:
    """A row of a cost table, or the pandapower element that it prices."""
    elements = getattr(network.origin, name.removesuffix("cost"), ())
    if len(elements) != len(getattr(network, name.removesuffix("cost"))):
        return f"{name} row {row + 1}"
    return f"net.{elements[row % len(elements)]}"


def _coefficients(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row, degree and value of the non-zero coefficients, which files give highest first."""
    values = table[:, Cost.COST :]
    degree = table[:, [Cost.NCOST]].astype(int) - 1 - np.arange(values.shape[1])
    used = (degree >= 0) & (values != 0)
    return np.nonzero(used)[0], degree[used], values[used]


def _curve(row: np.ndarray, output: int, scale: float) -> Curve:
    power, cost = row[Cost.COST :][: 2 * int(row[Cost.NCOST])].reshape(-1, 2).T
    order = np.argsort(power / scale)
    return Curve(output, power[order] / scale, cost[order])
