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
_LEAST_VALUE = 1e-2
# What residuals can change of a value is estimated at the iterate, and counted this many times.
_CAUTION = 2.0
_NEARLY_FEASIBLE = 1e-3
# The first slack is this many times the largest constant, and the first multiplier is the more of
# these shares of the costs.
_SLACK, _OF_LARGEST_COST, _OF_TYPICAL_COST = 1.5, 0.01, 2.0


class Iterate(NamedTuple):
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    tau: float
    kappa: float

    def moved(self, change: Iterate, primal: float, dual: float) -> Iterate:
        (y, s, z, tau, kappa), (dy, ds, dz, dtau, dkappa) = self, change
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
    errors: np.ndarray  # as a solution, as a proof of infeasibility, and as an unbounded ray
    promise: float  # about the bound that the multipliers prove
    ceiling: float  # the optimum is very likely under this


class Embedding:
    def __init__(self, program: ConicProgram, tolerance: float, workspace: Workspace) -> None:
        self.workspace, self.space, self.newton = workspace, workspace.space, workspace.newton
        self.matrix, self.transposed = workspace.matrix, workspace.matrix.T
        self.b = program.b[self.space.source].astype(float)
        self.reach = max(np.abs(self.b).max(), 1.0)
        self.c, self.offset = workspace.costs(program.c), program.offset
        self.cones, self.tolerance = program.cones, tolerance
        self.newton.cholesky.restart()

    def start(self) -> Iterate:
        """Far enough inside the cones to be beyond a typical solution."""
        costs = np.abs(self.c[self.c != 0]) if self.c.any() else np.ones(1)
        slack = _SLACK * self.reach
        multiplier = max(
            _OF_LARGEST_COST * costs.max(), _OF_TYPICAL_COST * np.exp(np.log(costs).mean())
        )
        identity = self.space.identity
        return Iterate(np.zeros(len(self.c)), slack * identity, multiplier * identity, 1.0, 0.0)

    def homogeneous_start(self) -> Iterate:
        identity = self.space.identity
        return Iterate(np.zeros(len(self.c)), identity, identity, 1.0, 1.0)

    def measure(self, point: Iterate) -> Measures:
        y, s, z, tau, kappa = point
        reached, weighted = self.matrix @ y - s, self.transposed @ z
        primal, dual = reached + self.b * tau, weighted - self.c * tau
        above, below = self.c @ y / tau, -(self.b @ z) / tau
        value = max(min(abs(above + self.offset), abs(below + self.offset)), _LEAST_VALUE)
        products = s @ z / tau**2
        gap = max(abs(above - below), products)
        # A residual of the multipliers counts for what it can take from a certified bound.
        residual, moments = self.workspace.given_costs(dual), self.workspace.given_point(y)
        loss = np.abs(residual) @ np.maximum(np.abs(moments), tau) / tau**2
        slip = np.abs(primal).max() / tau / self.reach
        errors = np.array([np.max([gap / value, loss / value / 10, slip / 10]), np.inf, np.inf])
        if below > 0 and not 0 < kappa <= tau:
            errors[1] = np.abs(weighted).sum() / (below * tau)
        if above < 0 and not 0 < kappa <= tau:
            errors[2] = np.abs(reached).max() / -(above * tau)
        promise = self.offset + below - _CAUTION * loss
        ceiling = np.inf
        if slip <= _NEARLY_FEASIBLE:
            ceiling = self.offset + above + _CAUTION * np.abs(primal) @ np.abs(z) / tau**2
        return Measures(primal, dual, np.abs(dual).sum(), products, value, errors, promise, ceiling)
