"""The relaxations of one box, from the cheapest up. Each is tried for as long as it pays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyopf.model.certificate import Enclosure
from polyopf.presolve.rlt.linearization import Linearization
from polyopf.proofs.boxes import Box
from polyopf.search.core import Search
from polyopf.search.dual.hierarchy.scaling import choose_enclosure
from polyopf.search.dual.spatial.branching import Brancher
from polyopf.search.dual.spatial.linear import LinearRelaxation, Start
from polyopf.search.dual.spatial.semidefinite import semidefinite_seconds, solve_semidefinite
from polyopf.search.primal.rounding import NodeHeuristics

_HEADROOM = 2e-7  # of the best cost: the cutoff keeps every point that ties with it
_ROW_ROUNDS, _SQUARE_ROUNDS = 25, 3
_IDLE = 6  # enclosures in a row that bound nothing new, after which they are tried ever less often
_WEAK = 20.0  # times the gap of a box: a linear program so far under its bound adds nothing
_DEAR = 3.0  # tightening goes last if a relaxation for each variable takes so many conic solves
_NEAR_END = 0.03  # of a range: a solution this near an end shows that it cannot move
_STALL = 0.02  # of the gap: a round of cuts that closes less is the last
_AGAIN = 0.25  # a box whose gap shrank by this share climbs the ladder again
_EXPLORE = 0.12  # of the work, a rung gets this whatever it has gained
_TIGHTENING = 0.01  # seconds that tightening may go without a gain, beyond those of a relaxation
_FIRST_TRY = 0.1  # seconds that a rung may take at once; a longer one waits for a third of its time
_LONGEST_SOLVE = 10.0  # seconds; larger semidefinite programs are left to the hierarchy
_PROPAGATION, _TERM, _NODE = 2e-4, 3e-7, 6e-4  # estimated seconds


@dataclass
class _Rung:
    """What a technique has lately gained, in shares of a box's gap, and its work."""

    gain: float = 0.0
    seconds: float = 0.0
    total: float = 0.0

    def add(self, gain: float, seconds: float) -> None:
        self.gain, self.seconds = 0.9 * self.gain + gain, 0.9 * self.seconds + seconds
        self.total += seconds

    @property
    def rate(self) -> float:
        return self.gain / (self.seconds + 1e-9)


