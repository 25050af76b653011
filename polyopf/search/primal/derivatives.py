"""Polynomials as CasADi functions, with derivatives taken on their arrays.

With `p(x)` the real parts of a stack of polynomials, the objective and the constraints are the
rows of `linear @ p + quadratic @ p^2`, so squares and norms are never expanded. A complex letter
of variable i stands for `exp(j x[i])`: that variable is an angle.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.search.primal.interior.functions import differentiated, folded

# With fewer terms, building the objective's functions apart takes longer than it saves.
_FEW_TERMS = 2000
# Functions of more terms are not kept after their solve: they hold megabytes.
_MAX_KEPT_TERMS = 20_000

_kept: dict[tuple, tuple[dict, dict]] = {}


def nlp_functions(
    stack: Polynomials, count: int, linear: sparse.csr_array, quadratic: sparse.csr_array
) -> tuple[dict, dict]:
    """The problem that `casadi.nlpsol` takes, and the options that hold its derivatives.

    Building them is a quarter of a small solve, so the last ones are kept. They serve again
    for a problem that differs only in its limits.
    """
    if len(stack.row) > _MAX_KEPT_TERMS:
        return _built(stack, count, linear, quadratic)
    used = stack[np.append(linear.indices, quadratic.indices)]
    arrays = [used.row, used.monomials, used.coefficients]
    for matrix in (linear, quadratic):
        arrays += [matrix.indptr, matrix.indices, matrix.data]
    key = count, *((each.shape, each.dtype.str, each.tobytes()) for each in arrays)
    functions = _kept.get(key) or _built(stack, count, linear, quadratic)
    _kept.clear()
    _kept[key] = functions
    return functions


def _built(
    stack: Polynomials, count: int, linear: sparse.csr_array, quadratic: sparse.csr_array
) -> tuple[dict, dict]:
    x = ca.MX.sym("x", count)
    none = ca.MX.sym("p", 0)
    sigma = ca.MX.sym("sigma")
    lam = ca.MX.sym("lam", linear.shape[0] - 1)

    def values(terms: Polynomials) -> ca.MX:
        column = np.zeros(len(terms.row), int)
        return _assembled(_evaluated(terms, x), terms.row, column, (terms.count, 1))

    def jacobian(terms: Polynomials) -> ca.MX:
        derivative, by, _ = differentiated(terms)
        return _assembled(_evaluated(derivative, x), derivative.row, by, (terms.count, count))

    def hessian(terms: Polynomials, weights: ca.MX) -> ca.MX:
        if terms.monomials.shape[1] < 2 and not mono.charges(terms.monomials).any():
            return ca.MX(count, count)
        once, first, _ = differentiated(terms)
        twice, second, source = differentiated(once)
        upper = first[source] <= second
        twice = twice.filtered(upper)
        if not len(twice.row):
            return ca.MX(count, count)
        entries = _evaluated(twice, x) * weights[twice.row.tolist(), 0]
        return _assembled(entries, first[source][upper], second[upper], (count, count))

    def rows(chosen: slice, weights: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
        """Their values, their Jacobian, and the upper triangle of their weighted Hessian."""
        plain = folded(stack.combined(linear[chosen]))
        squared = np.unique(quadratic[chosen].indices)
        value = values(plain)
        slopes = jacobian(plain)
        curvature = hessian(plain, weights)
        if len(squared):
            roots = folded(stack[squared])
            part = quadratic[chosen][:, squared].tocoo()
            outer = _matrix(part.data, part.row, part.col, part.shape)
            root_values = ca.densify(values(roots))
            root_slopes = jacobian(roots)
            doubled = ca.densify(2 * (outer.T @ weights))
            value += outer @ root_values**2
            slopes += outer @ ca.diag(2 * root_values) @ root_slopes
            curvature += hessian(roots, doubled * root_values)
            curvature += ca.triu(root_slopes.T @ (ca.diag(doubled) @ root_slopes))
        return ca.densify(value), slopes, curvature

    if len(stack.row) < _FEW_TERMS:
        value, slopes, curvature = rows(slice(None), ca.vertcat(sigma, lam))
        cuts = [0, 1, linear.shape[0]]
        f, g = ca.vertsplit(value, cuts)
        gradient, slopes = ca.vertsplit(slopes, cuts)
    else:
        f, gradient, own = rows(slice(1), sigma)
        g, slopes, rest = rows(slice(1, None), lam)
        curvature = own + rest
    return {"x": x, "f": f, "g": g}, {
        "grad_f": ca.Function("grad_f", [x, none], [f, ca.densify(gradient.T)]),
        "jac_g": ca.Function("jac_g", [x, none], [g, slopes]),
        "hess_lag": ca.Function("hess_lag", [x, none, sigma, lam], [curvature]),
    }


def _evaluated(terms: Polynomials, x: ca.MX) -> ca.MX:
    """The real part of each term. Each distinct monomial is evaluated once."""
    if not terms.monomials.any():
        return ca.MX(ca.DM(terms.coefficients.real.tolist()))
    place, index = mono.number(terms.monomials)
    words = terms.monomials[place]
    turns = mono.charges(words.reshape(-1, 1)).reshape(words.shape)
    padded = ca.vertcat(1, x)
    variables = mono.variables_of(words)
    sizes = ca.MX(ca.DM.ones(len(words)))
    for column in mono.trim(np.sort((variables + 1) * (turns == 0), axis=1)).T:
        sizes = sizes * padded[column.tolist(), 0]
    each = np.arange(len(index))
    shape = (len(index), len(words))
    if not turns.any():
        return _matrix(terms.coefficients.real, each, index, shape) @ sizes
    word, column = np.nonzero(turns)
    charges = _matrix(turns[word, column], word, variables[word, column], (len(words), x.numel()))
    angles = ca.densify(charges @ x)
    parts = np.append(terms.coefficients.real, -terms.coefficients.imag)
    places = np.tile(each, 2), np.append(index, index + len(words))
    weights = _matrix(parts, *places, (len(index), 2 * len(words)))
    return weights @ ca.vertcat(sizes * ca.cos(angles), sizes * ca.sin(angles))


def _assembled(entries: ca.MX, row: np.ndarray, column: np.ndarray, shape: tuple) -> ca.MX:
    """The sparse matrix that has the sums of the entries at their places."""
    if not len(row):
        return ca.MX(*shape)
    pattern, target = _pattern(row, column, shape)
    count = len(row)
    adder = ca.Sparsity(pattern.nnz(), count, list(range(count + 1)), target.tolist())
    return ca.sparsity_cast(ca.DM(adder, 1.0) @ entries, pattern)


def _matrix(entries: np.ndarray, row: np.ndarray, column: np.ndarray, shape: tuple) -> ca.DM:
    """The same, of numbers."""
    pattern, target = _pattern(row, column, shape)
    return ca.DM(pattern, np.bincount(target, entries).tolist())


def _pattern(row: np.ndarray, column: np.ndarray, shape: tuple) -> tuple[ca.Sparsity, np.ndarray]:
    """The distinct places, and the number of each given one among them."""
    places, target = np.unique(column.astype(np.int64) * shape[0] + row, return_inverse=True)
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    return ca.Sparsity(shape[0], shape[1], starts.tolist(), (places % shape[0]).tolist()), target
