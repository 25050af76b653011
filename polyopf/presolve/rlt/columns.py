"""Choose the monomials that become variables, and the moment matrices among them."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import sparse

from polyopf.errors import TooLargeError
from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.model.ragged import triangles

MAX_ENTRIES = 400_000
"""Of any one kind of row, so that a node stays cheap."""

# With more columns, one linear program takes seconds.
_MAX_COLUMNS = 12_000
# At a higher degree, shifting a monomial to a box loses too many digits.
_MAX_DEGREE = 20
# So few variables get all their products, if linear constraints can use them.
_DENSE_VARIABLES = 24
# If the whole degree has so few monomials, all are taken.
_DENSE_COLUMNS = 100
# So few discrete variables get their whole product, which makes their relaxation exact.
_SMALL_CLIQUE = 6
# Moment matrices of higher degree are sought among at most this many monomials, pair by pair.
_MAX_ROOTS = 300


def splits(words: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each way to mark some letters of each monomial: its owner, the marks, its multiplicity."""
    owner = np.arange(len(words))
    marks = np.zeros(words.shape, bool)
    ways, run, marked = np.ones(len(words)), *np.zeros((2, len(words)), int)
    for k in range(words.shape[1]):
        letter = words[owner, k]
        same = letter == words[owner, k - 1] if k else letter < 0
        run = run * same + 1
        marked = marked * same
        plain = np.flatnonzero(marked == 0)
        raised = np.flatnonzero(letter)
        both = np.append(plain, raised)
        if len(both) > MAX_ENTRIES:
            raise TooLargeError("the monomials have too many divisors")
        owner = owner[both]
        marks = marks[both]
        run = run[both]
        marks[len(plain) :, k] = True
        marked = marked[both] + marks[:, k]
        ways = np.round(ways[both] * np.where(marks[:, k], run / np.maximum(marked, 1), 1))
    return owner, marks, ways


def choose_columns(
    rows: Polynomials, count: int, cliques: list[list[int]], discrete: np.ndarray
) -> np.ndarray:
    """The number 1, the variables, the terms and the cliques' products, with all their divisors."""
    degree = int(rows.degrees.max())
    if degree > _MAX_DEGREE or sum(len(c) ** 2 for c in cliques) > 40 * MAX_ENTRIES:
        raise TooLargeError("the problem is too large to linearize")
    letters = mono.letters(np.arange(count))
    parts = [np.append(0, letters)[:, None], rows.monomials]
    even = degree + degree % 2
    for clique in cliques:
        own = letters[clique]
        parts.append(own[np.column_stack(np.triu_indices(len(own)))])
        if degree > 2 and len(own) <= _SMALL_CLIQUE and discrete[clique].all():
            parts.append(own[None])
        elif degree > 2 and len(cliques) == 1 and comb(len(own) + even, even) <= _DENSE_COLUMNS:
            parts.append(np.array(list(combinations_with_replacement(own, even))))
    words = mono.stack(parts)
    words = words[mono.number(words)[0]]
    owner, marks, _ = splits(words)
    divisors = np.sort(words[owner] * marks, axis=1)
    columns = divisors[mono.number(divisors)[0]]
    if len(columns) > _MAX_COLUMNS:
        raise TooLargeError("the problem is too large to linearize")
    return columns


def interactions(rows: Polynomials, count: int, completed: bool) -> sparse.csr_array:
    """The graph of the variables that share a term; complete if tiny, or small and `completed`."""
    curved = rows.monomials[mono.degrees(rows.monomials) > 1]
    held = Polynomials.of_monomials(curved).support(count)
    nonlinear = np.bincount(held.indices, minlength=count) > 0
    if nonlinear.sum() <= (_DENSE_VARIABLES if completed else _SMALL_CLIQUE // 2):
        held = sparse.csr_array(nonlinear[None].astype(float))
    return (held.T @ held).tocsr()


def moment_bases(columns: np.ndarray, cliques: list[list[int]]) -> list[np.ndarray]:
    """Lists of columns, 1 first, whose products are columns: the cliques, and higher degrees."""
    bases = [np.append(0, 1 + np.array(clique)) for clique in cliques]
    roots = np.flatnonzero(mono.find(columns, mono.multiply(columns, columns)) >= 0)
    high = np.flatnonzero(mono.degrees(columns[roots]) > 1)
    if not len(high) or len(roots) > _MAX_ROOTS:
        return bases
    _, a, b = triangles(np.array([len(roots)]))
    fits = np.zeros((len(roots), len(roots)), bool)
    products = mono.multiply(columns[roots[a]], columns[roots[b]])
    fits[a, b] = fits[b, a] = mono.find(columns, products) >= 0
    covered: set[int] = set()
    for first in high[::-1].tolist():
        if first not in covered:
            members = [first]
            for other in np.flatnonzero(fits[first])[::-1].tolist():
                if other != first and fits[other, members].all():
                    members.append(other)
            covered.update(members)
            bases.append(roots[sorted(members)])
    return bases
