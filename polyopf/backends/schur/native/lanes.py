"""Numba types for the kernels: pointers, records, and numbers that come `LANES` at a time.

A `Real` or a `Complex` has a number in each lane, and its operators are vector instructions.
"""

import operator
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any, get_args

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from polyopf.backends.schur.native.records import LANES

Real = Annotated[Any, "real"]
Complex = Annotated[Any, "complex"]
Reals = Annotated[Any, "reals"]
Complexes = Annotated[Any, "complexes"]

_DOUBLE = ir.DoubleType()
_WORD = ir.IntType(64)
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FUSED = ("contract",)


class _Plain(types.Type):
    """A type that is one LLVM value. `item` is what it points to, and `record` what it holds."""

    def __init__(self, name: str, value: ir.Type, item: Any = None, record: Any = None) -> None:
        super().__init__(name)
        self.value = value
        self.item = item
        self.record = record


@register_model(_Plain)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Plain) -> None:
        super().__init__(manager, kind, kind.value)


_REAL = _Plain("real", _VECTOR)
_COMPLEX = _Plain("complex", _PAIR)
_INTS = _Plain("ints", _WORD.as_pointer(), types.int64)
_DOUBLES = _Plain("doubles", _DOUBLE.as_pointer(), types.float64)
_REALS = _Plain("reals", _VECTOR.as_pointer(), _REAL)
_COMPLEXES = _Plain("complexes", _PAIR.as_pointer(), _COMPLEX)
_NAMED = {
    "int64": _INTS,
    "float64": _DOUBLES,
    **{kind.name: kind for kind in (_REAL, _COMPLEX, _REALS, _COMPLEXES)},
}
_SCALARS = {
    int: types.int64,
    float: types.float64,
    complex: types.complex128,
    bool: types.boolean,
    None: types.void,
}


def numba_type(annotation: Any) -> types.Type:
    if get_args(annotation):
        return _NAMED[get_args(annotation)[1]]
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    return _Plain(annotation.__name__, _WORD.as_pointer(), record=annotation)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Plain

    def generic_resolve(self, kind: _Plain, name: str) -> types.Type:  # type: ignore[override]
        return _REAL if kind == _COMPLEX else numba_type(kind.record.__annotations__[name])


@lower_getattr_generic(_Plain)
def _field(context: Any, builder: Any, kind: _Plain, value: Any, name: str) -> Any:
    if kind == _COMPLEX:
        return builder.extract_value(value, ["real", "imag"].index(name))
    place = [field.name for field in fields(kind.record)].index(name)
    wanted = context.get_value_type(numba_type(kind.record.__annotations__[name]))
    word = builder.load(builder.bitcast(builder.gep(value, [_WORD(place)]), wanted.as_pointer()))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _define(function: Any, arguments: tuple, result: Any, emit: Callable) -> None:
    """Let `function` take these types. `emit(builder, *values)` writes its instructions."""

    def typer(*given: Any) -> Any:
        return result if tuple(map(types.unliteral, given)) == arguments else None

    fixed: list[Any] = [
        lambda a: typer(a),
        lambda a, b: typer(a, b),
        lambda a, b, c: typer(a, b, c),
    ]
    type_callable(function)(lambda _: fixed[len(arguments) - 1])

    @lower_builtin(function, *arguments)
    def lower(context: Any, builder: Any, _: Any, values: list) -> Any:
        value = emit(builder, *values)
        return context.get_dummy_value() if result == types.void else value


def _builtin(arguments: tuple, result: Any) -> Callable[[Callable], Any]:
    """Decorates what writes a function's instructions, and stands for that function."""

    def define(emit: Callable) -> Callable:
        _define(emit, arguments, result, emit)
        return emit

    return define


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    name = f"llvm.{name}." + ("f64" if kind.return_type == _DOUBLE else f"v{LANES}f64")
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


@_builtin((types.float64,), _REAL)
def spread(builder: Any, number: Any) -> Any:
    """The number in every lane."""
    first = builder.insert_element(_VECTOR(None), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))


@_builtin((_REAL, _REAL), _COMPLEX)
def joined(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imag, 1)


@_builtin((_COMPLEX,), _COMPLEX)
def conj(builder: Any, value: Any) -> Any:
    real, imag = _parts(builder, value)
    return joined(builder, real, builder.fneg(imag))


