"""Arrays that own no memory: parts of others, or what a C interface gives by its address."""

import itertools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .access import address_of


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


def _view(context: Any, builder: Any, view: Any, data: Any, shape: list[Any]) -> Any:
    size = context.get_constant(types.intp, view.dtype.bitwidth // 8)
    strides = [*itertools.accumulate(shape[:0:-1], builder.mul, initial=size)][::-1]
    result = context.make_array(view)(context, builder)
    context.populate_array(
        result, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return result._getvalue()


@intrinsic
def window(typing: Any, array: Any, place: Any) -> Any:
    """A writable, contiguous view: `place` is its first position and then its shape.

    It does not keep the array alive, and so costs no counting of references.
    """
    view = types.Array(array.dtype, len(place) - 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[1]), place, strict=True)
        start, *shape = (context.cast(builder, value, kind, types.intp) for value, kind in given)
        data = address_of(context, builder, signature, [values[0], start])
        return _view(context, builder, view, data, shape)

    return view(array, place), generate


@intrinsic
def onward(typing: Any, array: Any, position: Any) -> Any:
    """A flat window from a position to the array's end. Past the end it is empty."""
    view = types.Array(array.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = builder.sub(context.make_array(array)(context, builder, values[0]).nitems, values[1])
        size = builder.select(builder.icmp_signed(">", size, size.type(0)), size, size.type(0))
        return _view(
            context, builder, view, address_of(context, builder, signature, values), [size]
        )

    return view(array, types.intp), generate
