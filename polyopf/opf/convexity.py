"""How far from convex the linear cost and the reactive losses are in the voltages.

With x the real and imaginary parts of the voltages per unit, x'Cx is the linear part of the cost
in $/h and x'Dx the reactive losses per unit. Each is a Hermitian form in the complex voltages, so
the real matrices have every eigenvalue twice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

from polyopf.model import Polynomials, letters
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import State
from polyopf.opf.files import load_network
from polyopf.opf.grid import Grid, merging
from polyopf.opf.grid.equipment import UnitKind

__all__ = ["Convexity", "convexity"]

# Up to this side a dense solver is quicker, and ARPACK needs more rows than vectors.
DENSE_SIDE = 50
# An eigenvalue under this share of the largest entry cannot be told from rounding, and is zero.
EIGENVALUE_ROUNDING = 1e-13


@dataclass(frozen=True)
class Convexity:
    """The least eigenvalues of C and D on a network of `buses` buses; negative is not convex.

    `cost` is None for a case without costs.
    """

    buses: int
    cost: float | None
    reactive_loss: float


def convexity(source: Any, merge: float = 0.0) -> Convexity:
    """The least eigenvalues of a case, after merging its branches under `merge` per unit."""
    network = load_network(source)
    unpriced = network.gencost is None
    grid = merging.merge(Grid.of(network, "loss" if unpriced else "cost"), merge).grid
    injection = build(State(grid)).injection
    count = len(grid.buses)
    cost = None if unpriced else _least(_matrix(injection.real * _bus_prices(grid), count))
    return Convexity(count, cost, _least(_matrix(injection.imag, count)))


def _bus_prices(grid: Grid) -> np.ndarray:
    """The mean linear cost coefficient of each bus's generators; a curve's is its mean slope."""
    price = grid.costs.polynomial[:, 1].copy()
    for curve in grid.costs.curves:
        price[curve.output] = (curve.cost[-1] - curve.cost[0]) / (curve.power[-1] - curve.power[0])
    gens = np.flatnonzero(grid.units.kind == UnitKind.GENERATOR)
    bus = grid.units.bus[gens]
    return grid.buses.total(bus, price[gens] / np.bincount(bus)[bus])


def _matrix(forms: Polynomials, side: int) -> sparse.csc_array:
    """The Hermitian H such that quadratic forms in the voltages add up to `V^H H V`."""
    pairs = forms.monomials.reshape(-1, 2)
    # A term's conjugated voltage gives its row, and the other its column.
    pairs = np.where(letters.is_conjugate(pairs[:, :1]), pairs, pairs[:, ::-1])
    places = tuple(letters.variable(pairs).T)
    return sparse.csc_array((forms.coefficients, places), (side, side), dtype=complex)


def _least(matrix: sparse.csc_array) -> float:
    """The least eigenvalue, by inverse iteration from a shift that is shown to lie below it."""
    side = matrix.shape[0]
    rounding = EIGENVALUE_ROUNDING * abs(matrix).max()
    if side <= DENSE_SIDE or not rounding:
        least = np.linalg.eigvalsh(matrix.toarray())[0] if rounding else 0.0
    else:
        shift = -rounding
        while (factors := _definite_factors(matrix, shift)) is None:
            shift *= 4
        inverse = LinearOperator(matrix.shape, factors.solve, dtype=complex)
        start = np.random.default_rng(0).normal(size=side).astype(complex)
        # A Rayleigh quotient is twice as accurate as its vector, so half the digits will do.
        vector = eigsh(inverse, 1, v0=start, tol=np.sqrt(np.finfo(float).eps))[1][:, 0]
        least = np.vdot(vector, matrix @ vector).real
    return float(least) if abs(least) > rounding else 0.0


def _definite_factors(matrix: sparse.csc_array, shift: float) -> SuperLU | None:
    """The factors of `matrix - shift I` if all its diagonal pivots are positive."""
    shifted = (matrix - shift * sparse.eye_array(matrix.shape[0])).tocsc()
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    on_diagonal = (factors.perm_r == factors.perm_c).all()
    return factors if on_diagonal and (factors.U.diagonal().real > 0).all() else None
