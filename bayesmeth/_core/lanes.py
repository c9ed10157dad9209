"""Eight floats that move together: one for each of eight hyperparameter points.

A filter along the genome is a serial recurrence, which no compiler can vectorise. Eight filters
side by side are one recurrence on vectors. `Lanes` is LLVM's generic <8 x double> or <8 x float>,
which becomes AVX-512, AVX2, SSE2 or NEON instructions, whichever the machine has.

In compiled code, `lanes(array)` views an array whose last axis has length 8 as an array of `Lanes`.
Arithmetic mixes lanes and scalars, in the lanes' precision. Indices are not checked or wrapped.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 8
MAX_ORDER = 3
MOST_HYPERPARAMETERS = 4  # of one family or term
_INDEX = ir.IntType(32)


def allocate(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros of shape (*shape, 8), with each group of lanes within one cache line."""
    count = math.prod(shape) * WIDTH
    raw: np.ndarray = np.zeros(count + 2 * WIDTH, dtype)
    skip = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[skip : skip + count].reshape(*shape, WIDTH)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self == DOUBLE else ir.FloatType(), WIDTH)


class LaneArray(types.Type):
    def __init__(self, item: Lanes, ndim: int) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"LaneArray({item.dtype}, {ndim})")


DOUBLE = Lanes(types.float64)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


@register_model(LaneArray)
class _LaneArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: LaneArray) -> None:
        members = [
            ("data", types.CPointer(kind.item)),
            ("shape", types.UniTuple(types.intp, kind.ndim)),
        ]
        super().__init__(manager, kind, members)


def _view(builder: Any, kind: LaneArray, data: Any, shape: list[Any]) -> Any:
    members = (
        builder.bitcast(data, kind.item.vector.as_pointer()),
        cgutils.pack_array(builder, shape),
    )
    return cgutils.make_anonymous_struct(builder, members)


def _returns(function: Any, result: Callable[..., Any]) -> None:
    """Type a call by `result`, which may give None. It is asked before numba's own slow rules."""

    class Rule(templates.AbstractTemplate):
        key, metadata = function, {"target": "cpu"}

        def generic(self, args: Any, keywords: Any) -> Any:
            return (kind := result(*args)) and kind(*args)

    templates.infer_global(function, types.Function(templates.infer(Rule)))


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    if array.layout != "C" or not isinstance(array.dtype, types.Float):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        model = context.data_model_manager[array]
        data, shape = (model.get(builder, args[0], name) for name in ("data", "shape"))
        return _view(
            builder, signature.return_type, data, cgutils.unpack_tuple(builder, shape)[:-1]
        )

    return LaneArray(Lanes(array.dtype), array.ndim - 1)(array), emit


def _registers(ndim: int, size: int = MAX_ORDER) -> Any:
    """Makes a zeroed state vector or matrix on the stack, which LLVM then keeps in registers."""

    @intrinsic
    def make(typing: Any, like: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            block = ir.ArrayType(like.item.vector, size**ndim)
            data = cgutils.alloca_once_value(builder, block(None))
            shape = [context.get_constant(types.intp, size)] * ndim
            return _view(builder, signature.return_type, data, shape)

        return LaneArray(like.item, ndim)(like), emit

    return make


state_vector, state_matrix = _registers(1), _registers(2)
theta_vector = _registers(1, MOST_HYPERPARAMETERS)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    indices = [(args[1], index_kind := signature.args[1])]
    if isinstance(index_kind, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True))
    flat, *inner = (context.cast(builder, *index, types.intp) for index in indices)
    for axis, index in enumerate(inner, 1):
        flat = builder.add(builder.mul(flat, builder.extract_value(args[0], (1, axis))), index)
    return builder.gep(builder.extract_value(args[0], 0), [flat])


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if kind == wanted:
        return value
    if isinstance(kind, Lanes):
        return (builder.fpext if wanted == DOUBLE else builder.fptrunc)(value, wanted.vector)
    number = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(wanted.vector(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _item(view: Any, index: Any) -> Lanes | None:
    count = len(index) if isinstance(index, types.BaseTuple) else 1
    return view.item if isinstance(view, LaneArray) and count == view.ndim else None


_returns(operator.getitem, _item)
_returns(operator.setitem, lambda view, index, value: _item(view, index) and types.none)


@lower_builtin(operator.getitem, LaneArray, types.Any)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args), align=4)


@lower_builtin(operator.setitem, LaneArray, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = _as_lanes(context, builder, args[2], signature.args[2], signature.args[0].item)
    builder.store(value, _address(context, builder, signature, args), align=4)
    return context.get_dummy_value()


def _first_lanes(*kinds: Any) -> Lanes:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), DOUBLE)


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    wanted, pairs = _first_lanes(*signature.args), zip(args, signature.args, strict=True)
    return [_as_lanes(context, builder, value, kind, wanted) for value, kind in pairs]


