"""Vector instructions for compiled kernels.

A value of the type *lanes* is `WIDTH` single-precision numbers, which the processor adds or multiplies all at once.
numba finds such instructions by itself only in long, simple loops. With this type a kernel can also keep several sums
in registers. LLVM turns it into whatever the processor has, so nothing here depends on one kind of processor.

Lanes can be added, subtracted and multiplied, with each other or with a number. The functions here work only inside
compiled code. They take contiguous float32 arrays, count places through the flattened array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _InRegister(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return _shuffled(builder, first, [0] * WIDTH)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def _is_plain(array: Any) -> bool:
    return bool(isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C")


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    """The lanes that begin at a `place` of the `array`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())
        return builder.load(address, align=4)

    return (_LANES(array, types.intp), build) if _is_plain(array) else None


@intrinsic
def store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """Write the `lanes` into the `array`, from a `place` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), _VECTOR.as_pointer())
        builder.store(arguments[2], address, align=4)

    return (types.none(array, types.intp, _LANES), build) if _is_plain(array) else None


@intrinsic
def spread(_: Any, array: Any, place: Any) -> Any:
    """The one number at a `place` of the `array`, in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.load(_address(context, builder, signature, arguments))
        return _as_vector(context, builder, number, types.float32)

    return (_LANES(array, types.intp), build) if _is_plain(array) else None


@intrinsic
def zeros(_: Any) -> Any:
    """Zero in every lane."""
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def rounded(_: Any, lanes: Any) -> Any:
    """The whole number that is nearest to each of the `lanes`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.rint.v{WIDTH}f32"
        known = builder.module.globals.get(name)
        return builder.call(known or ir.Function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name), arguments)

    return _LANES(_LANES), build


@intrinsic
def pair_sums(_: Any, lanes: Any) -> Any:
    """The sum of the even `lanes` and that of the odd ones. For complex numbers, those are the parts of their sum."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, half = arguments[0], WIDTH // 2
        while half > 1:
            total = builder.fadd(total, _shuffled(builder, total, [lane ^ half for lane in range(WIDTH)]))
            half //= 2
        sums = [builder.extract_element(total, _INDEX(lane)) for lane in range(2)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 2)(_LANES), build


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, one: Any, other: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [_as_vector(context, builder, *each) for each in zip(arguments, signature.args, strict=True)]
            # This flag lets a product and a sum become one instruction.
            return getattr(builder, instruction)(*vectors, flags=["contract"])

        return _LANES(one, other), build

    for each in operators:
        overload(each)(lambda one, other: (lambda one, other: apply(one, other)) if _LANES in (one, other) else None)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
