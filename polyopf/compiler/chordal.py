"""Chordal extensions of a graph, by eliminating the vertex that adds the fewest edges."""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy import sparse


def eliminate(graph: sparse.csr_array, vertices: np.ndarray) -> Iterator[tuple[int, set[int]]]:
    """Yield `vertices` in a minimum-fill order, each with its neighbours at that time.

    `graph` is symmetric. Its other vertices stay, and count as neighbours.
    """
    indices = graph.indices.tolist()
    starts = graph.indptr.tolist()
    near = [set(indices[starts[v] : starts[v + 1]]) - {v} for v in range(graph.shape[0])]
    fill = [sum(len(s) - 1 - len(s & near[a]) for a in s) // 2 for s in near]
    waiting = set(vertices.tolist())
    heap = [(fill[v], len(near[v]), v) for v in waiting]
    heapq.heapify(heap)
    while waiting:
        score, degree, v = heapq.heappop(heap)
        if v not in waiting or (score, degree) != (fill[v], len(near[v])):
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
                heapq.heappush(heap, (fill[a], len(near[a]), a))


def maximal_cliques(graph: sparse.csr_array, vertices: np.ndarray) -> list[list[int]]:
    """The cliques of a chordal extension. Each meets the earlier ones inside a single one."""
    steps = list(eliminate(graph, vertices))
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