def _binary(operation: Any, build: Callable[..., Any]) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_operands(context, builder, signature, args))

    def result(a: Any, b: Any) -> Lanes | None:
        return _first_lanes(a, b) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    _returns(operation, result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(emit)


def _arithmetic(instruction: str, builder: Any, a: Any, b: Any) -> Any:
    # "contract" allows fused multiply-adds, and no other rewriting.
    return getattr(builder, instruction)(a, b, flags=["contract"])


def _compare(sign: str, builder: Any, a: Any, b: Any) -> Any:
    """1 or 0 in each lane, and 0 for a NaN. The compiler folds this away in `where`."""
    return builder.select(builder.fcmp_ordered(sign, a, b), a.type([1.0] * WIDTH), a.type(None))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(getattr(operator, _name), partial(_arithmetic, _instruction))
    _binary(getattr(operator, f"i{_name}"), partial(_arithmetic, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _binary(getattr(operator, _name), partial(_compare, _sign))
_returns(operator.neg, lambda x: x if isinstance(x, Lanes) else None)
lower_builtin(operator.neg, Lanes)(lambda context, builder, signature, args: builder.fneg(args[0]))


def _function(build: Callable[..., Any], result: Any = None) -> Any:
    """An intrinsic of lanes or scalars, from a function that emits its instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_operands(context, builder, signature, args))

    def function() -> None:
        """Exists in compiled code only."""

    count = build.__code__.co_argcount - 1
    _returns(
        function, lambda *kinds: (result or _first_lanes(*kinds)) if len(kinds) == count else None
    )
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def _is_single(x: Any) -> bool:
    return x.type.element == ir.FloatType()


def _bits(builder: Any, x: Any) -> tuple[Any, Callable[[int], Any], int, int]:
    """x as integers, a maker of such constants, its mantissa's length and its exponent's bias."""
    size, digits, bias = (32, 23, 127) if _is_single(x) else (64, 52, 1023)
    kind = ir.VectorType(ir.IntType(size), WIDTH)
    return builder.bitcast(x, kind), lambda value: kind([value] * WIDTH), digits, bias


def _is_true(builder: Any, x: Any) -> Any:
    return builder.fcmp_ordered(">", x, x.type(None))


def _any_of(builder: Any, x: Any) -> Any:
    mask = builder.bitcast(_is_true(builder, x), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


def _mantissa(builder: Any, x: Any) -> Any:
    bits, constant, digits, bias = _bits(builder, x)
    kept = builder.and_(bits, constant(2**digits - 1))
    return builder.bitcast(builder.or_(kept, constant(bias << digits)), x.type)


def _binary_exponent(builder: Any, x: Any) -> Any:
    bits, constant, digits, bias = _bits(builder, x)
    exponent = builder.sub(builder.lshr(bits, constant(digits)), constant(bias))
    return builder.sitofp(builder.trunc(exponent, ir.VectorType(_INDEX, WIDTH)), x.type)


def _inverse_power(builder: Any, x: Any) -> Any:
    """2 to the power of minus x's binary exponent."""
    bits, constant, digits, bias = _bits(builder, x)
    exponent = builder.and_(bits, constant((2 * bias + 1) << digits))
    return builder.bitcast(builder.sub(constant(2 * bias << digits), exponent), x.type)


def _low_bits_as_exponent(builder: Any, x: Any) -> Any:
    bits, constant, digits, _ = _bits(builder, x)
    return builder.bitcast(builder.shl(bits, constant(digits)), x.type)


def _llvm(builder: Any, name: str, x: Any) -> Any:
    full_name = f"llvm.{name}.v{WIDTH}f{32 if _is_single(x) else 64}"
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])


spread = _function(lambda builder, x: x)
spread_like = _function(lambda builder, like, x: x)
# A constant to the compiler, which drops the branch not taken.
is_single = _function(lambda builder, x: ir.IntType(1)(_is_single(x)), types.boolean)
where = _function(lambda builder, test, a, b: builder.select(_is_true(builder, test), a, b))
any_of = _function(_any_of, types.boolean)
# A NaN in the first argument of these two comes through, so that a failure cannot be hidden.
maximum = _function(
    lambda builder, x, low: builder.select(builder.fcmp_ordered("<", x, low), low, x)
)
minimum = _function(
    lambda builder, x, high: builder.select(builder.fcmp_ordered(">", x, high), high, x)
)
absolute = _function(lambda builder, x: _llvm(builder, "fabs", x))
sqrt = _function(lambda builder, x: _llvm(builder, "sqrt", x))
mantissa = _function(_mantissa)
binary_exponent = _function(_binary_exponent)
inverse_power = _function(_inverse_power)
low_bits_as_exponent = _function(_low_bits_as_exponent)
