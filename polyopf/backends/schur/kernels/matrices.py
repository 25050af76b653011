"""Small complex matrices of side `n`, stored by rows, with one matrix in each lane."""

from polyopf.backends.schur.native.declaring import kernel
from polyopf.backends.schur.native.lanes import (
    Complex,
    Complexes,
    Real,
    all_positive,
    conj,
    if_positive,
    joined,
    plus_product,
    root,
    spread,
)

_SWEEPS = 30  # at most; Jacobi's method usually needs fewer than ten
# Squared cosines. The sweep that finds none larger leaves about their squares.
_ORTHOGONAL = 1e-10
_TINY = 1e-300


@kernel
def of_real(value: Real) -> Complex:
    return joined(value, spread(0.0))


@kernel
def squared(value: Complex) -> Real:
    return value.real * value.real + value.imag * value.imag


@kernel
def inner(a: Complexes, b: Complexes, count: int) -> Complex:
    """The sum of `a[i] conj(b[i])`."""
    total = of_real(spread(0.0))
    for i in range(count):
        total = plus_product(total, a[i], b[i])
    return total


@kernel
def multiply(a: Complexes, b: Complexes, n: int, lower: bool, out: Complexes) -> None:
    """`a b^H`, or only its `lower` triangle. Two rows at a time keep the multipliers busy."""
    for i in range(0, n, 2):
        second = min(i + 1, n - 1)
        top = a + i * n
        bottom = a + second * n
        for j in range(second + 1 if lower else n):
            row = b + j * n
            above = of_real(spread(0.0))
            below = of_real(spread(0.0))
            for k in range(n):
                above = plus_product(above, top[k], row[k])
                below = plus_product(below, bottom[k], row[k])
            out[i * n + j] = above
            out[second * n + j] = below


@kernel
def adjoint(a: Complexes, n: int, out: Complexes) -> None:
    for i in range(n):
        for j in range(n):
            out[i * n + j] = conj(a[j * n + i])


@kernel
def cholesky(a: Complexes, n: int, shift: float, out: Complexes) -> bool:
    """Factor `a + shift I`, and say if all are definite. A pivot that is not gives zeros."""
    zero = spread(0.0)
    definite = True
    for j in range(n):
        row = out + j * n
        pivot = a[j * n + j].real + spread(shift) - inner(row, row, j).real
        definite &= all_positive(pivot)
        reciprocal = if_positive(pivot, spread(1.0) / root(pivot), zero)
        row[j] = of_real(pivot * reciprocal)
        for i in range(j + 1, n):
            out[i * n + j] = (a[i * n + j] - inner(out + i * n, row, j)) * reciprocal
            row[i] = of_real(zero)
    return definite


@kernel
def _rotate(a: Complexes, b: Complexes, n: int) -> bool:
    """Make two rows orthogonal, and say if they nearly were."""
    zero = spread(0.0)
    one = spread(1.0)
    a_squares = zero
    b_squares = zero
    product = of_real(zero)
    for k in range(n):
        a_squares += squared(a[k])
        b_squares += squared(b[k])
        product = plus_product(product, a[k], b[k])
    half = (b_squares - a_squares) * spread(0.5)
    radius = root(half * half + squared(product)) + spread(_TINY)
    tangent = product / (half + if_positive(half, radius, zero - radius))
    cosine = one / root(one + squared(tangent))
    sine = tangent * cosine
    opposite = joined(zero - sine.real, sine.imag)
    for k in range(n):
        first = a[k]
        second = b[k]
        a[k] = plus_product(first * cosine, second, opposite)
        b[k] = plus_product(second * cosine, first, sine)
    return all_positive(spread(_ORTHOGONAL) * a_squares * b_squares - squared(product))


@kernel
def orthogonalize(a: Complexes, n: int) -> None:
    """One-sided Jacobi: turn `U diag(values) V^H` into `diag(values) V^H`."""
    for _ in range(_SWEEPS):
        done = True
        # Successive pairs share no row, so the processor can overlap their square roots.
        for total in range(1, 2 * n - 2):
            for i in range(max(total - n + 1, 0), (total + 1) >> 1):
                done &= _rotate(a + i * n, a + (total - i) * n, n)
        if done:
            break
