"""Mehrotra's predictor-corrector step, with Gondzio's centrality correctors.

The slack and the multipliers take steps of their own lengths. The multipliers aim to be feasible
at once, since their residual comes off the certified bound. The slack becomes feasible only as
the gap closes: moments often have no interior, and the multipliers would grow without end.
"""

from typing import NamedTuple

import numpy as np

from polyopf.backends.schur.embedding import Embedding, Iterate, Measures
from polyopf.deadline import Deadline

_MAX_LENGTH = 1.25  # no step is longer than 1, so a boundary beyond this need not be located
_BOUNDARY_SHARE = 0.85  # a step goes this share of the way to the boundary,
_MORE_BOUNDARY_SHARE = 0.14  # and this much more after a full step
_CENTRING_POWER = 2.5  # of the share of the gap that the predictor leaves
# A centrality corrector aims for a step so much longer,
_LENGTH_INCREASE = 0.3
# with the products of slacks and multipliers between these multiples of their target.
_LOW_PRODUCT = 0.2
_HIGH_PRODUCT = 5.0
_LONG_ENOUGH = 0.9  # a step of this length gets no corrector
_MIN_CORRECTOR_GAIN = 1.01  # a corrector that lengthens the step less is dropped
# One more corrector pays for each of these that the factor's flops per entry exceed.
_CORRECTOR_FLOPS = np.array([0, 150, 400])
# None pays if it spends more flops on large blocks than the factor takes, unless those are few.
_CORRECTOR_FLOPS_PER_CUBE = 25  # of a block's side
_CHEAP_FLOPS = 1e7
# A solve may miss by this share of the residual that it removes, or of the gap.
_ACCURACY = 0.03
_MAX_REFINEMENTS = 60  # conjugate directions in one iteration
_MAX_LAST_REFINEMENTS = 10  # the same, once the error is within `_NEARLY_SOLVED` tolerances
_NEARLY_SOLVED = 30.0


class _Aim(NamedTuple):
    """The share of the slack's residual to remove, and the changes wanted of the two products."""

    share: float
    cones: np.ndarray  # the sum of the scaled changes of the slack and the multipliers
    scalars: float  # of `tau kappa`


class _Direction(NamedTuple):
    """A change, its scaled slack and multipliers, and how far each of those can go."""

    aim: _Aim
    change: Iterate
    slack: np.ndarray
    multipliers: np.ndarray
    lengths: np.ndarray

    @property
    def step_lengths(self) -> np.ndarray:
        return np.minimum(self.lengths, 1.0)


def step(
    embedding: Embedding, point: Iterate, measures: Measures, last: float, deadline: Deadline
) -> tuple[Iterate, float]:
    """The next iterate and the length of the step, given that of the `last` one."""
    system = _System(embedding, point, measures, deadline)
    direction, target = system.predict_and_correct()
    for _ in range(_correctors(embedding)):
        if direction.lengths.min() > _LONG_ENOUGH:
            break
        centred = system.centred(direction, target)
        if centred.step_lengths.sum() < _MIN_CORRECTOR_GAIN * direction.step_lengths.sum():
            break
        direction = centred
    primal, dual = np.minimum(
        (_BOUNDARY_SHARE + _MORE_BOUNDARY_SHARE * last) * direction.lengths, 1.0
    )
    return point.moved(direction.change, primal, dual), min(primal, dual)


def _correctors(embedding: Embedding) -> int:
    """How many centrality correctors a step may try: more, the cheaper they are beside a factor."""
    cholesky = embedding.newton.cholesky
    large_blocks = sum(block.side**3 for block in embedding.space.large_blocks)
    if _CORRECTOR_FLOPS_PER_CUBE * large_blocks > max(cholesky.flops, _CHEAP_FLOPS):
        return 0
    return int(np.searchsorted(_CORRECTOR_FLOPS, cholesky.flops / cholesky.entries))