@_builtin((_COMPLEX, _COMPLEX, _COMPLEX), _COMPLEX)
def plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a conj(b)`."""
    (real, imag), (p, q), (r, s) = (_parts(builder, value) for value in (total, a, b))
    real = _llvm(builder, "fmuladd", p, r, _llvm(builder, "fmuladd", q, s, real))
    imag = _llvm(builder, "fmuladd", q, r, _llvm(builder, "fmuladd", builder.fneg(p), s, imag))
    return joined(builder, real, imag)


@_builtin((types.float64,), types.float64)
@_builtin((_REAL,), _REAL)
def root(builder: Any, value: Any) -> Any:
    return _llvm(builder, "sqrt", value)


@_builtin((_REAL, _REAL, _REAL), _REAL)
def if_positive(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, _VECTOR(None)), then, otherwise)


@_builtin((_REAL,), types.boolean)
def all_positive(builder: Any, value: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", value, _VECTOR(None)), ir.IntType(LANES))
    return builder.icmp_unsigned("==", bits, ir.IntType(LANES)(2**LANES - 1))


def _places(builder: Any, base: Any, offsets: Any) -> list[Any]:
    words = (builder.load(builder.gep(offsets, [_WORD(lane)])) for lane in range(LANES))
    return [builder.gep(base, [word]) for word in words]


@_builtin((_DOUBLES, _INTS), _REAL)
def gathered(builder: Any, base: Any, offsets: Any) -> Any:
    """`base[offsets[lane]]` in each lane."""
    value = _VECTOR(None)
    for lane, place in enumerate(_places(builder, base, offsets)):
        value = builder.insert_element(value, builder.load(place), _INT(lane))
    return value


@_builtin((_DOUBLES, _INTS, _REAL), types.void)
def scatter(builder: Any, base: Any, offsets: Any, value: Any) -> Any:
    for lane, place in enumerate(_places(builder, base, offsets)):
        builder.store(builder.extract_element(value, _INT(lane)), place)


@_builtin((_DOUBLES,), _REALS)
def reals(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _REALS.value)


@_builtin((_DOUBLES,), _COMPLEXES)
def complexes(builder: Any, pointer: Any) -> Any:
    """Each holds the real parts of its lanes, and then the imaginary parts."""
    return builder.bitcast(pointer, _COMPLEXES.value)


@_builtin((types.int64,), _DOUBLES)
def doubles_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _DOUBLES.value)


@_builtin((_DOUBLES,), types.int64)
def address_of(builder: Any, pointer: Any) -> Any:
    return builder.ptrtoint(pointer, _WORD)


@_builtin((_DOUBLES,), _INTS)
def ints(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _INTS.value)


def _define_pointer(kind: _Plain) -> None:
    def moved(builder: Any, pointer: Any, index: Any) -> Any:
        return builder.gep(pointer, [index])

    indexed = kind, types.int64
    _define(operator.add, indexed, kind, moved)
    _define(operator.getitem, indexed, kind.item, lambda b, *at: b.load(moved(b, *at), align=8))
    _define(
        operator.setitem,
        (*indexed, kind.item),
        types.void,
        lambda b, pointer, index, value: b.store(value, moved(b, pointer, index), align=8),
    )


def _define_arithmetic(name: str, instruction: str, second: _Plain) -> None:
    """Lane by lane, and part by part: a `Complex` takes the type `second` on its right."""

    def real(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=_FUSED)

    def by_parts(builder: Any, a: Any, b: Any) -> Any:
        others = _parts(builder, b) if second == _COMPLEX else (b, b)
        return joined(builder, *map(real, [builder] * 2, _parts(builder, a), others))

    for function in getattr(operator, name), getattr(operator, "i" + name):
        _define(function, (_REAL, _REAL), _REAL, real)
        _define(function, (_COMPLEX, second), _COMPLEX, by_parts)


for _kind in _INTS, _DOUBLES, _REALS, _COMPLEXES:
    _define_pointer(_kind)
_define_arithmetic("add", "fadd", _COMPLEX)
_define_arithmetic("sub", "fsub", _COMPLEX)
_define_arithmetic("mul", "fmul", _REAL)
_define_arithmetic("truediv", "fdiv", _REAL)
_define(
    operator.getitem, (_REAL, types.int64), types.float64, lambda b, v, i: b.extract_element(v, i)
)


def fortran(name: str) -> Any:
    """A BLAS routine, called with one tuple. Letters are given by their codes."""

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: list) -> Any:
            pointers = []
            for value in cgutils.unpack_tuple(builder, values[0]):
                value = builder.trunc(value, _INT) if value.type == _WORD else value
                by_value = value.type in (_INT, _DOUBLE)
                pointers.append(cgutils.alloca_once_value(builder, value) if by_value else value)
            kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), pointers)
            return context.get_dummy_value()

        return types.void(arguments), emit

    return call
