"""Split a dense Hermitian form into one per spot, by setting aside a semidefinite part.

Eliminating the network between several spots couples all their boundaries. The part set aside
takes all of that coupling. It vanishes at the local solution, so the point stays optimal for what
is left, and it takes from each spot only as much stiffness as the spots' weak interaction needs.
"""

import numpy as np
from scipy import linalg

# Eigenvalues under this share of the largest count as zero.
_ROUNDING = 1e-9


def coupling_factor(matrix: np.ndarray, spot: np.ndarray, point: np.ndarray) -> np.ndarray | None:
    """`F` with `F^H point = 0` such that `matrix - F F^H` joins no two spots, or None.

    `spot` numbers the spot of each row. The work is done in other coordinates: for each spot, a
    multiple of `point` (its level), and the directions orthogonal to that (its shape).
    """
    members = [np.flatnonzero(spot == s) for s in np.unique(spot)]
    levels = np.zeros((len(spot), len(members)), complex)
    shapes = []
    owner = []
    for s, index in enumerate(members):
        levels[index, s] = point[index]
        shape = np.zeros((len(spot), len(index) - 1), complex)
        shape[index] = np.linalg.qr(point[index, None], mode="complete")[0][:, 1:]
        shapes.append(shape)
        owner += [s] * (len(index) - 1)
    if not np.abs(levels).sum(axis=0).all():
        return None
    basis = np.hstack([levels, *shapes])
    count = len(members)
    home = np.append(np.arange(count), owner).astype(int)
    aside = basis.conj().T @ (matrix * (spot[:, None] != spot)) @ basis
    # Each row's entry for its own spot's level is free: it makes the row vanish at the point.
    aside[np.arange(len(home)), home] -= aside[:, :count].sum(axis=1)
    aside[:count, count:] = aside[count:, :count].conj().T
    values, vectors = linalg.eigh((aside[:count, :count] + aside[:count, :count].conj().T) / 2)
    if values[0] < -1e-6 * values[-1]:  # the spots repel each other
        return None
    kept = values > max(_ROUNDING * values[-1], -10 * values[0])
    through_levels = aside[:, :count] @ vectors[:, kept] / np.sqrt(values[kept])
    # What is left couples shapes. For a pair of spots, [[|T|, T], [T^H, |T^H|]] is semidefinite.
    left = (aside - through_levels @ through_levels.conj().T)[count:, count:]
    places = [np.flatnonzero(home[count:] == s) for s in range(count)]
    left *= home[count:, None] != home[count:]
    for s, a in enumerate(places):
        for b in places[:s] if len(a) else ():
            u, sizes, vh = np.linalg.svd(left[np.ix_(a, b)], full_matrices=False)
            left[np.ix_(a, a)] += (u * sizes) @ u.conj().T
            left[np.ix_(b, b)] += (vh.conj().T * sizes) @ vh
    values, vectors = np.linalg.eigh(left)
    among_shapes = np.zeros((len(home), len(values)), complex)
    among_shapes[count:] = vectors * np.sqrt(np.maximum(values, 0))
    return np.linalg.solve(basis.conj().T, np.hstack([through_levels, among_shapes]))
