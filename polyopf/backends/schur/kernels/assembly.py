"""Add a cone's part of the Schur complement to its front, from the sparse data.

`columns` holds the address of each column of the front. Only the lower triangle is kept.
"""

from math import sqrt

from polyopf.backends.schur.native.declaring import LOWER, PLAIN, allocate, dsyrk, kernel, release
from polyopf.backends.schur.native.lanes import (
    Complexes,
    Reals,
    complexes,
    doubles_at,
    ints,
    joined,
    plus_product,
    reals,
    spread,
)
from polyopf.backends.schur.native.records import LANES, Doubles, Entries, Ints, Scaling

_ROOT_2 = sqrt(2)
_STRIDE = 2 * LANES  # doubles in a `Complex`


@kernel
def _add(columns: Ints, i: int, j: int, value: float) -> None:
    doubles_at(columns[min(i, j)])[max(i, j)] += value


@kernel
def add_scalar(entries: Entries, scaling: Scaling, cone: int, place: Ints, columns: Ints) -> None:
    """The square of the scaled row. An equality's multiplier also gets that row itself."""
    first, end = entries.first_column[cone], entries.first_column[cone + 1]
    value, weight = entries.value + (entries.first_entry[first] - first), scaling.weight[cone]
    if cone < entries.equalities:
        end -= 1
        for j in range(first, end):
            _add(columns, place[end], place[j], weight * value[j])
    for j in range(first, end):
        scaled = weight * weight * value[j]
        for i in range(j, end):
            _add(columns, place[i], place[j], scaled * value[i])


@kernel
def _times(entries: Entries, column: int, dense: Doubles) -> float:
    total = 0.0
    for e in range(entries.first_entry[column], entries.first_entry[column + 1]):
        total += entries.value[e] * dense[entries.row[e]]
    return total


@kernel
def add_vector(
    entries: Entries, scaling: Scaling, cone: int, place: Ints, columns: Ints, work: Doubles
) -> None:
    """The scaling's square is `weight^2 (2 axis axis' + diag(-1, 1, ..., 1))`."""
    first, end = entries.first_column[cone], entries.first_column[cone + 1]
    axis, weight = scaling.axis + scaling.first_row[cone], scaling.weight[cone]
    height = scaling.first_row[cone + 1] - scaling.first_row[cone]
    along = work + (height - first)
    for j in range(first, end):
        along[j] = _times(entries, j, axis)
    for j in range(first, end):
        for row in range(height):
            work[row] = 0.0
        for e in range(entries.first_entry[j], entries.first_entry[j + 1]):
            work[entries.row[e]] = entries.value[e] if entries.row[e] else -entries.value[e]
        for i in range(j, end):
            total = 2 * along[i] * along[j] + _times(entries, i, work)
            _add(columns, place[i], place[j], weight * weight * total)


@kernel
def _factor_column(
    entries: Entries,
    scaling: Scaling,
    cone: int,
    matrix: Doubles,
    column: int,
    lane: int,
    terms: int,
    work: Doubles,
) -> int:
    """Write `matrix^H A matrix`, for a column's `A`, as terms `u x^H + x u^H` in one lane.

    Each `u` is a row of `matrix`, conjugated. An entry of `A` goes to the term of its row or of its
    column, whichever has more entries, which keeps terms few. Returns the most terms in any lane.
    """
    n, head = scaling.side[cone], scaling.first_row[cone]
    count, term, pairs = ints(work), ints(work) + n, work + _STRIDE * n
    first, end, used = entries.first_entry[column], entries.first_entry[column + 1], 0
    rows, others = scaling.matrix_row + head, scaling.matrix_column + head
    for e in range(first, end):
        p, q = rows[entries.row[e]], others[entries.row[e]]
        count[p] = count[q] = 0
        term[p] = term[q] = -1
    for e in range(first, end):
        count[rows[entries.row[e]]] += 1
        count[others[entries.row[e]]] += 1
    for e in range(first, end):
        p, q = rows[entries.row[e]], others[entries.row[e]]
        value = entries.value[e] * (0.5 if p == q else 1 / _ROOT_2)
        real, imag = (0.0, value) if p < q else (value, 0.0)
        if count[q] > count[p]:
            p, q, imag = q, p, -imag
        if term[p] < 0:
            term[p] = used
            used += 1
            if used > terms:
                for i in range(2 * n * _STRIDE):
                    pairs[2 * n * _STRIDE * terms + i] = 0.0
                terms = used
            u, w = pairs + (2 * n * _STRIDE * term[p] + lane), matrix + _STRIDE * n * p
            for i in range(n):
                u[2 * _STRIDE * i] = w[_STRIDE * i]
                u[2 * _STRIDE * i + LANES] = -w[_STRIDE * i + LANES]
        x, w = pairs + (2 * n * _STRIDE * term[p] + _STRIDE + lane), matrix + _STRIDE * n * q
        for i in range(n):
            w_real, w_imag = w[_STRIDE * i], w[_STRIDE * i + LANES]
            x[2 * _STRIDE * i] += real * w_real + imag * w_imag
            x[2 * _STRIDE * i + LANES] += imag * w_real - real * w_imag
    return terms


