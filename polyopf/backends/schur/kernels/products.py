"""Update the lower part of a matrix by the product of some columns with their own first rows."""

from polyopf.backends.schur.native.declaring import (
    LOWER,
    PLAIN,
    TRANSPOSED,
    allocate,
    dgemm,
    dsyrk,
    kernel,
    release,
)
from polyopf.backends.schur.native.lanes import doubles_at, reals
from polyopf.backends.schur.native.records import LANES, Doubles
from polyopf.backends.schur.native.tile import HEIGHT, WIDTH, add_tile

_DEPTH = 192  # so many columns of the factor are used together,
_ROWS = 10 * HEIGHT  # on so many rows at a time: these fill half of a second-level cache
_MIN_PACKED_WIDTH = 64  # for a narrower target, copying the factor takes more time than it saves


@kernel
def add_by_blas(
    source: Doubles,
    height: int,
    count: int,
    sign: float,
    target: Doubles,
    stride: int,
    rows: int,
    width: int,
) -> None:
    """Add `sign S S[:width]'` to the `target`, on and below its diagonal.

    `S` has `rows` rows and `count` columns, which are `height` apart from `source` on. Those of
    the target are `stride` apart.
    """
    dsyrk((LOWER, PLAIN, width, count, sign, source, height, 1.0, target, stride))
    if width < rows:
        shape = PLAIN, TRANSPOSED, rows - width, width, count, sign
        dgemm(shape + (source + width, height, source, height, 1.0, target + width, stride))  # noqa: RUF005


@kernel
def add_by_tiles(
    source: Doubles,
    height: int,
    count: int,
    sign: float,
    target: Doubles,
    stride: int,
    rows: int,
    width: int,
) -> None:
    """The same. It reads up to `HEIGHT` numbers past a column, and writes above the diagonal."""
    address = 0
    if width >= _MIN_PACKED_WIDTH:  # without the memory for a copy, it is only slower
        address = allocate(8 * (min(count, _DEPTH) * (rows + HEIGHT + WIDTH) + WIDTH))
    for first in range(0, count, _DEPTH):
        depth = min(_DEPTH, count - first)
        factor = source + first * height
        step = height
        row_step = 1
        if address != 0:
            packed = doubles_at((address + 8 * WIDTH - 1) & -8 * WIDTH)
            for k in range(depth):
                for i in range(0, rows, WIDTH):
                    part = reals(packed + (i * depth + k * WIDTH))
                    for vector in range(WIDTH // LANES):
                        part[vector] = reals(factor + (k * height + i))[vector]
            factor = packed
            step = WIDTH
            row_step = depth
        for top in range(0, rows, _ROWS):
            bottom = min(top + _ROWS, rows)
            for j in range(0, min(width, bottom), WIDTH):
                for i in range(max(top, j), bottom, HEIGHT):
                    factors = factor + i * row_step, WIDTH * row_step, factor + j * row_step, step
                    place = target + (j * stride + i), stride, bottom - i, width - j
                    add_tile(factors + (depth, sign) + place)  # noqa: RUF005
    if address != 0:
        release(address)
