"""Where to draw a graph's nodes, since a case file has no coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

# Every node keeps its distance from some pivots: from all nodes if that makes few enough pairs.
_PAIRS = 120_000
_FEWEST_PIVOTS = 12
_SWEEPS = 120  # of stress majorization
_ISLAND_GAP = 2.0  # in lengths of a branch


def place(count: int, ends: np.ndarray) -> np.ndarray:
    """Positions x + jy whose distances are near the graph's; `ends` has shape (edges, 2).

    Classical scaling on a few pivots gives the outline, and sweeps of stress majorization over
    the pivots and near neighbours unfold it. The cost is about linear in `count`.
    """
    if count < 3:
        return np.arange(count) + 0j
    graph = _connected(count, ends)
    pivots, distances = _pivots(graph, min(count, max(_FEWEST_PIVOTS, _PAIRS // count)))
    node, other, length, weight = _springs(graph, pivots, distances)
    # The noise parts nodes that the pivots cannot tell apart.
    noise = np.random.default_rng(0).normal(0, 0.1, (count, 2)) @ [1, 1j]
    position = _outline(distances) + noise
    apart = np.abs(position[node] - position[other])
    position *= (weight * length * apart).sum() / (weight * apart**2).sum()
    springs = np.arange(len(node))
    mean = sparse.csr_array((weight / np.bincount(node, weight)[node], (node, springs)))
    for _ in range(_SWEEPS):
        anchor = position[other]
        away = position[node] - anchor
        wanted = mean @ (anchor + away * (length / np.maximum(np.abs(away), 1e-9)))
        position += 0.8 * (wanted - position)  # a full step can oscillate
    position -= position.mean()
    position *= np.exp(-0.5j * np.angle((position**2).sum()))  # the long axis lies flat
    return _spread(position, min(max(np.log10(count / 100), 0), 0.8))


def _spread(position: np.ndarray, share: float) -> np.ndarray:
    """Move nodes a share of the way to even density: a large grid is a knot with long tails."""
    if not share:
        return position

    def evened(values: np.ndarray, power: float, share: float) -> np.ndarray:
        values = (values - values.min()) / np.ptp(values)
        ranks = values.argsort().argsort() / (len(values) - 1)
        return (1 - share) * values + share * ranks**power

    position = evened(np.abs(position), 0.5, share) * np.exp(1j * np.angle(position))
    return evened(position.real, 1, share) + 1j * evened(position.imag, 1, share)


def _connected(count: int, ends: np.ndarray) -> sparse.csr_array:
    """Edge lengths. Each island hangs on a node of the largest by a longer edge."""
    ends = ends[ends[:, 0] != ends[:, 1]]
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    graph = (graph + graph.T).sign()
    island = connected_components(graph)[1]
    largest = np.bincount(island).argmax()
    strays = np.delete(np.unique(island, return_index=True)[1], largest)
    mainland = np.flatnonzero(island == largest)
    hooks = np.resize(mainland[np.argsort(graph.sum(axis=0)[mainland], kind="stable")], len(strays))
    ties = sparse.csr_array((np.full(len(strays), _ISLAND_GAP), (strays, hooks)), graph.shape)
    return graph + ties + ties.T


def _pivots(graph: sparse.csr_array, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes far from each other, and the distances from them: shape (wanted, nodes)."""
    if wanted == graph.shape[0]:
        return np.arange(wanted), dijkstra(graph)
    pivots = []
    rows = []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(wanted):
        pivots.append(nearest.argmax())
        rows.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)


def _outline(distances: np.ndarray) -> np.ndarray:
    """Rough positions, by classical scaling of the distances from the pivots."""
    squares = distances**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(squares, full_matrices=False)
    return np.sqrt(values[0]) * vectors[0] + 1j * np.sqrt(values[1]) * vectors[1]


def _springs(
    graph: sparse.csr_array, pivots: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each spring pulls `node` to `length` from `other`. A pivot stands for the nodes around it."""
    pivot, node = np.nonzero(distances)
    length = distances[pivot, node]
    region = np.bincount(distances.argmin(axis=0), minlength=len(pivots))
    far = node, pivots[pivot], length, np.minimum(region[pivot], length**2) / length**2
    links = graph.tocoo()
    near = links.row, links.col, links.data, 2 / links.data**2
    second = (graph @ graph).tocoo()
    keep = (second.row != second.col) & (len(pivots) < graph.shape[0])
    two = np.full(keep.sum(), 2.0)
    siblings = second.row[keep], second.col[keep], two, 1 / two**2
    return tuple(np.concatenate(parts) for parts in zip(far, near, siblings, strict=True))
