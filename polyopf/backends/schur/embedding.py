"""A program in the solver's rows, its iterates, and how near each is to an answer.

The method drives `A y + b tau - s`, `A'z - c tau` and `s'z` to zero. Mostly `tau` stays 1 and
`kappa` 0. An iterate with `kappa > 0` is in the homogeneous self-dual embedding, where
`c'y + b'z + kappa` and `tau kappa` go to zero too. That takes longer, but needs no good start and
always finds a ray if there is one. A solution is `(y, z) / tau`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyopf.backends.schur.workspace import Workspace
from polyopf.conic import ConicProgram

# Errors are relative to the objective's value, or to this where that is smaller.
_MIN_VALUE = 1e-2
# What residuals can change of a value is estimated at the iterate, and counted this many times.
_SAFETY_FACTOR = 2.0
_NEARLY_FEASIBLE = 1e-3  # under this relative residual, `c'y` says something of the optimum
_FIRST_SLACK = 1.5  # times the largest constant
# The first multiplier is the larger of these multiples of the costs.
_OF_LARGEST_COST = 0.01
_OF_TYPICAL_COST = 2.0
# It is so many times larger if the feasible set is thin. On grids with all cuts, that saves a fifth
# of the iterations at order 1, and up to a tenth of the gap at order 2.
_THIN_FACTOR = 20.0


class Iterate(NamedTuple):
    """A point `y`, its slack `s`, the multipliers `z`, and the embedding's two scalars."""

    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    tau: float
    kappa: float

    def moved(self, change: Iterate, primal: float, dual: float) -> Iterate:
        """The iterate after a step, whose `primal` and `dual` parts have lengths of their own."""
        y, s, z, tau, kappa = self
        dy, ds, dz, dtau, dkappa = change
        return Iterate(
            y + primal * dy,
            s + primal * ds,
            z + dual * dz,
            tau + primal * dtau,
            kappa + dual * dkappa,
        )


class Measures(NamedTuple):
    """What is known of an iterate. Values include the offset."""

    primal: np.ndarray  # `A y + b tau - s`
    dual: np.ndarray  # `A'z - c tau`
    residual: float  # the size of `dual`, which each accurate step makes smaller
    gap: float  # `s'z`, of the solution that it stands for
    value: float  # what errors are relative to
    given_dual: np.ndarray  # the magnitudes of `dual / tau`, in the program's own unknowns
    sizes: np.ndarray  # the magnitudes of those unknowns, or 1 if that is more
    dual_value: float  # `-b'z / tau`
    errors: np.ndarray  # as a solution, as a proof of infeasibility, and as an unbounded ray
    likely_upper_bound: float  # the optimum is very likely under this

    def expected_bound(self, sizes: np.ndarray) -> float:
        """About the bound that the multipliers prove, if a solution's unknowns have these sizes."""
        return self.dual_value - _SAFETY_FACTOR * self.given_dual @ sizes


class Embedding:
    """The program `(c, matrix, b)` in the solver's rows and unknowns, with its starting points."""

    def __init__(self, program: ConicProgram, tolerance: float, workspace: Workspace) -> None:
        self.workspace = workspace
        self.space = workspace.space
        self.newton = workspace.newton
        self.matrix = workspace.matrix
        self.transposed = workspace.matrix.T
        self.b = program.b[self.space.source].astype(float)
        self.largest_constant = max(np.abs(self.b).max(), 1.0)
        self.c = workspace.costs(program.c)
        self.offset = program.offset
        self.cones = program.cones
        self.tolerance = tolerance
        self.newton.cholesky.restart()

    def start(self, is_thin: bool) -> Iterate:
        """The plain method's first iterate: deep enough in the cones to be beyond a solution."""
        costs = np.abs(self.c[self.c != 0]) if self.c.any() else np.ones(1)
        slack = _FIRST_SLACK * self.largest_constant
        multiplier = max(
            _OF_LARGEST_COST * costs.max(), _OF_TYPICAL_COST * np.exp(np.log(costs).mean())
        )
        multiplier *= _THIN_FACTOR if is_thin else 1.0
        identity = self.space.identity
        return Iterate(np.zeros(len(self.c)), slack * identity, multiplier * identity, 1.0, 0.0)

    def homogeneous_start(self) -> Iterate:
        identity = self.space.identity
        return Iterate(np.zeros(len(self.c)), identity, identity, 1.0, 1.0)

    def homogeneous(self, point: Iterate) -> Iterate:
        """A plain iterate as a homogeneous one, with `tau kappa` at the mean of the products."""
        return point._replace(kappa=point.s @ point.z / max(self.space.degree, 1))

    def measure(self, point: Iterate) -> Measures:
        """The iterate's residuals and errors, and the bounds that it suggests."""
        y, s, z, tau, kappa = point
        reached = self.matrix @ y - s
        weighted = self.transposed @ z
        primal = reached + self.b * tau
        dual = weighted - self.c * tau
        primal_value = self.c @ y / tau
        dual_value = -(self.b @ z) / tau
        value = max(min(abs(primal_value + self.offset), abs(dual_value + self.offset)), _MIN_VALUE)
        products = s @ z / tau**2
        gap = max(abs(primal_value - dual_value), products)
        # A residual of the multipliers counts for what it can take from a certified bound.
        given_dual = np.abs(self.workspace.given_costs(dual)) / tau
        sizes = np.maximum(np.abs(self.workspace.given_point(y)) / tau, 1)
        loss = given_dual @ sizes
        infeasibility = np.abs(primal).max() / tau / self.largest_constant
        errors = np.array(
            [np.max([gap / value, loss / value / 10, infeasibility / 10]), np.inf, np.inf]
        )
        if dual_value > 0 and not 0 < kappa <= tau:
            errors[1] = np.abs(weighted).sum() / (dual_value * tau)
        if primal_value < 0 and not 0 < kappa <= tau:
            errors[2] = np.abs(reached).max() / -(primal_value * tau)
        likely_upper_bound = np.inf
        if infeasibility <= _NEARLY_FEASIBLE:
            likely_upper_bound = (
                self.offset + primal_value + _SAFETY_FACTOR * np.abs(primal) @ np.abs(z) / tau**2
            )
        return Measures(
            primal,
            dual,
            np.abs(dual).sum(),
            products,
            value,
            given_dual,
            sizes,
            self.offset + dual_value,
            errors,
            likely_upper_bound,
        )
