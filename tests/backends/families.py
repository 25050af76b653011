"""Random programs of the families in SDPLIB, built from their textbook definitions.

`python -m tests.backends.families FOLDER` writes a set of them as SDPA files, for the benchmark.
"""

import sys
from itertools import combinations, combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

from polyopf.backends import sdpa_text
from polyopf.conic import Cones, ConicProgram
from tests.backends.programs import packed


def inequality(costs, constant, matrices):
    """Minimize `costs'y` subject to `constant + sum(y_i matrices[i]) >= 0`, block by block."""

    def rows(blocks):
        return np.concatenate([packed(block) for block in blocks])

    columns = [sparse.csc_array(rows(blocks)[:, None]) for blocks in matrices]
    cones = Cones(semidefinite=tuple(map(len, constant)))
    return ConicProgram(
        np.array(costs, float), sparse.hstack(columns, "csc"), rows(constant), cones
    )


def affine(costs, blocks):
    """Minimize `costs'y` subject to `blocks(y) >= 0`, for an affine function `blocks`."""
    constant = blocks(np.zeros(len(costs)))
    slopes = (map(np.subtract, blocks(y), constant) for y in np.eye(len(costs)))
    return inequality(costs, constant, slopes)


def unit(side, i, j):
    matrix = np.zeros((side, side))
    matrix[[i, j], [j, i]] = 1
    return matrix


def symmetric(entries, side):
    matrix = np.zeros((side, side))
    matrix[np.triu_indices(side)] = entries
    return matrix + np.triu(matrix, 1).T


def graph(nodes, degree, rng):
    upper = np.triu(rng.random((nodes, nodes)) < degree / nodes, 1)
    return 1.0 * (upper | upper.T)


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def max_cut(adjacency):
    """Goemans and Williamson's bound."""
    n = len(adjacency)
    return inequality(np.ones(n), [-laplacian(adjacency) / 4], ([unit(n, i, i)] for i in range(n)))


def theta(adjacency):
    """Lovasz's number."""
    n = len(adjacency)
    edges = np.argwhere(np.triu(adjacency))
    matrices = ([unit(n, *edges[k]) / 2 if k >= 0 else np.eye(n)] for k in range(-1, len(edges)))
    return inequality(np.append(1, np.zeros(len(edges))), [-np.ones((n, n))], matrices)


def partition(adjacency):
    """Minus a bound on the least cut into equal halves. Its multipliers have no interior."""
    n = len(adjacency)
    matrices = ([unit(n, i, i) if i >= 0 else np.ones((n, n))] for i in range(-1, n))
    return inequality(np.append(0, np.ones(n)), [laplacian(adjacency) / 4], matrices)


