"""The innermost loop of a matrix product, for processors with 32 registers of 8 numbers.

It reads a front's columns where they lie, which BLAS must copy first, and it uses AVX-512 also
where the installed BLAS does not.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8
"""A tile has so many columns, and so many rows make a vector."""

HEIGHT = 3 * WIDTH
"""A tile's rows. Its 24 vectors, three of one factor and one of the other fill 28 registers."""

_WORD = ir.IntType(64)
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def _add_tile(_: Any, arguments: Any) -> Any:
    """Add `sign a b'` to the first `rows` and `columns` of a tile of `c`.

    Called with `(a, gap, b, step, count, sign, c, stride, rows, columns)`. Both factors have
    `count` columns, `step` apart, and those of `c` are `stride` apart. The vectors of a column of
    `a` are `gap` apart. Whole tiles of the factors are read, however few rows and columns count.
    """

    def emit(context: Any, builder: Any, signature: Any, values: list) -> Any:
        a, gap, b, step, count, sign, c, stride, rows, columns = cgutils.unpack_tuple(
            builder, values[0]
        )

        def call(name: str, result: ir.Type, *operands: Any) -> Any:
            kind = ir.FunctionType(result, [operand.type for operand in operands])
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
            return builder.call(function, operands)

        def spread(number: Any) -> Any:
            first = builder.insert_element(ir.VectorType(number.type, WIDTH)(None), number, _INT(0))
            return builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))

        def moved(pointer: Any, times: int, distance: Any) -> Any:
            return builder.gep(pointer, [builder.mul(_WORD(times), distance)])

        def vector_at(pointer: Any) -> Any:
            return builder.bitcast(pointer, _VECTOR.as_pointer())

        parts = range(HEIGHT // WIDTH)
        places = list(product(range(WIDTH), parts))
        sums = {place: cgutils.alloca_once_value(builder, _VECTOR(None)) for place in places}
        targets = {(j, i): vector_at(moved(moved(c, j, stride), i, _WORD(WIDTH))) for j, i in sums}
        for target in targets.values():
            call("prefetch.p0", ir.VoidType(), target, _INT(1), _INT(3), _INT(1))
        with cgutils.for_range(builder, count) as loop:
            left, right = (builder.gep(x, [builder.mul(loop.index, step)]) for x in (a, b))
            vectors = [builder.load(vector_at(moved(left, i, gap)), align=8) for i in parts]
            for j in range(WIDTH):
                number = spread(builder.load(builder.gep(right, [_WORD(j)])))
                for i in parts:
                    total = builder.load(sums[j, i])
                    total = call("fmuladd.v8f64", _VECTOR, vectors[i], number, total)
                    builder.store(total, sums[j, i])
        for j, i in places:
            wanted = builder.select(builder.icmp_signed("<", _WORD(j), columns), rows, _WORD(0))
            numbers = ir.VectorType(_WORD, WIDTH)(list(range(i * WIDTH, (i + 1) * WIDTH)))
            mask = builder.icmp_signed("<", numbers, spread(wanted))
            where = targets[j, i], _INT(8), mask
            old = call("masked.load.v8f64.p0", _VECTOR, *where, _VECTOR(None))
            new = call("fmuladd.v8f64", _VECTOR, spread(sign), builder.load(sums[j, i]), old)
            call("masked.store.v8f64.p0", ir.VoidType(), new, *where)
        return context.get_dummy_value()

    return types.void(arguments), emit


add_tile: Any = intrinsic(_add_tile)
