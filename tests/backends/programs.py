"""Conic programs whose answers are known by construction."""

import numpy as np
from scipy import sparse

from polyopf.conic import Cones, ConicProgram


def program(c, A, b, offset=0.0, **cones):
    matrix = sparse.csc_array(np.array(A, float).reshape(len(b), len(c)))
    return ConicProgram(np.array(c, float), matrix, np.array(b, float), Cones(**cones), offset)


def packed(matrix):
    i, j = np.tril_indices(len(matrix))
    return matrix[i, j] * np.where(i == j, 1, np.sqrt(2))


def outside_by(vector, cones, dual=False):
    """How far a vector is from the cone, or from its dual."""
    sizes = [cones.zero, cones.nonnegative, *cones.second_order]
    sizes += [side * (side + 1) // 2 for side in cones.semidefinite]
    zero, signs, *rest = np.split(vector, np.cumsum(sizes)[:-1])
    worst = [0 if dual else np.abs(zero).max(initial=0), -signs.min(initial=0)]
    worst += [np.linalg.norm(part[1:]) - part[0] for part in rest[: len(cones.second_order)]]
    for side, part in zip(cones.semidefinite, rest[len(cones.second_order) :], strict=True):
        matrix = np.zeros((side, side))
        matrix[np.tril_indices(side)] = part / packed(np.ones((side, side)))
        worst.append(-np.linalg.eigvalsh(matrix)[0])
    return max(worst)


def planted(cones, variables, offset=0.0, seed=0):
    """A random program and its optimal value, built around a complementary pair."""
    rng = np.random.default_rng(seed)
    active = np.arange(cones.nonnegative) % 2
    slack, z = [np.zeros(cones.zero), 1.0 - active], [rng.normal(size=cones.zero), 1.0 * active]
    for size in cones.second_order:
        tail = rng.normal(size=size - 1)
        slack.append(np.append(np.linalg.norm(tail), tail))
        z.append(np.append(np.linalg.norm(tail) + (size == 1), -tail))
    for side in cones.semidefinite:
        basis = np.linalg.qr(rng.normal(size=(side, side)))[0]
        left, right = basis[:, : side // 2], basis[:, side // 2 :]
        slack.append(packed(left @ left.T))
        z.append(packed(right @ right.T))
    A, y = rng.normal(size=(cones.rows, variables)), rng.normal(size=variables)
    c = A.T @ np.concatenate(z)
    b = np.concatenate(slack) - A @ y
    return ConicProgram(c, sparse.csc_array(A), b, cones, offset), c @ y + offset


def embedded(matrix):
    """The rows of a Hermitian matrix, as `Cones.hermitian` describes them."""
    whole = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return packed(np.delete(np.delete(whole, len(matrix), 0), len(matrix), 1))


def random_program(seed, width=6, links=7):
    """A chain of cones on overlapping columns. Both it and its dual are strictly feasible."""
    rng, count = np.random.default_rng(seed), 3 * links + width

    def columns(link, draw):
        block = np.array([draw() for _ in range(width)]).T
        return np.pad(block, ((0, 0), (3 * link, count - width - 3 * link)))

    def block(link, side, hermitian):
        def draw():
            half = rng.normal(size=(side, side, 2)) @ [1, 1j]
            return embedded(half + half.conj().T) if hermitian else packed((half + half.T).real)

        return columns(link, draw), packed(np.eye(2 * side - 1 if hermitian else side))

    def plain(link, size):
        return columns(link, lambda: rng.normal(size=size))

    equalities = np.vstack([plain(link, 1) for link in range(0, links, 2)])
    equalities = np.vstack([equalities, 3 * equalities[0], equalities[1] - equalities[2]])
    sizes, sides = rng.integers(2, 6, links).tolist(), rng.integers(2, 6, links)
    hermitian = np.append([True, False], rng.random(links - 2) < 0.6)
    parts = [(equalities, np.zeros(len(equalities))), (np.eye(count), np.ones(count))]
    parts += [(plain(link, size), np.eye(size)[0]) for link, size in enumerate(sizes)]
    parts += [block(link, sides[link], hermitian[link]) for link in range(links)]
    A, inside = np.vstack([rows for rows, _ in parts]), np.concatenate([s for _, s in parts])
    z = np.append(rng.normal(size=len(equalities)), inside[len(equalities) :])
    cones = Cones(
        len(equalities),
        count,
        tuple(sizes),
        tuple(np.where(hermitian, 2 * sides - 1, sides).tolist()),
        tuple(np.flatnonzero(hermitian).tolist()),
    )
    b = inside - A @ rng.normal(size=count)
    return ConicProgram(A.T @ z, sparse.csc_array(A), b, cones, rng.normal())
