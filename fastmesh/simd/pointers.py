"""Memory that a C interface gives by its address."""

from typing import Any

from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


@intrinsic
def words_at(typing: Any, address: Any, count: Any, kind: Any) -> Any:
    """A view of `count` items of a NumPy type, which may be a record."""
    view = types.Array(kind.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(view)(context, builder)
        size = context.get_constant(types.intp, context.get_abi_sizeof(array.data.type.pointee))
        data = builder.inttoptr(values[0], array.data.type)
        populate_array(array, data, [values[1]], [size], size, meminfo=None)
        return array._getvalue()

    return view(types.int64, types.intp, kind), generate
