"""Follow the central path to its end, or as far as double precision goes."""

import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf.backends.protocol import empty_solution, stopped
from polyopf.backends.schur.embedding import Embedding, Iterate
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline, Expired

_ITERATIONS = 120
# Near the end rounding takes over: stop after this many iterations that gain nothing.
_PATIENCE, _NEAR_THE_END = 3, 1e-3
_USABLE = 0.1  # an iterate with a larger error is no answer
# Where the moments have no interior, multipliers grow until steps lose their accuracy. If that
# leaves a larger error than this, go back to where the residuals were this much larger, and solve
# the program that is widened to hold that iterate: it has an interior.
_GOOD_ENOUGH, _RETREAT, _RETREATS = 3e-5, 10.0, 2
# Fitted to peak memory: each block's scaled rows, its front, its factor and their work space.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 64, 1000

_ENDS = ConicStatus.SOLVED, ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED


@dataclass(frozen=True, eq=False)
class _Run:
    """How a run ended; its best iterate or its ray; that one's error; and the steps taken."""

    status: ConicStatus
    point: Iterate
    error: float
    steps: int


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
            try:
                embedding = Embedding(program, tolerance, deadline)
            except Expired:
                return empty_solution(program, stopped(deadline), time.perf_counter() - began)
            run = _run_with_retreats(embedding, deadline)
            size = 1.0 if run.status in _ENDS[1:] else run.point.tau
            y, z = run.point.y / size, embedding.space.outward(run.point.z / size)
        return ConicSolution(run.status, y, z, time.perf_counter() - began, run.steps)


def _run_with_retreats(embedding: Embedding, deadline: Deadline) -> _Run:
    trail: list[tuple[float, Iterate]] = []
    best = run = _run(embedding, embedding.start(), deadline, trail)
    steps, level = run.steps, min((level for level, _ in trail), default=np.inf)
    for _ in range(_RETREATS if best.status == ConicStatus.INACCURATE else 0):
        level *= _RETREAT
        earlier = [point for size, point in trail if size >= level]
        if run.error <= _GOOD_ENOUGH or not earlier or deadline.expired:
            break
        embedding.widen(earlier[-1])
        run = _run(embedding, earlier[-1], deadline, [])
        steps += run.steps
        if run.status not in _ENDS[1:] and embedding.promise(run.point) > embedding.promise(
            best.point
        ):
            best = _Run(ConicStatus.INACCURATE, run.point, run.error, steps)
    return _Run(best.status, best.point, best.error, steps)


def _run(
    embedding: Embedding, point: Iterate, deadline: Deadline, trail: list[tuple[float, Iterate]]
) -> _Run:
    """Step from `point`. `trail` gets the latest iterates, each with its residual."""
    best, least, idle, length = point, np.inf, 0, 0.0
    records, lowest = np.full(3, np.inf), np.inf
    for steps in range(_ITERATIONS):
        errors, residual = embedding.errors(point), embedding.residual(point)
        if residual < lowest:
            trail[:] = [kept for kept in trail if kept[0] <= _RETREAT ** (_RETREATS + 1) * residual]
            trail.append((residual, point))
        if errors[0] < least:
            best, least = point, errors[0]
        for status, error in zip(_ENDS, errors, strict=True):
            if error <= embedding.tolerance:
                return _Run(status, point, error, steps)
        gained = errors < 0.9 * records
        ending = records.min() <= _NEAR_THE_END or residual > lowest
        idle = 0 if gained.any() or not ending else idle + 1
        records, lowest = np.where(gained, errors, records), min(lowest, residual)
        if idle > _PATIENCE:
            break
        try:
            step = embedding.step(point)
        except Expired:
            return _Run(stopped(deadline), best, least, steps)
        except np.linalg.LinAlgError:
            break
        # After a short step, stay farther from the boundary.
        share = 0.9 + 0.09 * length
        length = share / max(step.excess, share)
        point = point.moved(step.change, length)
    for status, error in zip(_ENDS[1:], errors[1:], strict=True):
        if error < min(least, _NEAR_THE_END):
            return _Run(status, point, error, steps)
    return _Run(
        ConicStatus.INACCURATE if least <= _USABLE else ConicStatus.FAILED, best, least, steps
    )
