"""A real problem as CasADi functions, with derivatives taken on the polynomials' arrays.

With `p(x)` the stack of polynomials, the objective and the constraints are the rows of
`linear @ p + quadratic @ p^2`, so squares and norms are never expanded.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from polyopf.model import Polynomials
from polyopf.model import monomials as mono


def nlp_functions(
    stack: Polynomials, count: int, linear: sparse.csr_array, quadratic: sparse.csr_array
) -> tuple[dict, dict]:
    """The problem that `casadi.nlpsol` takes, and the options that hold its derivatives."""
    x, none = ca.MX.sym("x", count), ca.MX.sym("p", 0)
    sigma, lam = ca.MX.sym("sigma"), ca.MX.sym("lam", linear.shape[0] - 1)
    padded, both = ca.vertcat(1, x), ca.vertcat(sigma, lam)
    squared = np.unique(quadratic.indices)
    outer_squared = _matrix(quadratic[:, squared])

    def evaluated(terms: Polynomials, factor: ca.MX | None = None) -> ca.MX:
        products = ca.MX(ca.DM(terms.coefficients.real))
        for column in mono.variables_of(terms.monomials).T + 1:
            products = products * padded[column.tolist(), 0]
        return products if factor is None else products * factor

    def values(terms: Polynomials) -> ca.MX:
        column = np.zeros(len(terms.row), int)
        return _assembled(evaluated(terms), terms.row, column, (terms.count, 1))

    def jacobian(terms: Polynomials) -> ca.MX:
        derivative, by, _ = _differentiated(terms)
        return _assembled(evaluated(derivative), derivative.row, by, (terms.count, count))

    roots = stack[squared]
    plain = stack.combined(linear)
    root_values, root_jacobian = ca.densify(values(roots)), jacobian(roots)
    rows = ca.densify(values(plain) + outer_squared @ root_values**2)

    def slopes(chosen: slice) -> ca.MX:
        chain = outer_squared[chosen, :] @ ca.diag(2 * root_values)
        return jacobian(plain[chosen]) + chain @ root_jacobian

    def hessian(terms: Polynomials, weights: ca.MX) -> ca.MX:
        once, first, _ = _differentiated(terms)
        twice, second, source = _differentiated(once)
        upper = first[source] <= second
        twice = twice.filtered(upper)
        if not len(twice.row):
            return ca.MX(count, count)
        entries = evaluated(twice, weights[twice.row.tolist(), 0])
        return _assembled(entries, first[source][upper], second[upper], (count, count))

    doubled = ca.densify(2 * (outer_squared.T @ both))
    curvature = hessian(plain, both) + hessian(roots, doubled * root_values)
    curvature += ca.triu(root_jacobian.T @ (ca.diag(doubled) @ root_jacobian))
    f, g = rows[0], rows[1:, 0]
    return {"x": x, "f": f, "g": g}, {
        "grad_f": ca.Function("grad_f", [x, none], [f, ca.densify(slopes(slice(0, 1)).T)]),
        "jac_g": ca.Function("jac_g", [x, none], [g, slopes(slice(1, linear.shape[0]))]),
        "hess_lag": ca.Function("hess_lag", [x, none, sigma, lam], [curvature]),
    }


def _differentiated(terms: Polynomials) -> tuple[Polynomials, np.ndarray, np.ndarray]:
    """One term per letter, with that letter taken out; its variable; and the term it came from."""
    source, column = np.nonzero(terms.monomials)
    rest = terms.monomials[source]
    by = mono.variables_of(rest[np.arange(len(source)), column])
    rest[np.arange(len(source)), column] = 0
    rest = mono.trim(np.sort(rest, axis=1))
    return Polynomials(terms.count, terms.row[source], rest, terms.coefficients[source]), by, source


def _assembled(entries: ca.MX, row: np.ndarray, column: np.ndarray, shape: tuple) -> ca.MX:
    """The sparse matrix that has the sums of the entries at their places."""
    if not len(row):
        return ca.MX(*shape)
    places, target = np.unique(column.astype(np.int64) * shape[0] + row, return_inverse=True)
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(shape[0], shape[1], starts.tolist(), (places % shape[0]).tolist())
    adder = sparse.csc_array((np.ones(len(row)), target, np.arange(len(row) + 1)))
    return ca.sparsity_cast(_matrix(adder) @ entries, pattern)


def _matrix(matrix: sparse.sparray) -> ca.DM:
    by_column = sparse.csc_array(matrix).sorted_indices()
    rows, columns = matrix.shape
    pattern = ca.Sparsity(rows, columns, by_column.indptr.tolist(), by_column.indices.tolist())
    return ca.DM(pattern, by_column.data.tolist())
