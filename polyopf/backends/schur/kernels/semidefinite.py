"""Groups of blocks, from `begin` to `end`: scaling, Jordan algebra and step lengths.

A block's rows are the lower triangle of its real part and then, if it is Hermitian, that of its
imaginary part without the diagonal. Entries off the diagonal are times sqrt(2). `work` has room
for three matrices of the largest group.
"""

from math import nan, sqrt

from polyopf.backends.schur.kernels.matrices import (
    adjoint,
    cholesky,
    inner,
    multiply,
    of_real,
    orthogonalize,
)
from polyopf.backends.schur.native.declaring import exported, kernel
from polyopf.backends.schur.native.lanes import (
    Complexes,
    Real,
    complexes,
    conj,
    gathered,
    if_positive,
    joined,
    reals,
    root,
    scatter,
    spread,
)
from polyopf.backends.schur.native.records import LANES, Doubles, Ints, Scaling

_ROOT_2 = sqrt(2)
# An excess is rounded up to a power of this, so that it is the same however the work is shared.
_GRID = 1.0005
_GRID_STEPS = 2**17  # enough to reach an excess of 1e28


@kernel
def _side(scaling: Scaling, group: int) -> int:
    return scaling.side[scaling.grouped[LANES * group]]


@kernel
def _is_hermitian(scaling: Scaling, group: int) -> bool:
    cone = scaling.grouped[LANES * group]
    n = _side(scaling, group)
    return scaling.first_row[cone + 1] - scaling.first_row[cone] == n * n


@kernel
def _unpack(scaling: Scaling, group: int, v: Doubles, out: Complexes) -> None:
    """Write the group's rows of `v` as whole matrices."""
    n = _side(scaling, group)
    hermitian = _is_hermitian(scaling, group)
    heads = scaling.grouped_row + LANES * group
    real = 0
    imag = n * (n + 1) >> 1
    for i in range(n):
        for j in range(i):
            part = gathered(v + (imag + j), heads) if hermitian else spread(0.0)
            entry = joined(gathered(v + (real + j), heads), part) * spread(1 / _ROOT_2)
            out[i * n + j] = entry
            out[j * n + i] = conj(entry)
        out[i * n + i] = of_real(gathered(v + (real + i), heads))
        real += i + 1
        imag += i


@kernel
def _pack(scaling: Scaling, group: int, lower: Complexes, out: Doubles) -> None:
    """Write the lower triangles of matrices as the group's rows of `out`."""
    n = _side(scaling, group)
    hermitian = _is_hermitian(scaling, group)
    heads = scaling.grouped_row + LANES * group
    real = 0
    imag = n * (n + 1) >> 1
    for i in range(n):
        for j in range(i):
            entry = lower[i * n + j] * spread(_ROOT_2)
            scatter(out + (real + j), heads, entry.real)
            if hermitian:
                scatter(out + (imag + j), heads, entry.imag)
        scatter(out + (real + i), heads, lower[i * n + i].real)
        real += i + 1
        imag += i


@kernel
def _eigenvalue(scaling: Scaling, group: int, i: int) -> Real:
    """The centre's eigenvalue `i`, which is on its diagonal."""
    return gathered(scaling.centre + (i * (i + 3) >> 1), scaling.grouped_row + LANES * group)


@kernel
def _divide(scaling: Scaling, group: int, lower: Complexes, out: Doubles) -> None:
    """The x with `centre o x = lower`."""
    n = _side(scaling, group)
    for i in range(n):
        value = _eigenvalue(scaling, group, i)
        for j in range(i + 1):
            lower[i * n + j] *= spread(2.0) / (value + _eigenvalue(scaling, group, j))
    _pack(scaling, group, lower, out)


@kernel
def _jordan(scaling: Scaling, group: int, u: Doubles, v: Doubles, work: Complexes) -> None:
    """`u o v`, as the first matrix of `work`."""
    n = _side(scaling, group)
    second = work + n * n
    product = work + 2 * n * n
    _unpack(scaling, group, u, work)
    _unpack(scaling, group, v, second)
    multiply(work, second, n, False, product)
    for i in range(n):
        for j in range(n):
            work[i * n + j] = (product[i * n + j] + conj(product[j * n + i])) * spread(0.5)


@exported
def update_blocks(
    scaling: Scaling, begin: int, end: int, work: Doubles, s: Doubles, z: Doubles
) -> None:
    """With `S = P P^H`, `Z = Q Q^H` and `P^H Q = U diag(c) V^H`: `R = Q V / sqrt(c)`.

    Outside the cone, the centre is not a number.
    """
    for group in range(begin, end):
        n = _side(scaling, group)
        first = scaling.first_matrix[group]
        left = complexes(scaling.left) + first
        right = complexes(scaling.right) + first
        rows = complexes(work)
        lower = complexes(work) + n * n
        _unpack(scaling, group, s, rows)
        definite = cholesky(rows, n, 0.0, lower)
        adjoint(lower, n, left)
        _unpack(scaling, group, z, rows)
        if not (definite and cholesky(rows, n, 0.0, lower)):
            scaling.centre[scaling.grouped_row[LANES * group]] = nan
            return
        adjoint(lower, n, right)
        multiply(left, right, n, False, rows)
        orthogonalize(rows, n)
        for i in range(n):
            row = rows + i * n
            value = root(inner(row, row, n).real)
            scatter(scaling.centre + (i * (i + 3) >> 1), scaling.grouped_row + LANES * group, value)
            factor = spread(1.0) / (value * root(value))
            for j in range(n):
                row[j] *= factor
        multiply(rows, lower, n, False, left)
        adjoint(left, n, right)
        multiply(right, right, n, False, complexes(scaling.metric) + first)


