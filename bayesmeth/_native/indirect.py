"""Calling a compiled function by its address.

numba copies every callee into its caller and optimises it again, which for the evaluator inside the
search for modes takes longer than all the other compiling together.
"""

from typing import Any

from numba import typeof
from numba.core import types
from numba.extending import intrinsic


def address(function: Any, *args: Any) -> int:
    """Of the version for arguments like these, which must return a vector of floats."""
    kinds = tuple(typeof(each) for each in args)
    function.compile(kinds)
    result = function.overloads[kinds]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call_at(typing: Any, where: Any, args: Any) -> Any:
    vector = types.float64[::1]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(args)
        target = builder.inttoptr(
            values[0], convention.get_function_type(vector, kinds).as_pointer()
        )
        unpacked = [builder.extract_value(values[1], i) for i in range(len(kinds))]
        status, result = convention.call_function(builder, target, vector, kinds, unpacked)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return vector(where, args), emit
