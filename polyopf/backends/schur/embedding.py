"""Mehrotra's predictor-corrector step on the homogeneous self-dual embedding.

It drives `A y + b tau - s`, `A'z - c tau` and `c'y + b'z + kappa` to zero together with `s'z`
and `tau kappa`. A solution is then `(y, z) / tau`, and `tau = 0` leaves a ray.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyopf.backends.schur.newton import Newton
from polyopf.backends.schur.space import Space
from polyopf.conic import ConicProgram
from polyopf.deadline import Deadline

# Errors are relative to the objective's value, or to this where that is smaller.
_LEAST_VALUE = 1e-2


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


class Embedding:
    def __init__(self, program: ConicProgram, tolerance: float, deadline: Deadline) -> None:
        self.space = Space(program.cones)
        self.matrix = (self.space.inward @ program.A).tocsr()
        self.b, self.c, self.offset = self.space.inward @ program.b, program.c, program.offset
        self.equalities, self.tolerance = program.cones.zero, tolerance
        self.newton = Newton(self.space, self.matrix, self.equalities, deadline)
        self._true_b = self.b

    def start(self) -> Iterate:
        identity = np.concatenate([batch.identity() for batch in self.space.batches], axis=None)
        return Iterate(np.zeros(len(self.c)), identity, identity, 1.0, 1.0)

    def widen(self, point: Iterate) -> None:
        """Move `b` until the point is feasible. The multipliers' constraints stay the same."""
        self.b = (point.s - self.matrix @ point.y) / point.tau

    def residual(self, point: Iterate) -> float:
        """Of the multipliers, not divided by tau. Each accurate step makes it smaller."""
        return float(np.abs(self.matrix.T @ point.z - self.c * point.tau).sum())

    def promise(self, point: Iterate) -> float:
        """About the bound that the point's multipliers prove for the program as it was given."""
        return float(-self._true_b @ point.z - self.residual(point)) / point.tau

    def _value(self, point: Iterate) -> float:
        values = np.array([self.c @ point.y, -self.b @ point.z]) / point.tau + self.offset
        return max(np.abs(values).min(), _LEAST_VALUE)

    def errors(self, point: Iterate) -> np.ndarray:
        """How far the point is from a solution, a proof of infeasibility and an unbounded ray."""
        y, z, tau = point.y, point.z, point.tau
        reached, priced = self.matrix @ y - point.s, self.matrix.T @ z
        primal, dual = self.c @ y, -self.b @ z
        gap = max(abs(primal - dual) / tau, point.s @ z / tau**2)
        # A residual of the multipliers counts for what it can take from a certified bound.
        loss = np.abs(priced / tau - self.c) @ np.maximum(np.abs(y / tau), 1)
        slip = np.abs(reached / tau + self.b).max() / max(1.0, np.abs(self.b).max())
        is_ray = point.kappa > tau
        return np.array(
            [
                np.max([np.maximum(gap, loss / 10) / self._value(point), slip / 10]),
                np.abs(priced).sum() / dual if is_ray and dual > 0 else np.inf,
                np.abs(reached).max() / -primal if is_ray and primal < 0 else np.inf,
            ]
        )

    def step(self, point: Iterate) -> Step:
        space, newton, b, c = self.space, self.newton, self.b, self.c
        y, s, z, tau, kappa = point
        mu = (s @ z + tau * kappa) / (space.degree + 1)
        newton.factor(s, z, mu)
        centre = np.concatenate([batch.centre for batch in space.batches], axis=None)
        if not np.isfinite(centre).all():
            raise np.linalg.LinAlgError("the iterate has left the cone")
        primal, dual = self.matrix @ y + b * tau - s, self.matrix.T @ z - c * tau
        duality, scaled_primal = c @ y + b @ z + kappa, space.scale(primal)
        accuracy = max(0.03 * np.abs(dual).sum(), self.tolerance * self._value(point) * tau)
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
            excess = max(space.excess(dv), space.excess(dw), -t, -dkappa / kappa)
            return Step(Iterate(dy, ds, dz, t * tau, dkappa), dv, dw, excess)

        predictor = direction(1.0, -centre, -tau * kappa)
        sigma = (1 - 1 / max(predictor.excess, 1.0)) ** 2
        pairs = space.split(predictor.slack, predictor.multiplier)
        second = np.concatenate([cone.correction(u, v, sigma * mu) for cone, u, v in pairs], None)
        product = sigma * mu - tau * kappa - predictor.change.tau * predictor.change.kappa
        return direction(1 - sigma, second - centre, product)
