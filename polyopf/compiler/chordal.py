"""Chordal extensions of a graph, by eliminating the vertex that adds the fewest edges."""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy import sparse

# A solve's work grows with the sixth power of a clique's size. From this size on, two more
# orders are worth their time: on PGLib's wide networks the best of three saves 10 to 35%.
_WIDE = 30
_OTHER_POWERS = 1.0, 0.5


def eliminate(
    graph: sparse.csr_array, vertices: np.ndarray, power: float = 0.0
) -> Iterator[tuple[int, set[int]]]:
    """Yield `vertices` in a minimum-fill order, each with its neighbours at that time.

    `graph` is symmetric. Its other vertices stay, and count as neighbours. A vertex's fill is
    divided by this `power` of the size of its clique.
    """
    indices = graph.indices.tolist()
    starts = graph.indptr.tolist()
    near = [set(indices[starts[v] : starts[v + 1]]) - {v} for v in range(graph.shape[0])]
    fill = [sum(len(s) - 1 - len(s & near[a]) for a in s) // 2 for s in near]
    waiting = set(vertices.tolist())

    def rated(v: int) -> tuple[float, int, int]:
        return fill[v] / (len(near[v]) + 1) ** power, len(near[v]), v

    heap = [rated(v) for v in waiting]
    heapq.heapify(heap)
    while waiting:
        score, degree, v = heapq.heappop(heap)
        if v not in waiting or (score, degree, v) != rated(v):
            continue
        waiting.remove(v)
        around = near[v]
        yield v, around
        changed = set(around)
        for a in around if score else ():
            for b in around - near[a] - {a}:
                common = near[a] & near[b]
                for c in common:
                    fill[c] -= 1
                fill[a] += len(near[a]) - len(common)
                fill[b] += len(near[b]) - len(common)
                near[a].add(b)
                near[b].add(a)
                changed |= common
        for a in around:
            fill[a] -= len(near[a]) - len(around)
            near[a].remove(v)
        for a in changed:
            if a in waiting:
                heapq.heappush(heap, rated(a))


def maximal_cliques(graph: sparse.csr_array, vertices: np.ndarray) -> list[list[int]]:
    """The cliques of a chordal extension. Each meets the earlier ones inside a single one."""
    steps = list(eliminate(graph, vertices))
    if any(len(around) >= _WIDE for _, around in steps) and _has_fill(graph, steps):
        others = [list(eliminate(graph, vertices, power)) for power in _OTHER_POWERS]
        steps = min(steps, *others, key=lambda each: sum(len(around) ** 5 for _, around in each))
    position = {v: i for i, (v, _) in enumerate(steps)}
    cliques: list[set[int]] = []
    home: dict[int, int] = {}
    for v, around in reversed(steps):
        parent = home[min(around, key=position.__getitem__)] if around else None
        if parent is not None and len(cliques[parent]) == len(around):
            cliques[parent].add(v)
            home[v] = parent
        else:
            home[v] = len(cliques)
            cliques.append(around | {v})
    return [sorted(clique) for clique in cliques]


def _has_fill(graph: sparse.csr_array, steps: list[tuple[int, set[int]]]) -> bool:
    """Whether the elimination adds an edge. If not, no other order can be better."""
    return sum(len(around) for _, around in steps) > sparse.triu(graph, 1).nnz