class _System:
    """The equations of the central path, linearized at an iterate."""

    def __init__(
        self, embedding: Embedding, point: Iterate, measures: Measures, deadline: Deadline
    ) -> None:
        self._embedding = embedding
        self._point = point
        self._measures = measures
        space = embedding.space
        self._space = space
        self._deadline = deadline
        self._homogeneous = bool(point.kappa > 0)
        y, s, z, tau, kappa = point
        self._mu = (s @ z + tau * kappa) / max(space.degree + self._homogeneous, 1)
        refinements = (
            _MAX_REFINEMENTS
            if measures.errors[0] > _NEARLY_SOLVED * embedding.tolerance
            else _MAX_LAST_REFINEMENTS
        )
        embedding.newton.factor(s, z, self._mu, refinements, deadline)
        self._scaled_primal = space.scale(measures.primal)
        # What a residual of the multipliers does to their value grows with the point.
        size = measures.sizes.max()
        allowed = max(measures.residual, 0 if self._homogeneous else measures.gap / size)
        negligible = embedding.tolerance * measures.value * tau / size
        self._accuracy = max(_ACCURACY * allowed, negligible)
        if self._homogeneous:
            # The change that goes with doubling tau is the iterate itself, and this small rest.
            dy, rows, dw, dz = self._solve(-measures.dual, -self._scaled_primal - 2 * space.centre)
            self._duality = embedding.c @ y + embedding.b @ z + kappa
            self._slope = embedding.c @ dy + embedding.b @ dz + self._duality - 2 * kappa
            self._doubling = dy + y, rows + embedding.matrix @ y, dw + space.centre, dz + z

    def _solve(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._embedding.newton.solve(p, q, self._accuracy, self._deadline)

    def predict_and_correct(self) -> tuple[_Direction, float]:
        """Mehrotra's direction, and the `mu` that it aims for."""
        centre = self._space.centre
        product = self._point.tau * self._point.kappa
        predictor = self._direction(_Aim(1.0, -centre, -product))
        if self._homogeneous:
            remaining = 1 - predictor.step_lengths[0]
        else:
            slack, multipliers = self._scaled_after(predictor, predictor.step_lengths)
            remaining = np.clip(slack @ multipliers / max(centre @ centre, 1e-300), 0, 1)
        sigma = remaining**_CENTRING_POWER
        target = sigma * self._mu
        change = predictor.change
        cones = -centre - self._space.correction(predictor.slack, predictor.multipliers, target)
        aim = _Aim(1 - sigma, cones, target - product - change.tau * change.kappa)
        return self._direction(aim), target

    def centred(self, direction: _Direction, target: float) -> _Direction:
        """Correct the products that would be far from their target after a longer step."""
        trial = self._scaled_after(direction, np.minimum(direction.lengths + _LENGTH_INCREASE, 1.0))
        cones = direction.aim.cones + self._space.centring(
            *trial, _LOW_PRODUCT * target, _HIGH_PRODUCT * target
        )
        return self._direction(direction.aim._replace(cones=cones))

    def _scaled_after(
        self, direction: _Direction, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scaled slack and multipliers after steps of these two lengths."""
        centre = self._space.centre
        return centre + lengths[0] * direction.slack, centre + lengths[1] * direction.multipliers

    def _direction(self, aim: _Aim) -> _Direction:
        """Solve the Newton system for an aim, and find how far the cones allow a step."""
        embedding = self._embedding
        space = self._space
        measures = self._measures
        tau = self._point.tau
        kappa = self._point.kappa
        dual = aim.share * measures.dual if self._homogeneous else measures.dual
        parts = self._solve(-dual, aim.cones - aim.share * self._scaled_primal)
        known = 1 / _MAX_LENGTH
        dtau = 0.0
        dkappa = 0.0
        if self._homogeneous:
            moved = embedding.c @ parts[0] + embedding.b @ parts[3]
            t = -(aim.share * self._duality + moved + aim.scalars / tau) / self._slope
            parts = tuple(a + t * b for a, b in zip(parts, self._doubling, strict=True))
            dtau = t * tau
            dkappa = aim.scalars / tau - t * kappa
            known = max(known, -t, -dkappa / kappa)
        dy, ds, dw, dz = parts
        ds += aim.share * measures.primal
        if dtau:
            ds += dtau * embedding.b
        ds[: space.equalities] = 0
        if space.large_blocks:  # `scale(ds)` but for rounding, and two matrix products cheaper
            dv = aim.cones - dw
            dv[: space.equalities] = 0
        else:
            dv = space.scale(ds)
        if not np.isfinite(dv @ dw + dtau):
            raise np.linalg.LinAlgError("the step is not finite")
        lengths = 1 / np.array([space.excess(dv, known), space.excess(dw, known)])
        if self._homogeneous:
            lengths[:] = lengths.min()
        return _Direction(aim, Iterate(dy, ds, dz, dtau, dkappa), dv, dw, lengths)
