"""Views of part of an array, or of memory that a C interface gives by its address.

Numba frees an array after the last statement that names it, and does not follow raw pointers. So
one rule holds for all kernels: *whatever points into an array keeps that array alive.*

- In a function that counts references (`kernel`, `allocating`), a view holds a reference to its
  array, as a slice does.
- A helper that counts none (`inline`, `routine`) can free nothing, and its caller holds the
  arguments until it returns. Only there may a bare address be taken, and such a helper never
  returns a view to a function that counts.
"""

import itertools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .access import address_of
from .numba_private import array_view


@intrinsic
def words_at(typing: Any, address: Any, count: Any, kind: Any) -> Any:
    """A view of `count` items of a NumPy type, which may be a record.

    The memory must outlive the call, as XLA's buffers do, or an argument of an `inline` helper.
    """
    view = types.Array(kind.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.make_array(view)(context, builder).data.type
        size = context.get_constant(types.intp, context.get_abi_sizeof(pointer.pointee))
        data = builder.inttoptr(values[0], pointer)
        return array_view(context, builder, view, None, data, [values[1]], [size])

    return view(types.int64, types.intp, kind), generate


def _view(context: Any, builder: Any, signature: Any, values: Any, shape: list[Any]) -> Any:
    """A contiguous view. `values` are an array and the position in it at which the view starts."""
    view = signature.return_type
    data = address_of(context, builder, signature, values)
    parent = context.make_array(signature.args[0])(context, builder, values[0])
    size = context.get_constant(types.intp, view.dtype.bitwidth // 8)
    strides = [*itertools.accumulate(shape[:0:-1], builder.mul, initial=size)][::-1]
    return array_view(context, builder, view, parent, data, shape, strides)


@intrinsic
def window(typing: Any, array: Any, place: Any) -> Any:
    """A writable, contiguous view of part of an array: `window(array, (start, *shape))`.

    `start` counts elements from the beginning of the array, and nothing is checked. Kernels also
    use a window with a constant shape, or an empty one, to let LLVM unroll or drop the loops over
    it.
    """
    view = types.Array(array.dtype, len(place) - 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[1]), place, strict=True)
        start, *shape = (context.cast(builder, value, kind, types.intp) for value, kind in given)
        return _view(context, builder, signature, [values[0], start], shape)

    return view(array, place), generate


@intrinsic
def onward(typing: Any, array: Any, position: Any) -> Any:
    """A flat window from a position to the array's end. Past the end it is empty."""
    view = types.Array(array.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = builder.sub(context.make_array(array)(context, builder, values[0]).nitems, values[1])
        size = builder.select(builder.icmp_signed(">", size, size.type(0)), size, size.type(0))
        return _view(context, builder, signature, values, [size])

    return view(array, types.intp), generate
