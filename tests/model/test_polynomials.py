"""The arithmetic of stacks against SymPy's."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.readers.symbolic import to_sympy

SYMBOLS = x, y, z = (*sp.symbols("x y", real=True), sp.Symbol("z"))
FACTORS = {4: x, 8: y, 14: z, 15: sp.conjugate(z)}
TERMS = st.tuples(
    st.sampled_from([-2, -1, 1, 3, 1j, 2 - 1j]),
    st.lists(st.sampled_from(list(FACTORS)), max_size=3),
)


def built(rows):
    """A stack, and the same polynomials made independently in SymPy."""
    terms = [(i, value, word) for i, row in enumerate(rows) for value, word in row]
    words = np.array([sorted([0] * (3 - len(w)) + w) for *_, w in terms], np.int32).reshape(-1, 3)
    row, values = np.array([t[0] for t in terms], int), np.array([t[1] for t in terms])
    expressions = [
        sp.Add(*(sp.Mul(int(c.real) + sp.I * int(c.imag), *map(FACTORS.get, w)) for c, w in each))
        for each in rows
    ]
    return Polynomials.from_terms(len(rows), row, words, values), expressions


STACKS = st.lists(st.lists(TERMS, max_size=3), min_size=3, max_size=3).map(built)


def assert_equal(stack, expressions):
    assert (np.diff(stack.row) >= 0).all()
    assert (np.diff(stack.monomials, axis=1) >= 0).all()
    for ours, theirs in zip(to_sympy(stack, SYMBOLS), expressions, strict=True):
        assert sp.expand(ours - theirs) == 0


@given(STACKS, STACKS)
def test_sums_and_products(left, right):
    (p, ps), (q, qs) = left, right
    assert_equal(p + q, map(sp.Add, ps, qs))
    assert_equal(p * q, map(sp.Mul, ps, qs))
    assert_equal(2 - p * np.array([0, 1, 2]), [2 - i * ps[i] for i in range(3)])
    assert not len((p * q - q * p).row)


@given(STACKS)
def test_conjugates_and_parts(pair):
    p, ps = pair
    assert_equal(p.conj(), map(sp.conjugate, ps))
    assert_equal((2 * p).real, [e + sp.conjugate(e) for e in ps])
    assert_equal((2 * p).imag, [(e - sp.conjugate(e)) / sp.I for e in ps])


@given(STACKS)
def test_selections_and_combinations(pair):
    p, ps = pair
    assert_equal(p[[2, 0, 2]], [ps[2], ps[0], ps[2]])
    assert_equal(p[np.zeros(3, bool)], [])
    assert_equal(p.summed(), [sum(ps)])
    assert_equal(p.combined(sparse.csr_array([[1, 0, -2], [0, 0, 0]])), [ps[0] - 2 * ps[2], 0])
    assert_equal(p.words(np.array([[0, 1], [2, 2]])), [ps[0] * ps[1], ps[2] ** 2])


@given(STACKS)
def test_substitution(pair):
    p, ps = pair
    images, new = built([[(2, [8]), (1, [])], [], [(1j, [15]), (-1, [4])]])
    assert_equal(
        p.substituted(images), [e.xreplace(dict(zip(SYMBOLS, new, strict=True))) for e in ps]
    )


@given(STACKS)
def test_values_and_support(pair):
    p, ps = pair
    point = {x: 0.5, y: -2, z: 1 + 2 * sp.I}
    values = [complex(e.xreplace(point)) for e in ps]
    assert p(np.array([0.5, -2, 1 + 2j])) == pytest.approx(values)
    assert p.support(3).toarray().tolist() == [[e.expand().has(s) for s in SYMBOLS] for e in ps]


def test_wide_monomials_in_many_variables_stay_distinct():
    letters = mono.letters(np.random.default_rng(0).integers(0, 10**6, (200, 8)))
    rows = np.sort(np.vstack([letters, letters[::-1]]), axis=1)
    stack = Polynomials.from_terms(1, np.zeros(400, int), rows, np.ones(400))
    assert stack.monomials.tolist() == np.unique(rows, axis=0).tolist()
    assert (stack.coefficients == 2).all()