@exported
def transform_blocks(
    scaling: Scaling, begin: int, end: int, work: Doubles, by: Doubles, v: Doubles, out: Doubles
) -> None:
    """`by v by^H`."""
    for group in range(begin, end):
        n = _side(scaling, group)
        factor = complexes(by) + scaling.first_matrix[group]
        matrix = complexes(work)
        half = complexes(work) + n * n
        _unpack(scaling, group, v, matrix)
        multiply(factor, matrix, n, False, half)
        multiply(half, factor, n, True, matrix)
        _pack(scaling, group, matrix, out)


@exported
def correct_blocks(
    scaling: Scaling,
    begin: int,
    end: int,
    work: Doubles,
    u: Doubles,
    v: Doubles,
    target: float,
    out: Doubles,
) -> None:
    """The x with `centre o x = u o v - target identity`."""
    for group in range(begin, end):
        n = _side(scaling, group)
        product = complexes(work)
        _jordan(scaling, group, u, v, product)
        for i in range(n):
            product[i * n + i] -= of_real(spread(target))
        _divide(scaling, group, product, out)


@exported
def centre_blocks(
    scaling: Scaling,
    begin: int,
    end: int,
    work: Doubles,
    u: Doubles,
    v: Doubles,
    low: float,
    high: float,
    out: Doubles,
) -> None:
    """The x for which `centre o x` moves the eigenvalues of `u o v` towards `[low, high]`."""
    for group in range(begin, end):
        n = _side(scaling, group)
        rows = complexes(work)
        columns = rows + n * n
        moved = rows + 2 * n * n
        _jordan(scaling, group, u, v, rows)
        # The singular values of a definite matrix are its eigenvalues.
        shift = root(inner(rows, rows, n * n).real) + spread(high)
        for i in range(n):
            rows[i * n + i] += of_real(shift)
        orthogonalize(rows, n)
        adjoint(rows, n, columns)
        for i in range(n):
            squares = inner(rows + i * n, rows + i * n, n).real
            value = root(squares) - shift
            rise = spread(low) - value
            fall = value - spread(high)
            fall = if_positive(fall - spread(high), spread(high), fall)
            move = if_positive(rise, rise, spread(0.0)) - if_positive(fall, fall, spread(0.0))
            for j in range(n):
                moved[j * n + i] = columns[j * n + i] * (move / squares)
        multiply(moved, columns, n, True, rows)
        _divide(scaling, group, rows, out)


@kernel
def _grid(power: int) -> float:
    """`_GRID` to a power, by repeated squaring."""
    value = 1.0
    square = _GRID
    while power > 0:
        value *= square if power & 1 else 1.0
        square *= square
        power >>= 1
    return value


@exported
def blocks_excess(
    scaling: Scaling, begin: int, end: int, work: Doubles, v: Doubles, known: float
) -> float:
    """One over the longest step from the centre along `v`, or `known` if that is more.

    Most groups pass one Cholesky test at the excess so far. The others are bisected.
    """
    excess = known
    failed = -1
    for group in range(begin, end):
        n = _side(scaling, group)
        seen = complexes(work)
        lower = seen + n * n
        _unpack(scaling, group, v, seen)
        for i in range(n):
            lower[i] = of_real(spread(1.0) / root(_eigenvalue(scaling, group, i)))
            for j in range(i + 1):
                seen[i * n + j] *= lower[i].real * lower[j].real
        if cholesky(seen, n, excess, lower):
            continue
        passed = _GRID_STEPS
        while passed - failed > 1:
            middle = (passed + failed) >> 1
            if cholesky(seen, n, known * _grid(middle), lower):
                passed = middle
            else:
                failed = middle
        excess = known * _grid(passed)
    return excess


@exported
def embed_blocks(
    scaling: Scaling, begin: int, end: int, work: Doubles, z: Doubles, heads: Ints, out: Doubles
) -> None:
    """Write each Hermitian `Z = Q Q^H` at its head in `out`, as a real `F F'` that acts alike.

    `F` is `Re Q` above `Im Q`, without the first row of that, which is zero.
    """
    for group in range(begin, end):
        n = _side(scaling, group)
        matrix = complexes(work)
        if n == 1 or not _is_hermitian(scaling, group):
            continue
        lower = matrix + n * n
        row = 0
        _unpack(scaling, group, z, matrix)
        cholesky(matrix, n, 0.0, lower)
        parts = reals(work) + 2 * n * n
        for i in range(2 * n - 1):
            a = parts + (2 * n * i if i < n else 2 * n * (i - n + 1) + 1)
            for j in range(i + 1):
                b = parts + (2 * n * j if j < n else 2 * n * (j - n + 1) + 1)
                total = spread(0.0)
                for k in range(n):
                    total += a[2 * k] * b[2 * k]
                scatter(out + row, heads + LANES * group, total * spread(_ROOT_2 if j < i else 1.0))
                row += 1
