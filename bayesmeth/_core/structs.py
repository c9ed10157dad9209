"""NamedTuples that compiled code takes by reference.

numba passes a tuple by value, and a solver is some two hundred numbers, which every function that
touches it would take apart and put together again. A `struct` is one pointer to its fields, which
are read by name and never change. It borrows its arrays, so compiled code must not return them.
"""

import hashlib
from functools import cache
from itertools import accumulate
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, imputils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

_Class = TypeVar("_Class", bound=type)
_WORD = ir.IntType(64)


class Struct(types.Type):
    def __init__(self, instance_class: Any, members: tuple[Any, ...]) -> None:
        self.instance_class, self.members = instance_class, members
        digest = hashlib.sha256(f"{instance_class.__module__} {members}".encode()).hexdigest()
        super().__init__(f"{instance_class.__name__}_{digest[:16]}")


def struct(named_tuple: _Class) -> _Class:
    @typeof_impl.register(named_tuple)
    def _type_of(value: Any, context: Any) -> Struct:
        return _struct_of(type(value), tuple(typeof_impl(each, context) for each in value))

    return named_tuple


_struct_of: Any = cache(Struct)


@cache
def _words(kind: Any) -> int:
    """Every number and pointer has a word of its own, and what is nested is held in place."""
    if isinstance(kind, types.Array):
        return 5 + 2 * kind.ndim
    if isinstance(kind, Struct | types.BaseTuple):
        return sum(map(_words, _members(kind)))
    if kind not in (types.int64, types.float64, types.boolean):
        raise TypeError(f"a struct cannot hold a {kind}")
    return 1


def _members(kind: Any) -> tuple[Any, ...]:
    return kind.members if isinstance(kind, Struct) else tuple(kind)


def _place(builder: Any, kind: Any, start: Any, index: int) -> Any:
    offset = [0, *accumulate(map(_words, _members(kind)))][index]
    return builder.gep(start, [_WORD(offset)], inbounds=True)


@register_model(Struct)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Struct) -> None:
        pointer = _WORD.as_pointer()
        pointer.struct_bytes = 8 * _words(kind)
        super().__init__(manager, kind, pointer)


def mark_arguments(function: Any) -> None:
    """Tell LLVM that no store changes a struct, so that reading a field can leave a loop."""
    for argument in function.args:
        if size := getattr(argument.type, "struct_bytes", 0):
            argument.add_attribute("noalias")
            argument.attributes.dereferenceable, argument.attributes.align = size, 8


@infer_getattr
class _Fields(AttributeTemplate):
    key = Struct

    def generic_resolve(self, kind: Struct, name: str) -> Any:
        return dict(zip(kind.instance_class._fields, kind.members, strict=True)).get(name)


def _read(context: Any, builder: Any, kind: Any, place: Any) -> Any:
    if isinstance(kind, Struct):
        return place
    if isinstance(kind, types.BaseTuple):
        places = (_place(builder, kind, place, index) for index in range(len(kind)))
        values = [_read(context, builder, *each) for each in zip(kind, places, strict=True)]
        return context.make_tuple(builder, kind, values)
    return builder.load(builder.bitcast(place, context.get_value_type(kind).as_pointer()))


@lower_getattr_generic(Struct)
def _get(context: Any, builder: Any, kind: Struct, start: Any, name: str) -> Any:
    index = kind.instance_class._fields.index(name)
    value = _read(context, builder, kind.members[index], _place(builder, kind, start, index))
    return imputils.impl_ret_borrowed(context, builder, kind.members[index], value)


def _store(builder: Any, value: Any, place: Any) -> None:
    builder.store(value, builder.bitcast(place, value.type.as_pointer()))


def _fill(unboxing: Any, kind: Any, given: Any, place: Any) -> None:
    """The dispatcher has checked the types, so nothing here can fail."""
    builder, python = unboxing.builder, unboxing.pyapi
    if isinstance(kind, types.Array):
        signature = ir.FunctionType(ir.IntType(32), [python.pyobj, python.voidptr])
        adapt = cgutils.get_or_insert_function(builder.module, signature, "numba_adapt_ndarray")
        builder.call(adapt, [given, builder.bitcast(place, python.voidptr)])
    elif isinstance(kind, Struct | types.BaseTuple):
        for index, member in enumerate(_members(kind)):
            item = python.tuple_getitem(given, index)
            _fill(unboxing, member, item, _place(builder, kind, place, index))
    else:
        _store(builder, unboxing.unbox(kind, given).value, place)


@unbox(Struct)
def _unbox(kind: Struct, given: Any, unboxing: Any) -> Any:
    start = cgutils.alloca_once(unboxing.builder, _WORD, size=_words(kind))
    _fill(unboxing, kind, given, start)
    return NativeValue(start)


@intrinsic
def with_last(typing: Any, original: Any, last: Any) -> Any:
    """A copy with another last field, which is no struct and holds only arrays and floats. It is
    on the caller's stack, and the caller must keep those arrays while it is in use."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = cgutils.alloca_once(builder, _WORD, size=_words(original))
        cgutils.raw_memcpy(builder, start, args[0], _WORD(_words(original)), 8)
        _store(builder, args[1], _place(builder, original, start, len(original.members) - 1))
        return start

    return (original(original, last), emit) if last == original.members[-1] else None
