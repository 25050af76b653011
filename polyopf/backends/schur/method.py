"""Mehrotra's predictor-corrector on the homogeneous self-dual embedding.

It drives `A y + b tau - s`, `A'z - c tau` and `c'y + b'z + kappa` to zero together with `s'z`
and `tau kappa`. A solution is then `(y, z) / tau`, and `tau = 0` leaves a ray.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf.backends.protocol import stopped
from polyopf.backends.schur.newton import Newton
from polyopf.backends.schur.space import Space
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline

_ITERATIONS = 150
# Near the end rounding takes over: stop after this many iterations that gain nothing.
_PATIENCE, _NEAR_THE_END = 3, 1e-3
_USABLE = 0.1  # an iterate with a larger error is no answer
# Errors are relative to the objective's value, or to this where that is smaller.
_LEAST_VALUE = 1e-2
# Fitted to peak memory: each block's scaled rows, its front, its factor and their work space.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 64, 1000

_ENDS = ConicStatus.SOLVED, ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED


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


class Schur:
    name = "schur"

    def memory(self, cones: Cones) -> float:
        """A block with m distinct real entries fills a few dense matrices of side about m."""
        entries = cones.semidefinite_entries
        return float(_BYTES_PER_ENTRY * (entries**2).sum() + _BYTES_PER_ROW * cones.rows)

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        began = time.perf_counter()
        with (
            threadpool_limits(1, "blas"),
            deadline.catching_interrupts(),
            np.errstate(all="ignore"),
        ):
            path = _Path(program, tolerance)
            status, point, iterations = path.follow(deadline)
            size = 1.0 if status in (ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED) else point.tau
            z = path.space.outward(point.z / size)
        return ConicSolution(status, point.y / size, z, time.perf_counter() - began, iterations)


class _Path:
    def __init__(self, program: ConicProgram, tolerance: float) -> None:
        self.space = Space(program.cones)
        self.matrix = (self.space.inward @ program.A).tocsr()
        self.b, self.c, self.offset = self.space.inward @ program.b, program.c, program.offset
        self.equalities, self.tolerance = program.cones.zero, tolerance
        self.newton = Newton(self.space, self.matrix, self.equalities)

    def follow(self, deadline: Deadline) -> tuple[ConicStatus, Iterate, int]:
        """How it ended, the best iterate or the ray, and the number of iterations."""
        identity = np.concatenate([batch.identity() for batch in self.space.batches], axis=None)
        best = point = Iterate(np.zeros(len(self.c)), identity, identity, 1.0, 1.0)
        least, idle, records, length = np.inf, 0, np.full(3, np.inf), 0.0
        for iteration in range(_ITERATIONS):
            errors = self._errors(point)
            if errors[0] < least:
                best, least = point, errors[0]
            for status, error in zip(_ENDS, errors, strict=True):
                if error <= self.tolerance:
                    return status, point, iteration
            if deadline.expired:
                return stopped(deadline), best, iteration
            gained = errors < 0.9 * records
            idle = 0 if gained.any() or records.min() > _NEAR_THE_END else idle + 1
            records = np.where(gained, errors, records)
            if idle > _PATIENCE:
                break
            try:
                step = self._step(point)
            except np.linalg.LinAlgError:
                break
            # After a short step, stay farther from the boundary.
            share = 0.9 + 0.09 * length
            length = share / max(step.excess, share)
            point = point.moved(step.change, length)
        for status, error in zip(_ENDS[1:], errors[1:], strict=True):
            if error < min(least, _NEAR_THE_END):
                return status, point, iteration
        return ConicStatus.INACCURATE if least <= _USABLE else ConicStatus.FAILED, best, iteration

    def _value(self, point: Iterate) -> float:
        values = np.array([self.c @ point.y, -self.b @ point.z]) / point.tau + self.offset
        return max(np.abs(values).min(), _LEAST_VALUE)

    def _errors(self, point: Iterate) -> np.ndarray:
        """How far the point is from each of `_ENDS`."""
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

    def _step(self, point: Iterate) -> Step:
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
