"""Mehrotra's predictor-corrector step on the homogeneous self-dual embedding.

It drives `A y + b tau - s`, `A'z - c tau` and `c'y + b'z + kappa` to zero together with `s'z`
and `tau kappa`. A solution is then `(y, z) / tau`, and `tau = 0` leaves a ray.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.newton import Newton
from polyopf.backends.schur.space import Space
from polyopf.backends.schur.team import Team
from polyopf.conic import ConicProgram
from polyopf.deadline import Deadline

# Errors are relative to the objective's value, or to this where that is smaller.
_LEAST_VALUE = 1e-2
# What residuals can change of a value is estimated at the iterate, and counted this many times.
_CAUTION = 2.0
_NEARLY_FEASIBLE = 1e-3


class Iterate(NamedTuple):
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    tau: float
    kappa: float

    def moved(self, change: Iterate, length: float) -> Iterate:
        return Iterate._make(a + length * np.asarray(b) for a, b in zip(self, change, strict=True))


class Step(NamedTuple):
    """A change, its scaled slack and multiplier, and one over the length that reaches the edge."""

    change: Iterate
    slack: np.ndarray
    multiplier: np.ndarray
    excess: float


class Measures(NamedTuple):
    """What is known of an iterate. Values include the offset."""

    primal: np.ndarray  # `A y + b tau - s`
    dual: np.ndarray  # `A'z - c tau`
    residual: float  # the size of `dual`, which each accurate step makes smaller
    value: float  # what errors are relative to
    errors: np.ndarray  # as a solution, as a proof of infeasibility, and as an unbounded ray
    promise: float  # about the bound that the multipliers prove, for the program as it was given
    ceiling: float  # the optimum is very likely under this


class Embedding:
    def __init__(
        self, program: ConicProgram, tolerance: float, kernels: Kernels, team: Team
    ) -> None:
        self.space = Space(program.cones, kernels, team)
        self.matrix = program.A.tocsr()[self.space.source].tocsc().astype(float, copy=False)
        self.matrix.sum_duplicates()
        self.transposed = self.matrix.T
        self.b = self._true_b = program.b[self.space.source].astype(float)
        self.c, self.offset = program.c.astype(float), program.offset
        self.equalities, self.tolerance = program.cones.zero, tolerance
        self.newton = Newton(kernels, team, self.space, self.matrix)

    def start(self) -> Iterate:
        identity = self.space.identity
        return Iterate(np.zeros(len(self.c)), identity, identity, 1.0, 1.0)

    def widen(self, point: Iterate) -> None:
        """Move `b` until the point is feasible. The multipliers' constraints stay the same."""
        self.b = (point.s - self.matrix @ point.y) / point.tau

    def measure(self, point: Iterate) -> Measures:
        y, s, z, tau, kappa = point
        reached, priced = self.matrix @ y - s, self.transposed @ z
        primal, dual = reached + self.b * tau, priced - self.c * tau
        above, below = self.c @ y / tau, -(self.b @ z) / tau
        value = max(min(abs(above + self.offset), abs(below + self.offset)), _LEAST_VALUE)
        gap = max(abs(above - below), s @ z / tau**2)
        # A residual of the multipliers counts for what it can take from a certified bound.
        loss = np.abs(dual) @ np.maximum(np.abs(y), tau) / tau**2
        slip = np.abs(primal).max() / tau / max(1.0, np.abs(self.b).max())
        errors = np.array([np.max([gap / value, loss / value / 10, slip / 10]), np.inf, np.inf])
        if kappa > tau and below > 0:
            errors[1] = np.abs(priced).sum() / (below * tau)
        if kappa > tau and above < 0:
            errors[2] = np.abs(reached).max() / -(above * tau)
        promise = self.offset - self._true_b @ z / tau - _CAUTION * loss
        ceiling = np.inf
        if slip <= _NEARLY_FEASIBLE and self.b is self._true_b:
            ceiling = self.offset + above + _CAUTION * np.abs(primal) @ np.abs(z) / tau**2
        return Measures(primal, dual, np.abs(dual).sum(), value, errors, promise, ceiling)

    def step(self, point: Iterate, measures: Measures, deadline: Deadline) -> Step:
        space, newton, b, c = self.space, self.newton, self.b, self.c
        (y, s, z, tau, kappa), primal, dual = point, measures.primal, measures.dual
        mu = (s @ z + tau * kappa) / (space.degree + 1)
        newton.factor(s, z, mu, deadline)
        centre = space.centre
        duality, scaled_primal = c @ y + b @ z + kappa, space.scale(primal)
        accuracy = max(0.03 * measures.residual, self.tolerance * measures.value * tau)
        # The change that goes with doubling tau is the iterate itself, and this small rest.
        ry, rw, rz = newton.solve(-dual, -scaled_primal - 2 * centre, accuracy)
        slope = c @ ry + b @ rz + duality - 2 * kappa

        def direction(share: float, target: np.ndarray, product: float) -> Step:
            """Remove a share of the residuals; `target` and `product` aim the complementarity."""
            dy, dw, dz = newton.solve(-share * dual, target - share * scaled_primal, accuracy)
            t = -(share * duality + c @ dy + b @ dz + product / tau) / slope
            dy, dw, dz = dy + t * (ry + y), dw + t * (rw + centre), dz + t * (rz + z)
            ds = self.matrix @ dy + b * (t * tau) + share * primal
            ds[: self.equalities] = 0
            dv, dkappa = space.scale(ds), product / tau - t * kappa
            if not np.isfinite(dv @ dw):
                raise np.linalg.LinAlgError("the step is not finite")
            excess = space.excess(dv, space.excess(dw, max(0.5, -t, -dkappa / kappa)))
            return Step(Iterate(dy, ds, dz, t * tau, dkappa), dv, dw, excess)

        predictor = direction(1.0, -centre, -tau * kappa)
        sigma = (1 - 1 / max(predictor.excess, 1.0)) ** 2
        second = -space.correction(predictor.slack, predictor.multiplier, sigma * mu)
        product = sigma * mu - tau * kappa - predictor.change.tau * predictor.change.kappa
        return direction(1 - sigma, second - centre, product)
