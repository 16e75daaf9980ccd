"""Memory and functions that a C interface gives by their addresses."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


@intrinsic
def words_at(typing: Any, address: Any, count: Any, kind: Any) -> Any:
    """A view of `count` numbers of a NumPy type."""
    view = types.Array(kind.instance_type, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(view)(context, builder)
        size = context.get_constant(types.intp, view.dtype.bitwidth // 8)
        data = builder.inttoptr(values[0], array.data.type)
        populate_array(array, data, [values[1]], [size], size, meminfo=None)
        return array._getvalue()

    return view(types.int64, types.intp, kind), generate


@intrinsic
def call_address(typing: Any, address: Any, array: Any) -> Any:
    """Call a C function from a pointer to a pointer, on the array's data."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, word = context.make_array(array)(context, builder, values[1]).data, ir.IntType(64)
        function = builder.inttoptr(values[0], ir.FunctionType(word, [word]).as_pointer())
        return builder.call(function, [builder.ptrtoint(data, word)])

    return types.int64(types.int64, array), generate
