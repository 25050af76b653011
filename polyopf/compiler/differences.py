"""Unknowns for a solver's normal equations, where complex variables are nearly equal.

There `L(|x - y|^4)` is a tiny difference of moments near 1, and normal equations square that loss
of digits. So the moments that hold exactly the variables `x, y, ...` give way to as many moments
of `x, y - x, ...`, with as many differences in them as possible. Each unknown then depends only on
moments of its own variables, so cliques stay as they are.
"""

from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.compiler.moments import Numbering
from polyopf.model import Polynomials, Variables, letters
from polyopf.model import monomials as mono

# The number of variables, and half the degree: the moments of the first two orders.
_SHAPES = ((2, 1), (2, 2), (3, 2), (4, 2))


class _Change(NamedTuple):
    """A change of unknowns, for the moments of the variables 0, 1, ...

    Each row of `words` is a moment `left conj(right)`, of which the real or the `imaginary` part is
    meant. Those that hold every variable are `own`, and new unknowns take their places. `matrix`
    gives the own ones from the new unknowns and the others.
    """

    words: np.ndarray
    imaginary: np.ndarray
    own: np.ndarray
    matrix: np.ndarray


def difference_basis(
    variables: Variables, numbering: Numbering, width: int
) -> sparse.csr_array | None:
    """The matrix that gives a program's `width` columns from the new unknowns, if there are any."""
    near = variables.is_complex & ~np.isnan(variables.nominal)
    if near.sum() < 2:
        return None
    monomials = numbering.monomials
    basis = None
    held = Polynomials.of_monomials(monomials).support(len(variables)).sorted_indices()
    sizes = np.diff(held.indptr)
    degrees = mono.degrees(monomials)
    all_near = held @ ~near == 0
    for count, half in _SHAPES:
        chosen = np.flatnonzero((sizes == count) & (degrees == 2 * half) & all_near)
        sets = held[chosen].indices.reshape(-1, count)
        sets = sets[mono.number(sets)[0]]
        sets = sets[(variables.nominal[sets] == variables.nominal[sets[:, :1]]).all(axis=1)]
        if len(sets):
            step = _on_sets(_change(count, half), sets, numbering, width)
            basis = step if basis is None else step @ basis
    return basis


def _on_sets(
    change: _Change, sets: np.ndarray, numbering: Numbering, width: int
) -> sparse.csr_array:
    """The change on each of the sets that has all its moments, and the identity elsewhere."""
    factors = letters.of_variable(sets[:, change.words].astype(np.int32), True)
    degree = change.words.shape[1]
    factors[..., degree // 2 :] = letters.conjugate(factors[..., degree // 2 :])
    words, sign = mono.orientation(np.sort(factors.reshape(-1, degree), axis=1))
    found = mono.find(numbering.monomials, words).reshape(len(sets), -1)
    whole = (found >= 0).all(axis=1)
    sign = np.where(change.imaginary, sign.reshape(found.shape), 1)[whole]
    column = numbering.columns(found[whole], change.imaginary) - 1
    own = np.flatnonzero(change.own)
    (row, part) = np.nonzero(change.matrix)
    values = change.matrix[row, part] * sign[:, own[row]] * sign[:, part]
    places = (column[:, own[row]].ravel(), column[:, part].ravel())
    stays = np.ones(width)
    stays[column[:, own]] = 0
    return sparse.csr_array((values.ravel(), places), (width, width)) + sparse.diags_array(stays)


@cache
def _change(count: int, half: int) -> _Change:
    """The change of unknowns for the moments of `count` variables, of degree twice `half`.

    Of the moments of `x, y - x, ...`, it takes the independent ones with the most differences.
    """
    words = list(combinations_with_replacement(range(count), half))
    expansion = np.zeros((len(words), len(words)))  # of the words in x, y - x, ...
    for row, word in enumerate(words):
        for terms in product(*([(v, 1), (0, -1)] if v else [(0, 1)] for v in word)):
            chosen_variables, signs = zip(*terms, strict=True)
            expansion[row, words.index(tuple(sorted(chosen_variables)))] += np.prod(signs)
    left, right = np.hstack([np.tril_indices(len(words)), np.tril_indices(len(words), -1)])
    imaginary = np.arange(len(left)) >= len(words) * (len(words) + 1) // 2
    mirror = np.where(imaginary, -1, left != right)
    forms = expansion[np.ix_(left, left)] * expansion[np.ix_(right, right)]
    forms += expansion[np.ix_(left, right)] * expansion[np.ix_(right, left)] * mirror
    forms *= imaginary[:, None] == imaginary
    parts = np.hstack([np.array(words)[left], np.array(words)[right]])
    own = np.array([len(set(part)) == count for part in parts.tolist()])
    chosen: list[int] = []
    for form in np.argsort(-np.count_nonzero(parts, axis=1), kind="stable").tolist():
        if len(chosen) == own.sum():
            break
        if np.linalg.matrix_rank(forms[[*chosen, form]][:, own]) > len(chosen):
            chosen.append(form)
    unknowns = np.eye(len(parts))
    unknowns[own] = forms[chosen]
    matrix = np.linalg.inv(unknowns)[own]
    return _Change(parts, imaginary, own, matrix * (np.abs(matrix) > 1e-9))
