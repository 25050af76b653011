"""Add a cone's part of the Schur complement to its front, from the sparse data.

`columns` holds the address of each column of the front. Only the lower triangle is kept.
"""

from math import sqrt

from polyopf.backends.schur.kernels.products import add_by_blas, add_by_tiles
from polyopf.backends.schur.native.declaring import allocate, kernel, release
from polyopf.backends.schur.native.lanes import (
    Real,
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
from polyopf.backends.schur.native.tile import HEIGHT

_ROOT_2 = sqrt(2)
_STRIDE = 2 * LANES  # doubles in a `Complex`
_ONE_ROW_COST = 4  # a row that is formed alone costs about as much as so many formed together


@kernel
def _height(scaling: Scaling, cone: int) -> int:
    return scaling.first_row[cone + 1] - scaling.first_row[cone]


@kernel
def _add(columns: Ints, i: int, j: int, value: float) -> None:
    doubles_at(columns[min(i, j)])[max(i, j)] += value


@kernel
def add_scalar(entries: Entries, scaling: Scaling, slot: int, columns: Ints) -> None:
    """Add the square of a scaled row. An equality's multiplier also gets that row itself."""
    cone = entries.cone[slot]
    place = entries.place
    first = entries.first_column[slot]
    end = entries.first_column[slot + 1]
    value = entries.value + (entries.first_entry[first] - first)
    weight = scaling.weight[max(cone, -1 - cone)]
    if cone < entries.equalities:
        end -= 1
        for j in range(first, end):
            _add(columns, place[end], place[j], weight * value[j])
    if cone >= 0:
        for j in range(first, end):
            scaled = weight * weight * value[j]
            column = doubles_at(columns[place[j]])
            for i in range(j, end):
                column[place[i]] += scaled * value[i]


@kernel
def _times(entries: Entries, column: int, dense: Doubles) -> float:
    """The inner product of a cone's column with a dense vector."""
    total = 0.0
    for e in range(entries.first_entry[column], entries.first_entry[column + 1]):
        total += entries.value[e] * dense[entries.row[e]]
    return total


@kernel
def add_vector(entries: Entries, scaling: Scaling, slot: int, columns: Ints, work: Doubles) -> None:
    """Add a second-order cone: `A' W A`, with `W = weight^2 (2 axis axis' + diag(-1, 1, ...))`."""
    cone = entries.cone[slot]
    place = entries.place
    first = entries.first_column[slot]
    end = entries.first_column[slot + 1]
    axis = scaling.axis + scaling.first_row[cone]
    weight = scaling.weight[cone]
    height = _height(scaling, cone)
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
def _pairs(scaling: Scaling, cone: int, work: Doubles) -> Doubles:
    """Where the terms are kept. Before them `work` has two lists of indices, and a block's rows."""
    return work + (_STRIDE * scaling.side[cone] + LANES * _height(scaling, cone))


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
    n = scaling.side[cone]
    head = scaling.first_row[cone]
    count = ints(work)
    term = ints(work) + n
    pairs = _pairs(scaling, cone, work)
    stride = scaling.stride[cone]
    imaginary = stride >> 1
    first = entries.first_entry[column]
    end = entries.first_entry[column + 1]
    used = 0
    rows = scaling.matrix_row + head
    others = scaling.matrix_column + head
    for e in range(first, end):
        p = rows[entries.row[e]]
        q = others[entries.row[e]]
        count[p] = 0
        count[q] = 0
        term[p] = -1
        term[q] = -1
    for e in range(first, end):
        count[rows[entries.row[e]]] += 1
        count[others[entries.row[e]]] += 1
    for e in range(first, end):
        p = rows[entries.row[e]]
        q = others[entries.row[e]]
        value = entries.value[e] * (0.5 if p == q else 1 / _ROOT_2)
        real = 0.0 if p < q else value
        imag = value if p < q else 0.0
        if count[q] > count[p]:
            p = q
            q = rows[entries.row[e]]
            imag = -imag
        if term[p] < 0:
            term[p] = used
            used += 1
            if used > terms:
                for i in range(2 * n * _STRIDE):
                    pairs[2 * n * _STRIDE * terms + i] = 0.0
                terms = used
            u = pairs + (2 * n * _STRIDE * term[p] + lane)
            w = matrix + stride * n * p
            for i in range(n):
                u[2 * _STRIDE * i] = w[stride * i]
                u[2 * _STRIDE * i + LANES] = -w[stride * i + imaginary]
        x = pairs + (2 * n * _STRIDE * term[p] + _STRIDE + lane)
        w = matrix + stride * n * q
        for i in range(n):
            w_real = w[stride * i]
            w_imag = w[stride * i + imaginary]
            x[2 * _STRIDE * i] += real * w_real + imag * w_imag
            x[2 * _STRIDE * i + LANES] += imag * w_real - real * w_imag
    return terms


@kernel
def _factor_columns(
    entries: Entries, scaling: Scaling, slot: int, address: int, first: int, work: Doubles
) -> int:
    """`_factor_column` for the matrix at an address, and a column from `first` on in each lane."""
    cone = entries.cone[slot]
    terms = 0
    matrix = doubles_at(address)
    for column in range(first, min(first + LANES, entries.first_column[slot + 1])):
        terms = _factor_column(entries, scaling, cone, matrix, column, column - first, terms, work)
    return terms


@kernel
def _sum_terms(scaling: Scaling, cone: int, terms: int, work: Doubles) -> Reals:
    """The block's rows for the sum of `u x^H + x u^H`. A term holds `u` and `x` by turns."""
    n = scaling.side[cone]
    hermitian = _height(scaling, cone) == n * n
    pairs = complexes(_pairs(scaling, cone, work))
    out = reals(work + _STRIDE * n)
    zero = spread(0.0)
    factor = spread(_ROOT_2)
    for row in range(_height(scaling, cone)):
        out[row] = zero
    for t in range(terms):
        term = pairs + 2 * n * t
        real = out
        imag = out + (n * (n + 1) >> 1)
        for i in range(n):
            u = term[2 * i] * factor
            x = term[2 * i + 1] * factor
            if hermitian:
                for j in range(i):
                    total = plus_product(joined(real[j], imag[j]), u, term[2 * j + 1])
                    total = plus_product(total, x, term[2 * j])
                    real[j] = total.real
                    imag[j] = total.imag
            else:
                for j in range(i):
                    real[j] = real[j] + u.real * term[2 * j + 1].real + x.real * term[2 * j].real
            real[i] += u.real * x.real + u.imag * x.imag
            real = real + (i + 1)
            imag = imag + i
    return out


@kernel
def _one_row(scaling: Scaling, cone: int, terms: int, work: Doubles, row: int) -> Real:
    """One of the rows that `_sum_terms` would give."""
    n = scaling.side[cone]
    p = scaling.matrix_row[scaling.first_row[cone] + row]
    q = scaling.matrix_column[scaling.first_row[cone] + row]
    high = complexes(_pairs(scaling, cone, work)) + 2 * max(p, q)
    low = complexes(_pairs(scaling, cone, work)) + 2 * min(p, q)
    total = joined(spread(0.0), spread(0.0))
    for t in range(terms):
        total = plus_product(total, high[2 * n * t], low[2 * n * t + 1])
        total = plus_product(total, high[2 * n * t + 1], low[2 * n * t])
    return (total.imag if p < q else total.real) * spread(1.0 if p == q else _ROOT_2)


@kernel
def add_block(entries: Entries, scaling: Scaling, slot: int, columns: Ints, work: Doubles) -> None:
    """Add `<A_i, W A_j W>` for all pairs of a block's columns, in the ways that `forming` lists."""
    cone = entries.cone[slot]
    place = entries.place
    first = entries.first_column[slot]
    end = entries.first_column[slot + 1]
    for j in range(entries.dense_columns[cone]):
        products = doubles_at(entries.products[cone]) + j * (end - first)
        for i in range(j, end - first):
            _add(columns, place[first + i], place[first + j], products[i])
    scaled = reals(work)
    for j in range(first + entries.dense_columns[cone], end, LANES):
        terms = _factor_columns(entries, scaling, slot, scaling.metric_at[cone], j, work)
        wanted = entries.first_entry[end] - entries.first_entry[j]
        is_whole = _ONE_ROW_COST * wanted > _height(scaling, cone)
        if is_whole:
            scaled = _sum_terms(scaling, cone, terms, work)
        last = min(j + LANES, end) - 1
        a, b, c, d = place[j], place[min(j + 1, last)], place[min(j + 2, last)], place[last]
        highest = max(a, b, c, d)
        targets = columns[a], columns[b], columns[c], columns[d]
        for i in range(j, end):
            total = spread(0.0)
            row = place[i]
            if is_whole:
                for e in range(entries.first_entry[i], entries.first_entry[i + 1]):
                    total += spread(entries.value[e]) * scaled[entries.row[e]]
            else:
                for e in range(entries.first_entry[i], entries.first_entry[i + 1]):
                    entry = _one_row(scaling, cone, terms, work, entries.row[e])
                    total += spread(entries.value[e]) * entry
            if row > highest:
                doubles_at(targets[0])[row] += total[0]
                doubles_at(targets[1])[row] += total[1]
                doubles_at(targets[2])[row] += total[2]
                doubles_at(targets[3])[row] += total[3]
            else:
                for column in range(j, min(i, last) + 1):
                    _add(columns, row, place[column], total[column - j])


@kernel
def add_block_as_squares(
    entries: Entries, scaling: Scaling, slot: int, columns: Ints, work: Doubles, by_tiles: int
) -> bool:
    """`<R^H A_i R, R^H A_j R>`: more work, but semidefinite whatever cancels in a column.

    Returns false if there is no memory for it.
    """
    cone = entries.cone[slot]
    place = entries.place
    first = entries.first_column[slot]
    count = entries.first_column[slot + 1] - first
    height = _height(scaling, cone)
    stride = count + LANES
    address = allocate(8 * (stride * (height + count) + HEIGHT))
    if address == 0:
        return False
    scaled = doubles_at(address)
    squares = doubles_at(address) + stride * height
    for j in range(0, count, LANES):
        terms = _factor_columns(entries, scaling, slot, scaling.right_at[cone], first + j, work)
        rows = _sum_terms(scaling, cone, terms, work)
        for row in range(height):
            reals(scaled + (row * stride + j))[0] = rows[row]
    for i in range(stride * count):
        squares[i] = 0.0
    if by_tiles:
        add_by_tiles(scaled, stride, height, 1.0, squares, stride, count, count)
    else:
        add_by_blas(scaled, stride, height, 1.0, squares, stride, count, count)
    for j in range(count):
        for i in range(j, count):
            _add(columns, place[first + i], place[first + j], squares[j * stride + i])
    release(address)
    return True
