"""Transposing a square of as many vectors as they have lanes, in registers."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vector import Vector, shuffle


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Each stage swaps one bit of the row's number with that bit of the lane's."""
    lanes = len(rows)
    bit = 1
    while bit < lanes:
        low = [lanes + lane - bit if lane & bit else lane for lane in range(lanes)]
        high = [lane + bit for lane in low]
        pairs = [(rows[row & ~bit], rows[row | bit]) for row in range(lanes)]
        rows = [shuffle(builder, *pairs[row], high if row & bit else low) for row in range(lanes)]
        bit *= 2
    return rows


@intrinsic
def transpose_square(typing: Any, source: Any, origin: Any, target: Any, place: Any) -> Any:
    """Copy a square with its lanes and vectors exchanged, and tell whether that could be done.

    It needs contiguous arrays of one precision, real or complex. `origin` and `place` each hold
    `(at, pairs, odd)`, counted in reals: vector `2j + k` begins at `at + j·pairs + k·odd`.
    """
    reals = {getattr(array.dtype, "underlying_float", array.dtype) for array in (source, target)}
    suits = len(reals) == 1 and source.layout == target.layout == "C"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not suits:
            return cgutils.false_bit
        vector = Vector("real", next(iter(reals)).bitwidth).part

        def pointers(kind: Any, array: Any, steps: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            at, pairs, odd = cgutils.unpack_tuple(builder, steps)
            found = [builder.gep(builder.bitcast(data, vector.element.as_pointer()), [at])]
            for row in range(1, vector.count):
                found.append(builder.gep(found[(row - 1) & ~1], [odd if row & 1 else pairs]))
            return [builder.bitcast(pointer, vector.as_pointer()) for pointer in found]

        rows = [builder.load(pointer, align=4) for pointer in pointers(source, *values[:2])]
        columns = _transposed(builder, rows)
        for column, pointer in zip(columns, pointers(target, *values[2:]), strict=True):
            builder.store(column, pointer, align=4)
        return cgutils.true_bit

    steps = types.UniTuple(types.intp, 3)
    return types.boolean(source, steps, target, steps), generate
