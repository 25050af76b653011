"""Which outputs need a variable, and how a bus's generation is shared among its units.

A *balance* is the P or the Q of one bus, numbered like outputs: all P, then all Q. An output with
equal limits is a constant. The free outputs of a balance that have one linear price and no
coupling are interchangeable, and form a *pool*; any other free output is a pool by itself. The only
pool of a balance is its generation less the constants, and needs no variable.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyopf.opf.grid import Grid

__all__ = ["Pools", "balances"]

# Derived bounds are widened by this share of 1 + their size, so that neither rounding can make
# them wrong nor a solution can rest on them.
BOUND_MARGIN = 0.01
# A bound travels from a bus's admittances, over a DC line, to the units at its other end.
PROPAGATION_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Pools:
    """`members` are the free outputs and `pool` the pool of each; `fixed` is 0 for those.

    The other arrays have one entry per pool: its `first` output, its `balance`, its summed limits,
    and whether it `is_variable`.
    """

    fixed: np.ndarray
    members: np.ndarray
    pool: np.ndarray
    first: np.ndarray
    balance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_variable: np.ndarray

    @staticmethod
    def of(grid: Grid) -> Pools:
        lower, upper, balance = grid.units.lower, grid.units.upper, balances(grid)
        members = np.flatnonzero(lower < upper)
        alone = ~grid.costs.is_linear
        alone[grid.couplings.matrix.indices] = True
        own = np.where(alone, np.arange(len(alone)), -1)
        keys = np.column_stack([balance, own, grid.costs.polynomial[:, 1]])[members]
        _, place, pool = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        first, pool = members[place], pool.ravel()
        shared = np.bincount(balance[first])[balance[first]] > 1
        return Pools(
            fixed=np.where(lower < upper, 0, lower),
            members=members,
            pool=pool,
            first=first,
            balance=balance[first],
            lower=_sums(pool, lower[members], len(first)),
            upper=_sums(pool, upper[members], len(first)),
            is_variable=shared | ~grid.costs.is_conic[first],
        )

    def __len__(self) -> int:
        return len(self.first)

    def bounds(
        self, grid: Grid, least: np.ndarray, most: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pools' limits, tightened by the couplings and by bounds on each generation."""
        count, couplings = len(self.fixed), grid.couplings
        summing = sparse.csr_array(
            (np.ones(count), (balances(grid), np.arange(count))), (len(least), count)
        )
        matrix = sparse.vstack([summing, couplings.matrix], format="csr")
        floor = np.concatenate([least, couplings.lower]) - matrix @ self.fixed
        ceiling = np.concatenate([most, couplings.upper]) - matrix @ self.fixed
        entries = matrix[:, self.first].tocoo()
        row, column, weight = entries.row, entries.col, entries.data
        lower, upper = self.lower.copy(), self.upper.copy()
        for _ in range(PROPAGATION_ROUNDS):
            low, high = np.sort([weight * lower[column], weight * upper[column]], axis=0)
            ends = (
                floor[row] - _others(row, high, np.inf),
                ceiling[row] - _others(row, low, -np.inf),
            )
            low, high = np.sort(np.array(ends) / weight, axis=0)
            np.maximum.at(lower, column, low - BOUND_MARGIN * (1 + np.abs(low)))
            np.minimum.at(upper, column, high + BOUND_MARGIN * (1 + np.abs(high)))
        # Bounds cross only if nothing is feasible, which is for the solver to prove.
        crossed = lower >= upper
        return np.where(crossed, self.lower, lower), np.where(crossed, self.upper, upper)


def balances(grid: Grid) -> np.ndarray:
    """The balance of each output."""
    return np.concatenate([grid.units.bus, grid.units.bus + len(grid.buses)])


def _sums(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(group, values, count).astype(float)


def _others(row: np.ndarray, values: np.ndarray, infinity: float) -> np.ndarray:
    """For each value, the sum of the others in its row, rounded towards `infinity`."""
    infinite = np.isinf(values)
    finite = np.where(infinite, 0, values)
    # A huge limit swallows its neighbours in the sum, and taking it out does not bring them back.
    rounding = np.finfo(float).eps * (np.bincount(row) * np.bincount(row, np.abs(finite)))[row]
    others = np.bincount(row, finite)[row] - finite + np.copysign(rounding, infinity)
    return np.where(np.bincount(row, infinite)[row] > infinite, infinity, others)