def assignment(n, rng):
    """Minus a bound on a quadratic assignment. Its multipliers have no interior."""
    side = n * n + 1
    flow, distance = (symmetric(rng.integers(0, 10, n * (n + 1) // 2), n) for _ in range(2))
    cost = np.pad(np.kron(flow - np.diag(np.diag(flow)), distance), (1, 0))
    place = 1 + np.arange(n * n).reshape(n, n)
    lines = [*place, *place.T]
    sums = np.array([np.isin(np.arange(side), line) - np.eye(side)[0] for line in lines])
    matrices = [unit(side, 0, 0), sums.T @ sums]
    matrices += [unit(side, i, i) - unit(side, 0, i) / 2 for i in range(1, side)]
    matrices += [unit(side, i, j) for line in lines for i, j in combinations(line, 2)]
    return inequality(np.eye(len(matrices))[0], [cost], ([matrix] for matrix in matrices))


def control(n, rng):
    """The margin of a Lyapunov inequality with a diagonal multiplier."""
    a, b, c = 100 * rng.uniform(-1, 1, (3, n, n))

    def blocks(y):
        p = symmetric(y[: -n - 1], n)
        d = np.diag(y[-n - 1 : -1])
        first = np.block([[-p @ a - a.T @ p - c.T @ d @ c, -p @ b], [-b.T @ p, d]])
        return [first - y[-1] * np.eye(2 * n), p - np.eye(n)]

    return affine(-np.eye(n * (n + 3) // 2 + 1)[-1], blocks)


def h_infinity(n, rng):
    """The least gain by output feedback, for a singular plant. It is often not attained."""
    a = rng.normal(size=(n, n))
    b1, b2, c1, c2 = rng.normal(size=(4, n, 1))
    count = n * (n + 1) // 2

    def projected(a, x, gain, output, disturbance, actuator):
        whole = np.block(
            [
                [a @ x + x @ a.T, x @ output, disturbance],
                [output.T @ x, -gain * np.eye(1), np.zeros((1, 1))],
                [disturbance.T, np.zeros((1, 1)), -gain * np.eye(1)],
            ]
        )
        basis = linalg.block_diag(linalg.null_space(actuator.T), np.eye(2))
        return -basis.T @ whole @ basis

    def blocks(y):
        r = symmetric(y[1 : 1 + count], n)
        s = symmetric(y[1 + count :], n)
        coupling = np.block([[r, np.eye(n)], [np.eye(n), s]])
        return [projected(a, r, y[0], c1, b1, b2), projected(a.T, s, y[0], b1, c1, c2), coupling]

    return affine(np.eye(1 + 2 * count)[0], blocks)


def bars(columns, rows):
    """For a grid fixed at its left edge: each short bar's strain, by the nodes' displacements."""
    nodes = np.array([(x, y) for x in range(columns + 1) for y in range(rows)])
    strains = []
    for i, j in combinations(range(len(nodes)), 2):
        step = nodes[j] - nodes[i]
        if j >= rows and abs(step).max() == 1:
            strain = np.zeros((len(nodes), 2))
            strain[[i, j]] = np.array([-step, step]) / (step @ step)
            strains.append(strain[rows:].ravel())
    return np.array(strains)


def truss(columns, rows, loads, rng):
    """The dual of the stiffest truss under several loads: one small block for each bar."""
    strains = bars(columns, rows)
    forces = rng.normal(size=(loads, strains.shape[1])) * (rng.random(strains.shape[1]) < 0.3)
    pairs = list(combinations_with_replacement(range(loads), 2))

    def blocks(y):
        weights = symmetric(y[1 : 1 + len(pairs)], loads)
        stretches = strains @ y[1 + len(pairs) :].reshape(loads, -1).T
        each = [np.block([[y[:1], s[None]], [s[:, None], weights]]) for s in stretches]
        return [*each, np.array([[1 - weights.trace()]])]

    return affine(np.concatenate([[1], np.zeros(len(pairs)), 2 * forces.ravel()]), blocks)


def vibration(columns, rows, frequency):
    """The lightest truss with a mass at its tip and no slower vibration: one large sparse block."""
    strains = 100 * bars(columns, rows)

    def blocks(y):
        masses = np.abs(strains).T @ y / 1e3 + np.eye(strains.shape[1])[-1]
        stiffness = strains.T @ (y[:, None] * strains)
        return [stiffness - frequency * np.diag(masses), *(y[:, None, None] - 1e-6)]

    return affine(np.ones(len(strains)), blocks)


def infeasible(side, count, rng):
    """A definite matrix is orthogonal to every slope, and has a negative product with the rest."""
    root = rng.normal(size=(side, side))
    ray = packed(root @ root.T)
    rows = rng.normal(size=(len(ray), count + 1))
    rows -= np.outer(ray, ray @ rows + np.eye(count + 1)[0]) / (ray @ ray)
    slopes = rows[:, 1:]
    costs = slopes.T @ packed(np.eye(side))
    return ConicProgram(costs, sparse.csc_array(slopes), rows[:, 0], Cones(semidefinite=(side,)))


def unbounded(side, count, rng):
    """One direction lowers the cost, and adds a definite matrix."""
    root = rng.normal(size=(side, side))
    slopes = rng.normal(size=(side * (side + 1) // 2, count))
    ray, costs = rng.normal(size=(2, count))
    slopes += np.outer(packed(root @ root.T) / side - slopes @ ray, ray) / (ray @ ray)
    costs -= ray * (costs @ ray + 1) / (ray @ ray)
    constant = rng.normal(size=len(slopes))
    return ConicProgram(costs, sparse.csc_array(slopes), constant, Cones(semidefinite=(side,)))


def collection():
    """Names and programs, of about the sizes in SDPLIB."""
    rng = np.random.default_rng(0)
    for n, degree in (124, 2), (124, 20), (250, 10), (500, 5):
        yield f"max_cut_{n}_{degree}", max_cut(graph(n, degree, rng))
        yield f"partition_{n}_{degree}", partition(graph(n, degree, rng))
    for n, degree in (150, 15), (200, 20):
        yield f"theta_{n}", theta(graph(n, degree, rng))
    for n in 7, 8, 10:
        yield f"assignment_{n}", assignment(n, rng)
    for n in 10, 15, 20, 30:
        yield f"control_{n}", control(n, rng)
    for n in range(3, 10):
        yield f"h_infinity_{n}", h_infinity(n, rng)
    for shape in (3, 3, 9), (10, 4, 1), (3, 3, 18):
        yield "truss_{}_{}_{}".format(*shape), truss(*shape, rng)
    for shape in (20, 3, 0.01), (16, 6, 1):
        yield "vibration_{}_{}".format(*shape), vibration(*shape)
    for side in 30, 60:
        yield f"infeasible_{side}", infeasible(side, 10, rng)
        yield f"unbounded_{side}", unbounded(side, 10, rng)


if __name__ == "__main__":
    for name, program in collection():
        Path(sys.argv[1], f"{name}.dat-s").write_text(sdpa_text(program))
