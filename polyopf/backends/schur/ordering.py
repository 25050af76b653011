"""Plan the multifrontal Cholesky factorization of `A'A` from the columns that each cone touches."""

from __future__ import annotations

import heapq
from collections import Counter
from dataclasses import dataclass, field
from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from polyopf.deadline import Deadline

# In floating-point operations at the speed of BLAS: what a front costs in Python calls over one
# iteration, and what it costs to move one entry of a front or of its factor through memory.
_CALL_COST = 6e6
_ENTRY_COST = 150.0


@dataclass(eq=False)
class Front:
    """Eliminates `pivots`, and hands an update on the columns `rest` to its parent."""

    pivots: list[int]
    rest: list[int]
    cones: list[int]
    rows: int
    children: list[Front] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.pivots) + len(self.rest)


def plan_fronts(touched: sparse.csr_array, heights: np.ndarray, deadline: Deadline) -> list[Front]:
    """Fronts, children first. `touched` has shape (cones, columns); a cone has `heights` rows."""
    fronts = _eliminate(touched, heights.tolist(), deadline)
    merged: set[Front] = set()
    for front in fronts:
        for child in sorted(front.children, key=lambda child: -len(child.rest)):
            pivots, rows = len(front.pivots) + len(child.pivots), front.rows + child.rows
            apart = sum(_cost(len(f.pivots), len(f.rest), f.rows) for f in (front, child))
            if _cost(pivots, len(front.rest), rows) <= apart:
                front.pivots, front.rows = child.pivots + front.pivots, rows
                front.cones += child.cones
                front.children = [c for c in front.children if c is not child] + child.children
                merged.add(child)
    below = {child for front in fronts if front not in merged for child in front.children}
    stack = [front for front in fronts if front not in merged and front not in below]
    ordered = []
    while stack:
        ordered.append(stack.pop())
        _split_narrow_cones(ordered[-1], touched, heights)
        stack += ordered[-1].children
    return ordered[::-1]


def _split_narrow_cones(front: Front, touched: sparse.csr_array, heights: np.ndarray) -> None:
    """Give cones that touch a small part of a large front a child with no pivots."""
    if not front.pivots or front.rows * front.size**2 < 4 * _CALL_COST:
        return
    alike: dict[bytes, list[int]] = {}
    for cone in front.cones:
        if heights[cone] > 1:
            columns = touched.indices[touched.indptr[cone] : touched.indptr[cone + 1]]
            alike.setdefault(columns.tobytes(), []).append(cone)
    for key, cones in alike.items():
        columns, rows = np.frombuffer(key, touched.indices.dtype), int(heights[cones].sum())
        if _cost(0, len(columns), rows) < rows * front.size**2:
            front.children.append(Front([], columns.tolist(), cones, rows))
            front.cones, front.rows = [c for c in front.cones if c not in cones], front.rows - rows


def _cost(pivots: int, rest: int, rows: int) -> float:
    size = pivots + rest
    arithmetic = rows * size**2 + (size**3 - rest**3) / 3
    return _CALL_COST + arithmetic + _ENTRY_COST * (size**2 + 2 * pivots * size)


def _eliminate(touched: sparse.csr_array, heights: list[int], deadline: Deadline) -> list[Front]:
    """Approximate minimum fill on the quotient graph, whose elements are cones and updates."""
    cones = touched.shape[0]
    members = dict(enumerate(map(set, _lists(touched))))
    elements = list(map(set, _lists(touched.T.tocsr())))
    sizes = np.diff(touched.indptr)
    largest = (touched * sizes[:, None]).max(axis=0).toarray().ravel() if cones else 0
    degree = touched.T @ np.maximum(sizes - 1, 0) + 1
    score = np.asarray(degree**2.0 - largest**2.0).tolist()
    heap = [(value, column) for column, value in enumerate(score)]
    heapq.heapify(heap)
    fronts: list[Front] = []
    while heap:
        value, column = heapq.heappop(heap)
        if value != score[column]:
            continue
        deadline.check()
        union = {column}.union(*(members[e] for e in elements[column]))
        inside = Counter(chain.from_iterable(elements[v] for v in union))
        outside = {e: len(members[e]) - count for e, count in inside.items()}
        absorbed = {e for e, count in outside.items() if not count}
        pivots, rest = list[int](), list[int]()
        for v in union:
            elements[v] -= absorbed
            (rest if elements[v] else pivots).append(v)
        for v in pivots:
            score[v] = None
        for e in absorbed:
            del members[e]
        new = cones + len(fronts)
        members[new] = set(rest)
        for v in rest:
            reach = len(rest) + sum(map(outside.__getitem__, elements[v]))
            known = max(len(rest), *(len(members[e]) for e in elements[v]))
            score[v] = float(reach**2 - known**2)
            elements[v].add(new)
            heapq.heappush(heap, (score[v], v))
        own = [e for e in absorbed if e < cones]
        children = [fronts[e - cones] for e in absorbed if e >= cones]
        fronts.append(Front(pivots, rest, own, sum(heights[e] for e in own), children))
    return fronts


def _lists(matrix: sparse.csr_array) -> list[list[int]]:
    indices, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[a:b] for a, b in pairwise(starts)]
