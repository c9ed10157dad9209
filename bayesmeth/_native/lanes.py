"""Eight floats that move together: one for each of eight hyperparameter points.

A filter along the genome is a serial recurrence, which no compiler can vectorise. Eight filters
side by side are one recurrence on vectors. `Lanes` is LLVM's generic <8 x double>, which becomes
AVX-512, AVX2, SSE2 or NEON instructions, whichever the machine has.

In compiled code, `lanes(array)` views an array whose last axis has length 8 as an array of `Lanes`.
Arithmetic mixes lanes and scalars. Indices are neither checked nor wrapped.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
MAX_ORDER = 3
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


def allocate(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, 8), with each group of lanes on one cache line."""
    count = int(np.prod(shape)) * WIDTH
    raw = np.zeros(count + WIDTH)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + count].reshape(*shape, WIDTH)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class LaneArray(types.Type):
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"LaneArray{ndim}")


LANES = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _DOUBLES)


@register_model(LaneArray)
class _LaneArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: LaneArray) -> None:
        members = [
            ("data", types.CPointer(LANES)),
            ("shape", types.UniTuple(types.intp, kind.ndim)),
        ]
        super().__init__(manager, kind, members)


def _view(context: Any, builder: Any, kind: LaneArray, data: Any, shape: list[Any]) -> Any:
    view = cgutils.create_struct_proxy(kind)(context, builder)
    view.data = builder.bitcast(data, _DOUBLES.as_pointer())
    view.shape = cgutils.pack_array(builder, shape)
    return view._getvalue()


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    if array.layout != "C" or array.dtype != types.float64:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        return _view(context, builder, signature.return_type, source.data, shape)

    return LaneArray(array.ndim - 1)(array), emit


def _registers(ndim: int) -> Any:
    """Makes a zeroed state vector or matrix on the stack, which LLVM then keeps in registers."""

    @intrinsic
    def make(typing: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            block = ir.ArrayType(_DOUBLES, MAX_ORDER**ndim)
            data = cgutils.alloca_once_value(builder, block(None))
            shape = [context.get_constant(types.intp, MAX_ORDER)] * ndim
            return _view(context, builder, signature.return_type, data, shape)

        return LaneArray(ndim)(), emit

    return make


state_vector, state_matrix = _registers(1), _registers(2)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_kind = signature.args[:2]
    view = cgutils.create_struct_proxy(kind)(context, builder, args[0])
    indices = [(args[1], index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True))
    flat = context.get_constant(types.intp, 0)
    for length, index in zip(cgutils.unpack_tuple(builder, view.shape), indices, strict=True):
        flat = builder.add(builder.mul(flat, length), context.cast(builder, *index, types.intp))
    return builder.gep(view.data, [flat])


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


@type_callable(operator.getitem)
def _type_load(typing: Any) -> Any:
    return lambda view, index: LANES if isinstance(view, LaneArray) else None


@lower_builtin(operator.getitem, LaneArray, types.Any)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args), align=8)


@type_callable(operator.setitem)
def _type_store(typing: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, LaneArray) else None


@lower_builtin(operator.setitem, LaneArray, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = _spread(context, builder, args[2], signature.args[2])
    builder.store(value, _address(context, builder, signature, args), align=8)
    return context.get_dummy_value()


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [_spread(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]


def _arithmetic(operation: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # "contract" allows fused multiply-adds, and no other rewriting.
        operands = _operands(context, builder, signature, args)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(operation)(lambda typing: lambda a, b: LANES if LANES in (a, b) else None)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _function(build: Callable[..., Any], result: Any = LANES) -> Any:
    """An intrinsic of lanes or scalars, from a function that emits its instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_operands(context, builder, signature, args))

    def function() -> None:
        """Exists in compiled code only."""

    typers = {
        1: lambda a: result,
        2: lambda a, b: result,
        4: lambda a, b, c, d: result,
    }
    type_callable(function)(lambda typing: typers[build.__code__.co_argcount - 1])
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def _bits(builder: Any, x: Any) -> Any:
    return builder.bitcast(x, _INTEGERS)


def _integers(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


def _if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _any_less(builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


def _masked(builder: Any, x: Any, keep: int, put: int) -> Any:
    bits = builder.or_(builder.and_(_bits(builder, x), _integers(keep)), _integers(put))
    return builder.bitcast(bits, _DOUBLES)


def _exponent_field(builder: Any, x: Any) -> Any:
    return builder.sitofp(
        builder.trunc(builder.lshr(_bits(builder, x), _integers(52)), ir.VectorType(_INDEX, WIDTH)),
        _DOUBLES,
    )


spread = _function(lambda builder, x: x)
if_less = _function(_if_less)
any_less = _function(_any_less, types.boolean)
# A NaN in the first argument of these two comes through, so that a failure cannot be hidden.
at_least = _function(lambda builder, x, low: _if_less(builder, x, low, low, x))
at_most = _function(lambda builder, x, high: _if_less(builder, high, x, high, x))
absolute = _function(lambda builder, x: _masked(builder, x, 2**63 - 1, 0))
mantissa = _function(lambda builder, x: _masked(builder, x, 2**52 - 1, 1023 << 52))
exponent_field = _function(_exponent_field)
low_bits_as_exponent = _function(
    lambda builder, x: builder.bitcast(builder.shl(_bits(builder, x), _integers(52)), _DOUBLES)
)
sqrt = _function(
    lambda builder, x: builder.call(
        cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES]), f"llvm.sqrt.v{WIDTH}f64"
        ),
        [x],
    )
)