class Ladder:
    """`work` is the estimated seconds of the `nodes` that are finished.

    While `listing`, a box is done only if none of its points ties with the best.
    """

    def __init__(self, search: Search, rows: Linearization) -> None:
        self.rows, self._search = rows, search
        self.linear, self.brancher = LinearRelaxation(rows), Brancher(len(rows.given.lower))
        self.heuristics = NodeHeuristics(search, rows.given)
        self.nodes, self.work, self.listing = 0, 0.0, False
        self.relaxed_cuts = 0
        """How many of the present box's cuts its last relaxation had."""
        self._branching, self._tightening, self._conic = _Rung(), _Rung(), _Rung()
        self._conic_seconds = semidefinite_seconds(search, rows)
        self._since = self._relaxing = 0.0
        self._turn = self._idle = 0

    @property
    def cutoff(self) -> float:
        search = self._search
        return search.value + min(_HEADROOM, search.options.gap) * search.size(search.value)

    @property
    def enough(self) -> float:
        return self.cutoff if self.listing else self._search.enough

    @property
    def has_moments(self) -> bool:
        """Whether a semidefinite relaxation has been solved, or there is none to solve."""
        return bool(self._conic.total) or not self.rows.blocks

    @property
    def _clock(self) -> float:
        return self._search.work + self.linear.work

    @property
    def _earned(self) -> float:
        """The work so far, with that on the present box."""
        return self.work + self._clock - self._since

    def visit(self, box: Box, y: np.ndarray) -> None:
        """Look for points near a relaxation's."""
        self.heuristics.visit(box, self.point(y), self._earned, self.listing)

    def finish(self, box: Box) -> None:
        """Count the work on a box."""
        box.release()
        self._search.spend("solver", 0.0, self.linear.work + _NODE)
        self.linear.work = 0.0
        self.nodes, self.work = self.nodes + 1, self._earned

    def climb(self, box: Box, start: Start | None, inherited: float) -> np.ndarray | None:
        """Raise a box's bound. Return the columns of its last relaxation, if that has any."""
        self._since = began = self._clock
        self._enclose(box)
        y = self._relax(box, start)
        self._relaxing = self._clock - began
        if box.parent is not None and box.parent.division is not None:
            gain = self._share(inherited, box.bound)
            self.brancher.learn(box.parent.division[0], gain)
            self._branching.add(gain, 2 * (self._clock - began))
        while y is not None and not self._done(box):
            first, endless = box.bound, np.isinf(box.upper - box.lower).sum()
            if box.parent is None:
                self.visit(box, y)
            rungs = [self._by_tightening, self._by_moments]
            dear = len(box.lower) * self._relaxing > _DEAR * self._conic_seconds
            for rung in rungs[::-1] if dear and not endless else rungs:
                y = y if y is None or self._done(box) else rung(box, y)
            bounded = np.isinf(box.upper - box.lower).sum() < endless
            if self._share(first, box.bound) < _AGAIN and not bounded:
                break
        return y

    def _by_tightening(self, box: Box, y: np.ndarray) -> np.ndarray | None:
        weak = self.enough - self.linear.value > _WEAK * (self.enough - box.bound)
        if (weak and box.bound > -np.inf) or not self._due(self._tightening, 0.0):
            return y
        before, began = box.bound, self._clock
        changed = self._tighten(box) and not box.empty
        point = self._relax(box, self.linear.start()) if changed else y
        self._tightening.add(self._share(before, box.bound), self._clock - began)
        return point

    def _by_moments(self, box: Box, y: np.ndarray) -> np.ndarray:
        if box.bound == -np.inf or not self._due(self._conic, self._conic_seconds):
            return y
        before, began, linear = box.bound, self._clock, self.linear

        def visit(y: np.ndarray) -> tuple[float, float]:
            if not self._done(box):
                self.visit(box, y)
            return self.cutoff, self.enough

        quick = self._conic_seconds < _FIRST_TRY
        moments = solve_semidefinite(self._search, linear, (self.cutoff, self.enough), visit, quick)
        if quick and not self._done(box) and linear.minimize():
            linear.prove(self.cutoff)
        self._conic.add(self._share(before, box.bound), self._clock - began)
        return y if moments is None else moments

    def _enclose(self, box: Box) -> None:
        """Stronger and slower ways to bound the variables that intervals leave unbounded."""
        task, cutoff = self._search.task, self.cutoff if self.cutoff < np.inf else None

        def endless() -> int:
            return 0 if box.empty else int(np.isinf([box.lower, box.upper]).sum())

        if not endless() or (self._idle >= _IDLE and self.nodes % self._idle):
            return
        if box.parent is None:
            box.propagate(self.cutoff)
        if before := endless():
            box.enclose(Enclosure(np.array([] if cutoff is None else [cutoff])))
            self.linear.work += task.pass_seconds
            self._idle = 0 if endless() < before else self._idle + 1
        if box.parent is None and endless() and (np.isinf(box.lower) & np.isinf(box.upper)).any():
            box.enclose(choose_enclosure(task.problem, cutoff))
            self.linear.work += 2 * task.pass_seconds

    def _relax(self, box: Box, start: Start | None) -> np.ndarray | None:
        """Propagate, and solve the linear relaxation with the rows that it turns out to need."""
        linear, rows, began = self.linear, self.rows, self._clock
        rounds = box.propagate(self.cutoff)
        linear.work += rounds * (_PROPAGATION + _TERM * rows.given.rows.monomials.size)
        if box.empty:
            return None
        linear.load(box, start, self._search.deadline)
        self.relaxed_cuts = len(box.cuts)
        value, squares = -np.inf, _SQUARE_ROUNDS * (1 if box.parent else 3)
        for left in range(_ROW_ROUNDS, -1, -1):
            if not linear.minimize():
                linear.refute()
                return None
            before, value = value, linear.value
            stalled = value - before < _STALL * (min(self.enough - value, linear.unit))
            if value > self.enough + 1e-6 * linear.unit or not left:
                break
            if self._clock - began > self._conic_seconds / 2 and self._prefers_moments(box):
                break
            broken = linear.broken_rows(linear.y, 50 + len(rows.columns) // 2)
            plain = len(broken) > 0 and broken.min() < rows.triangles
            if stalled and (not plain or (box.parent and left < _ROW_ROUNDS - 4)):
                break
            cuts = linear.broken_squares() if squares > 0 else []
            squares -= not plain
            if not len(broken) and not cuts:
                break
            linear.add_rows(broken)
            linear.add_squares(cuts)
        linear.prove(self.cutoff)
        return linear.y

    def _prefers_moments(self, box: Box) -> bool:
        """Whether a semidefinite solve comes next, which finds its own rows."""
        boxed = np.isfinite(box.upper - box.lower).all()
        return bool(boxed) and self._due(self._conic, self._conic_seconds)

    def _tighten(self, box: Box) -> bool:
        """Optimization-based bound tightening, but for the ends that some solution has reached."""
        linear, width, known = self.linear, len(box.lower), len(box.cuts)
        wanted = self.rows.curved | self.rows.given.discrete | np.isinf(box.upper - box.lower)
        wanted &= (linear.frame.low[1 : width + 1] == 0) & (box.upper > box.lower)
        waiting, top = np.array([wanted, wanted]), linear.frame.high[1 : width + 1]
        linear.limit_cost(self.cutoff)
        began, patience = self._clock, _TIGHTENING + self._relaxing
        while not (box.empty or self._search.deadline.expired):
            if self._clock - began > patience * (1 + np.sqrt(len(box.cuts) - known)):
                break
            t = linear.y[1 : width + 1]
            waiting &= np.array([t > _NEAR_END, t < top - _NEAR_END])
            if not waiting.any():
                break
            left = np.flatnonzero(waiting.any(axis=0))  # in turn, from where the last box stopped
            self._turn = j = int(left[np.searchsorted(left, self._turn) % len(left)])
            up = int(waiting[:, j].argmax())
            waiting[up, j] = False
            if not linear.push(j, 1.0 - 2 * up, self.cutoff):
                break
        if len(box.cuts) == known and linear.minimize():
            linear.prove(self.cutoff)
        return len(box.cuts) > known

    def _due(self, rung: _Rung, seconds: float) -> bool:
        """Whether a rung has been closing gaps faster than branching, or is owed a try."""
        if seconds > min(_LONGEST_SOLVE, self._search.deadline.remaining):
            return False
        if not rung.total:
            return seconds < _FIRST_TRY + 3 * self._earned
        return rung.rate > self._branching.rate or rung.total < _EXPLORE * self.work

    def _share(self, before: float, after: float) -> float:
        """Of the gap that was left."""
        if after >= self.enough or before == -np.inf:
            return 2.0 * (after >= self.enough) + 0.5 * (before < after < self.enough)
        gap = self.enough - before if self.enough < np.inf else abs(before) + self.linear.unit
        return min(-np.log(max(1 - max(after - before, 0) / gap, 1e-9)), 2.0)

    def _done(self, box: Box) -> bool:
        return box.bound >= self.enough or self._search.deadline.expired

    def point(self, y: np.ndarray) -> np.ndarray:
        frame = self.linear.frame
        return frame.centre + frame.scale * y[1 : len(frame.scale) + 1]
