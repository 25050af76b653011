"""Share the fronts of an elimination tree among threads."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polyopf.backends.schur.native.records import Tree
from polyopf.backends.schur.ordering import lowest_descendants
from polyopf.backends.schur.team import GRAIN, Span, cut
from polyopf.model.ragged import offsets

_MAX_SPAN_CYCLES = 3e8  # cycles between two looks at the deadline
_TASKS_PER_THREAD = 6  # so that threads end at about the same time
_MAX_IMBALANCE = 1.3  # a shared front takes about this many times a thread's part of its work


def waves(tree: Tree, cycles: np.ndarray, alone: np.ndarray, threads: int) -> list[list[Span]]:
    """Spans of fronts, in waves. Those of one wave are independent, and need only earlier waves.

    A front that is to be `alone` is a span by itself.
    """
    count = len(cycles)
    total = cycles.sum()
    if threads == 1 or total < 4 * GRAIN:
        single = np.flatnonzero(alone).tolist()
        ends = {end for _, end in cut(cycles, _MAX_SPAN_CYCLES)} | {
            *single,
            *(f + 1 for f in single),
        }
        return [[span] for span in pairwise(sorted(ends | {0}))]
    most = min(max(total / (_TASKS_PER_THREAD * threads), GRAIN), _MAX_SPAN_CYCLES)
    lowest = lowest_descendants(tree.parent)
    sums = np.append(0, np.cumsum(cycles))
    singles = offsets(alone)
    top = (sums[1:] - sums[lowest] > most) | (singles[1:] > singles[lowest])
    leaves: list[Span] = []
    for root in np.flatnonzero(~top & (top[tree.parent] | (tree.parent < 0))).tolist():
        begin = int(lowest[root])
        if leaves and leaves[-1][1] == begin and sums[root + 1] - sums[leaves[-1][0]] <= most:
            begin = leaves.pop()[0]
        leaves.append((begin, root + 1))
    found = [leaves]
    level = np.zeros(count, int)
    for front in np.flatnonzero(top).tolist():
        children = tree.children[tree.first_child[front] : tree.first_child[front + 1]]
        level[front] = level[children].max(initial=0) + 1
        if level[front] == len(found):
            found.append([])
        found[level[front]].append((front, front + 1))
    return [sorted(wave, key=lambda span: sums[span[0]] - sums[span[1]]) for wave in found]


class Divided(NamedTuple):
    """A wave's spans that take a thread each, and its fronts that all threads work on in turn."""

    apart: list[Span]
    together: list[int]


def divided(wave: list[Span], cycles: np.ndarray, heavy: np.ndarray, threads: int) -> Divided:
    """Divide a wave that is sorted by falling cost.

    Only one thread can assemble a front. So a `heavy` one is shared only if it is far more than
    a thread's part of what is left.
    """
    costs = np.array([cycles[begin:end].sum() for begin, end in wave])
    is_shared = threads * costs > _MAX_IMBALANCE * np.cumsum(costs[::-1])[::-1]
    count = int(np.cumprod(is_shared & heavy[[begin for begin, _ in wave]]).sum())
    return Divided(wave[count:], [begin for begin, _ in wave[:count]])
