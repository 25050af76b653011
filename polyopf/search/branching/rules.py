"""Branching rules: which variable to split, and where."""

import numpy as np

from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.search.branching.visit import Plugin, Relaxed, Visit

# A split moves this share of the way from the relaxation's value to the middle of the range, and
# stays this share of the range from either end, so that both children are narrower.
_TOWARD_MIDDLE = 0.5
_MIN_SHARE = 0.1
# A range under this share of its variable's size is not split: rounding would undo the gain.
_MIN_WIDTH = 1e-8
# Nor is a half-line that starts farther out than this.
_MAX_START = 1e9
# A half-line is split between these many times its start's size from the start.
_HALF_LINE_STEPS = 1.0, 8.0
# A discrete variable is fractional if it is farther than this from a value that it can take.
_FRACTIONAL = 1e-6
# Before any split has been tried, each variable is expected to close this share of the gap.
_PRIOR_GAIN = 0.1


class LargestError(Plugin):
    """Splits a fractional variable, or else the one whose terms the relaxation misses most.

    Each score is weighted by the root of what splits on that variable have gained. With
    `at_ends`, a variable in which the cost is concave is put at either end of its range.
    """

    def __init__(self, at_ends: bool = False) -> None:
        self._at_ends = at_ends

    @np.errstate(all="ignore")
    def run(self, visit: Visit) -> None:
        relaxed = visit.relaxed
        if relaxed is None:
            return
        size = np.maximum(np.abs(relaxed.lower), np.abs(relaxed.upper))
        width = relaxed.upper - relaxed.lower
        wide = np.where(
            np.isfinite(width), width > _MIN_WIDTH * (size + 1e-2), _start(relaxed) < _MAX_START
        )
        scores = (
            np.zeros(len(width))
            if relaxed.point is None
            else variable_scores(visit, relaxed) * wide
        )
        if visit.node.bound == -np.inf or not scores.any():
            scores = _blind_scores(visit, relaxed, wide)
        if not scores.any():
            return
        variable = int(scores.argmax())
        concave = self._at_ends and visit.node.box.is_concave_in(variable)
        value = None if concave else split_value(visit, relaxed, variable)
        visit.search.offer_split(visit.node, variable, value, relaxed.warm_start())


def _start(relaxed: Relaxed) -> np.ndarray:
    """How far from zero each half-line starts; zero for a whole line."""
    ends = np.abs([relaxed.lower, relaxed.upper])
    return np.nan_to_num(ends.min(axis=0), posinf=0.0)


def fractionality(given: Inequalities, relaxed: Relaxed) -> np.ndarray:
    """How far each discrete variable is from a value that it can take, as a share of a step."""
    assert relaxed.point is not None
    x = np.clip(relaxed.point.real, relaxed.lower, relaxed.upper)
    distance = np.where(given.integer, np.abs(x - np.round(x)), 0)
    for variable, (low, high, _) in given.pairs.items():
        distance[variable] = min(x[variable] - low, high - x[variable]) / (high - low)
    return distance * (distance > _FRACTIONAL)


def variable_scores(visit: Visit, relaxed: Relaxed) -> np.ndarray:
    """What a split of each variable promises. If some are fractional, the others get zero."""
    tree = visit.search.tree
    scores = relaxed.errors()
    distance = fractionality(visit.node.box.given, relaxed)
    is_first = np.isin(np.arange(len(distance)), visit.search.task.split_first)
    if distance[is_first].any():
        distance *= is_first
    if distance.any():
        scores = (distance > 0) * (distance + scores / (scores.max() or 1))
    mean_gain = (tree.split_gains.sum() + _PRIOR_GAIN) / (tree.split_counts.sum() + 1)
    return scores * np.sqrt((tree.split_gains + mean_gain) / (tree.split_counts + 1))


def _blind_scores(visit: Visit, relaxed: Relaxed, wide: np.ndarray) -> np.ndarray:
    """With no errors to go by: lines, discrete variables, near half-lines, the widest range."""
    box = visit.node.box
    width = relaxed.upper - relaxed.lower
    has_bound = visit.node.bound > -np.inf
    lines = np.isinf(relaxed.lower) & np.isinf(relaxed.upper)
    half_lines = np.isinf(width) & wide & relaxed.splittable
    if not has_bound and lines.any():
        return lines * (1.0 + relaxed.splittable)
    discrete = box.given.discrete & wide & ~half_lines & ~lines
    if discrete.any() and half_lines.any():
        return np.where(discrete, width, 0)
    if half_lines.any():
        return half_lines / (1 + _start(relaxed))
    if not has_bound and np.isinf(width).any():
        return np.zeros(len(width))
    top = visit.search.tree.top
    assert top is not None
    first_width = np.fmin(
        top.box.upper - top.box.lower, abs(relaxed.lower) + abs(relaxed.upper) + 1e3
    )
    return np.nan_to_num(width / first_width) * (wide & relaxed.splittable)


def split_value(visit: Visit, relaxed: Relaxed, variable: int) -> float:
    """The value at which to split a variable: near the relaxation's, and between whole values."""
    given = visit.node.box.given
    lower = relaxed.lower[variable]
    upper = relaxed.upper[variable]
    x = None if relaxed.point is None else np.clip(relaxed.point[variable].real, lower, upper)
    if np.isfinite(upper - lower):
        share = 0.5 if x is None or variable in given.pairs else (x - lower) / (upper - lower)
        if x is None or not given.discrete[variable] or abs(x - round(x)) <= _FRACTIONAL:
            share = np.clip(share + _TOWARD_MIDDLE * (0.5 - share), _MIN_SHARE, 1 - _MIN_SHARE)
        value = lower + share * (upper - lower)
    elif np.isinf(lower) and np.isinf(upper):
        value = 0.0
    else:
        start = lower if np.isfinite(lower) else upper
        step = max(abs(start), 1) * (1 if np.isfinite(lower) else -1)
        value = start + step * np.clip(
            0 if x is None else 2 * (x - start) / step, *_HALF_LINE_STEPS
        )
    return float(np.floor(value) + 0.5 if given.integer[variable] else value)
