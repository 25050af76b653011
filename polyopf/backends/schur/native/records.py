"""What Python and the kernels share: records of arrays, which a kernel sees through one pointer."""

import ctypes
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Any, get_args

import numpy as np

LANES = 4
"""So many numbers are one operand of a vector instruction."""

PANEL = 128
"""So many columns of a front are finished before they update the others."""

Ints = Annotated[Any, "int64"]
Doubles = Annotated[Any, "float64"]
_DTYPES = {name: np.dtype(name) for name in ("int64", "float64")}
_view: Any = (ctypes.c_char * 0).from_buffer


def address(array: np.ndarray, dtype: str) -> int:
    """`TypeError` unless it is contiguous and writable. Far quicker than `array.ctypes`."""
    if array.dtype != _DTYPES[dtype]:
        raise TypeError(f"a kernel needs an array of {dtype}")
    return ctypes.addressof(_view(array))


def aligned(count: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 8)
    return spare[-address(spare, "float64") % 64 // 8 :][:count]


@dataclass(frozen=True, eq=False)
class Record:
    """Each field is an `int`, `Ints` or `Doubles`."""

    @cached_property
    def _words(self) -> np.ndarray:
        values = ((getattr(self, field.name), get_args(field.type)) for field in fields(self))
        return np.array([address(v, kind[1]) if kind else v for v, kind in values], np.int64)

    @cached_property
    def address(self) -> int:
        return self._words.ctypes.data


@dataclass(frozen=True, eq=False)
class Graph(Record):
    """The quotient graph of an elimination. Its elements are the cones, and then the steps."""

    columns: int
    cones: int
    capacity: int  # of `members`

    # For each element: its columns, their total weight, and the step that absorbs it or -1.
    members: Ints
    first_member: Ints
    member_count: Ints
    size: Ints
    absorber: Ints
    outside: Ints  # the weight of its columns that the current step does not hold
    seen: Ints

    # For each column: its elements, ascending; how many columns it stands for, or else which
    # column stands for it; and the step that eliminates it.
    elements: Ints
    first_element: Ints
    element_count: Ints
    weight: Ints
    leader: Ints
    step: Ints
    mark: Ints
    bucket: Ints
    next_in_bucket: Ints

    heap: Ints
    heap_place: Ints
    score: Doubles


@dataclass(frozen=True, eq=False)
class Tree(Record):
    """Fronts in postorder. Each has `size` unknowns, of which it eliminates the first `pivots`.

    The first `positive` of those are moments, and the others are multipliers. A front's part of
    `unknowns` and `in_parent` begins at `start`, and has room for a multiple of `LANES`.
    """

    parent: Ints
    size: Ints
    pivots: Ints
    positive: Ints
    start: Ints
    unknowns: Ints
    in_parent: Ints
    first_child: Ints
    children: Ints
    first_cone: Ints
    cones: Ints
    place: Ints  # of each column of each cone, in that cone's front


@dataclass(frozen=True, eq=False)
class Factor(Record):
    """`L D L'` with `D` of ones and minus ones.

    A front's columns of `L` begin at its `offset` in `lower`, with zeros on the diagonal. Its
    parts of `reciprocal` (of that diagonal) and of `carried` begin at the tree's `start`.
    """

    by_tiles: int  # whether products are taken by `tile.add_tile`, in place of BLAS
    offset: Ints
    lower: Doubles
    reciprocal: Doubles
    carried: Doubles  # a vector on its way up the tree
    update: Ints  # the address of the matrix that a front hands to its parent, or zero

    # One number each: the share of the diagonal that is added to it; whether blocks are to be
    # added as squares; and whether a pivot was too negative for that shift to explain.
    shift: Doubles
    as_squares: Ints
    broken: Ints


@dataclass(frozen=True, eq=False)
class Pivoted(Record):
    """The factor of an indefinite matrix, as the steps of each front from the tree's `start` on.

    A step adds `sign` times the row and column `partner` to those at `order`, and eliminates that
    place. Its column of multipliers is in `lower`, after the front's `offset`.
    """

    # For each front: which of the matrix's values it takes, and their places in it, by columns.
    first_entry: Ints
    entry: Ints
    place: Ints

    offset: Ints
    lower: Doubles
    reciprocal: Doubles  # of each pivot
    order: Ints
    partner: Ints
    sign: Doubles
    update: Ints  # the address of the matrix that a front hands to its parent, or zero


@dataclass(frozen=True, eq=False)
class Filled(Record):
    """The pattern of a Cholesky factor, by columns. Each begins with its diagonal entry.

    Two entries below a column's diagonal, in the rows `i >= k`, update the entry `(i, k)`. From the
    column's `first_pair` on, `pairs` has the places of those entries, by `k` and then by `i`.
    """

    side: int
    start: Ints
    first_pair: Ints
    pairs: Ints


@dataclass(frozen=True, eq=False)
class Entries(Record):
    """The matrix, cone by cone in the order of the tree's `cones`, and then column by column.

    A cone's number in that order is its slot. An equality ends with its multiplier. One that is
    not squared has only that, and each of its entries is a link: a slot with the entry's column and
    the multiplier, whose `cone` is minus one minus the equality's.
    """

    equalities: int
    cone: Ints
    first_column: Ints
    place: Ints  # of each column, in its front
    first_entry: Ints
    row: Ints  # counted from the cone's first
    value: Doubles

    # For each cone: how many of its first columns are dense; the address of their products with
    # all of its columns; and whether it may be formed as a sum of squares.
    dense_columns: Ints
    products: Ints
    may_square: Ints


@dataclass(frozen=True, eq=False)
class Scaling(Record):
    """The cones, and their Nesterov-Todd scaling at the current iterate.

    Small semidefinite cones of one kind are worked on in groups of `LANES`. A short group repeats
    its last cone. A group's complex matrices begin at its `first_matrix`.
    """

    scalars: int  # cones of one row come first,
    vectors: int  # then second-order cones up to this one, and then the blocks
    first_row: Ints
    side: Ints
    grouped: Ints
    grouped_row: Ints  # the first rows of those cones
    first_matrix: Ints
    # The place of each row of a block in its matrix: above the diagonal for an imaginary part.
    matrix_row: Ints
    matrix_column: Ints

    centre: Doubles  # both the scaled slack and the scaled multiplier
    weight: Doubles  # of a cone that is not a block
    axis: Doubles  # of a second-order cone's hyperbolic rotation
    norm: Doubles  # the hyperbolic norm of its centre
    left: Doubles  # R^H, where R^H S R is the centre
    right: Doubles  # R
    metric: Doubles  # R R^H

    # For each block, large or small: the addresses of its R and its R R^H, which are stored by
    # rows. An entry takes `stride` doubles, and its imaginary part begins halfway through those.
    right_at: Ints
    metric_at: Ints
    stride: Ints