@kernel
def _sum_terms(pairs: Complexes, terms: int, n: int, hermitian: bool, out: Reals) -> None:
    """The block's rows for the sum of `u x^H + x u^H`. A term holds `u` and `x` by turns."""
    zero, factor = spread(0.0), spread(_ROOT_2)
    for row in range(n * n if hermitian else n * (n + 1) >> 1):
        out[row] = zero
    for t in range(terms):
        term, real, imag = pairs + 2 * n * t, out, out + (n * (n + 1) >> 1)
        for i in range(n):
            u, x = term[2 * i] * factor, term[2 * i + 1] * factor
            if hermitian:
                for j in range(i):
                    total = plus_product(joined(real[j], imag[j]), u, term[2 * j + 1])
                    total = plus_product(total, x, term[2 * j])
                    real[j], imag[j] = total.real, total.imag
            else:
                for j in range(i):
                    real[j] = real[j] + u.real * term[2 * j + 1].real + x.real * term[2 * j].real
            real[i] += u.real * x.real + u.imag * x.imag
            real, imag = real + (i + 1), imag + i


@kernel
def _transform(
    entries: Entries, scaling: Scaling, cone: int, by: Doubles, first: int, work: Doubles
) -> Reals:
    """The rows of `by^H A by`, with the matrix `A` of a column from `first` on in each lane."""
    n, slot, terms = scaling.side[cone], scaling.slot[cone], 0
    matrix = by + (_STRIDE * scaling.first_matrix[slot // LANES] + slot % LANES)
    for column in range(first, min(first + LANES, entries.first_column[cone + 1])):
        terms = _factor_column(entries, scaling, cone, matrix, column, column - first, terms, work)
    hermitian = scaling.first_row[cone + 1] - scaling.first_row[cone] == n * n
    rows = reals(work) + 2 * (n + 2 * n * n)
    _sum_terms(complexes(work) + n, terms, n, hermitian, rows)
    return rows


@kernel
def add_block(
    entries: Entries, scaling: Scaling, cone: int, place: Ints, columns: Ints, work: Doubles
) -> None:
    """`<A_i, W A_j W>`. `work` has room for three complex matrices and a row, in lanes."""
    end = entries.first_column[cone + 1]
    for j in range(entries.first_column[cone], end, LANES):
        scaled = _transform(entries, scaling, cone, scaling.metric, j, work)
        for i in range(j, end):
            total = spread(0.0)
            for e in range(entries.first_entry[i], entries.first_entry[i + 1]):
                total += spread(entries.value[e]) * scaled[entries.row[e]]
            if i >= j + LANES - 1:
                _add(columns, place[i], place[j], total[0])
                _add(columns, place[i], place[j + 1], total[1])
                _add(columns, place[i], place[j + 2], total[2])
                _add(columns, place[i], place[j + 3], total[3])
            else:
                for column in range(j, i + 1):
                    _add(columns, place[i], place[column], total[column - j])


@kernel
def add_block_as_squares(
    entries: Entries, scaling: Scaling, cone: int, place: Ints, columns: Ints, work: Doubles
) -> bool:
    """`<R^H A_i R, R^H A_j R>`: more work, but semidefinite whatever cancels in a column.

    Returns false if there is no memory for it.
    """
    first = entries.first_column[cone]
    count = entries.first_column[cone + 1] - first
    height, stride = scaling.first_row[cone + 1] - scaling.first_row[cone], count + LANES
    address = allocate(8 * stride * (height + count))
    if address == 0:
        return False
    scaled, squares = doubles_at(address), doubles_at(address) + stride * height
    for j in range(0, count, LANES):
        rows = _transform(entries, scaling, cone, scaling.right, first + j, work)
        for row in range(height):
            reals(scaled + (row * stride + j))[0] = rows[row]
    dsyrk((LOWER, PLAIN, count, height, 1.0, scaled, stride, 0.0, squares, stride))
    for j in range(count):
        for i in range(j, count):
            _add(columns, place[first + i], place[first + j], squares[j * stride + i])
    release(address)
    return True
