"""Moving vectors to and from C-contiguous arrays.

A `position` counts elements from the start of the array, whatever its shape, and is not
bounds-checked. Where a function takes `count`, it touches at most that many lanes, which is how
loops finish a row that fills no whole vector; the other lanes load as zero.

Complex numbers are stored in one of two ways. *Interleaved* ones have real and imaginary parts in
turn, as in NumPy. *Split* ones have all real parts of a vector together and the imaginary parts a
`gap` later, so that loading them needs no shuffles.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from _fastmesh import Array
from .jit import VECTOR_BYTES, inline
from .vector import Vec, Vector, call, join, llvm_name, repeat, shuffle, split

LANES = VECTOR_BYTES // 8
"""Lanes in a vector of float64."""

_INDEX = types.intp
_UNALIGNED = 4
"""The alignment in bytes that LLVM may assume, which is only that of a float32."""


def _vector_of(array: Any, kind: str) -> Vector:
    if array.layout != "C":
        raise TypeError("vectors need a C-contiguous array")
    return Vector(kind, array.dtype.bitwidth)


def _rounded(builder: Any, array: Any, part: Any) -> Any:
    """To the precision of a real array."""
    element = _vector_of(array, "real").part.element
    return builder.fptrunc(part, ir.VectorType(element, part.type.count))


def address_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointer to `array[position]`, the first two arguments of every intrinsic here."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    """A mask that is set in the first `count` lanes."""
    numbers = ir.Constant(ir.VectorType(count.type, lanes), list(range(lanes)))
    return builder.icmp_signed("<", numbers, repeat(builder, count, lanes))


def _read(builder: Any, address: Any, vector: Any, count: Any = None) -> Any:
    """Load a vector. With a `count`, a whole one is still a plain load, since masked loads can be
    slow.
    """
    pointer = builder.bitcast(address, vector.as_pointer())
    if count is None:
        return builder.load(pointer, align=_UNALIGNED)
    whole = builder.icmp_signed(">=", count, count.type(vector.count))
    with builder.if_else(whole, likely=True) as (then, otherwise):
        with then:
            plain = _read(builder, address, vector)
            plain_block = builder.block
        with otherwise:
            mask = _first_lanes(builder, count, vector.count)
            arguments = [pointer, ir.IntType(32)(_UNALIGNED), mask, vector(None)]
            masked = call(builder, f"llvm.masked.load.{llvm_name(vector)}.p0", vector, arguments)
            masked_block = builder.block
    result = builder.phi(vector)
    result.add_incoming(plain, plain_block)
    result.add_incoming(masked, masked_block)
    return result


def _read_doubles(builder: Any, array: Any, address: Any, ways: int, count: Any = None) -> Any:
    """`ways` numbers for each lane, from an array of either precision."""
    stored = ir.VectorType(_vector_of(array, "real").part.element, ways * LANES)
    count = None if count is None else builder.mul(count, count.type(ways))
    doubles = ir.VectorType(ir.DoubleType(), stored.count)
    return builder.fpext(_read(builder, address, stored, count), doubles)


def _write(builder: Any, address: Any, value: Any, count: Any = None) -> None:
    pointer = builder.bitcast(address, value.type.as_pointer())
    if count is None:
        builder.store(value, pointer, align=_UNALIGNED)
        return
    whole = builder.icmp_signed(">=", count, count.type(value.type.count))
    with builder.if_else(whole, likely=True) as (then, otherwise):
        with then:
            _write(builder, address, value)
        with otherwise:
            mask = _first_lanes(builder, count, value.type.count)
            arguments = [value, pointer, ir.IntType(32)(_UNALIGNED), mask]
            call(builder, f"llvm.masked.store.{llvm_name(value.type)}.p0", ir.VoidType(), arguments)


@intrinsic
def lanes_of(typing: Any, array: Any) -> Any:
    """Lanes in a vector of the array's element type, as a compile-time constant."""
    lanes = _vector_of(array, "real").lanes
    return _INDEX(array), lambda context, *_: context.get_constant(_INDEX, lanes)


@intrinsic
def zeros_of(typing: Any, array: Any) -> Any:
    """A complex vector of zeros in the precision of a real array."""
    vector = _vector_of(array, "complex")
    return vector(array), lambda *_: ir.Constant(vector.llvm, None)


@intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    """A real vector with `value` in every lane."""
    vector = Vector("real", value.bitwidth)
    return vector(value), lambda _, builder, __, values: repeat(builder, values[0], vector.lanes)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """The float64 vector 0, 1, 2, …."""
    vector = Vector("real", 64)
    return vector(), lambda *_: ir.Constant(vector.part, [float(i) for i in range(LANES)])


@intrinsic
def broadcast_at(typing: Any, array: Any, position: Any) -> Any:
    """A real vector with `array[position]` in every lane."""
    vector = _vector_of(array, "real")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(address_of(context, builder, signature, values))
        return repeat(builder, value, vector.lanes)

    return vector(array, _INDEX), generate


@intrinsic
def load_strided(typing: Any, array: Any, position: Any, stride: Any, count: Any) -> Any:
    """A float64 vector of elements `stride` apart. Lanes from `count` on repeat the last one."""
    vector = Vector("real", 64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature, values)
        result = vector.part(None)
        for lane in range(vector.lanes):
            value = builder.fpext(builder.load(address), ir.DoubleType())
            result = builder.insert_element(result, value, ir.IntType(32)(lane))
            more = builder.icmp_signed(">", values[3], values[3].type(lane + 1))
            address = builder.gep(address, [builder.select(more, values[2], values[2].type(0))])
        return result

    return vector(array, _INDEX, _INDEX, _INDEX), generate


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of a real vector's lanes as a float64, taken in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = (builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(vector.lanes))
        return builder.fpext(functools.reduce(builder.fadd, lanes), ir.DoubleType())

    return types.float64(vector), generate


@intrinsic
def broadcast_complex(typing: Any, array: Any, position: Any) -> Any:
    """A complex vector with `array[position] + i·array[position + 1]` in every lane."""
    vector = _vector_of(array, "complex")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address_of(context, builder, signature, values)
        second = builder.gep(first, [ir.IntType(32)(1)])
        x, y = (repeat(builder, builder.load(part), vector.lanes) for part in (first, second))
        return join(builder, (x, y))

    return vector(array, _INDEX), generate


@intrinsic
def load(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """A real vector of the `count` elements from `position` on."""
    vector = _vector_of(array, "real")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _read(
            builder, address_of(context, builder, signature, values), vector.part, values[2]
        )

    return vector(array, _INDEX, _INDEX), generate


@intrinsic
def load_doubles(typing: Any, array: Any, position: Any) -> Any:
    """A whole float64 vector, from an array of either precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _read_doubles(builder, array, address_of(context, builder, signature, values), 1)

    return Vector("real", 64)(array, _INDEX), generate


@intrinsic
def store(typing: Any, array: Any, position: Any, count: Any, value: Any) -> Any:
    """Store a real vector, in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature, values)
        _write(builder, address, _rounded(builder, array, values[3]), values[2])

    return types.void(array, _INDEX, _INDEX, value.as_kind("real")), generate


@intrinsic
def load_split(typing: Any, array: Any, position: Any, gap: Any) -> Any:
    """A whole complex vector whose imaginary parts lie `gap` after its real parts."""
    vector = _vector_of(array, "complex")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address_of(context, builder, signature, values)
        second = builder.gep(first, [values[2]])
        x, y = (_read(builder, part, vector.part) for part in (first, second))
        return join(builder, (x, y))

    return vector(array, _INDEX, _INDEX), generate


@intrinsic
def store_split(typing: Any, array: Any, position: Any, gap: Any, count: Any, value: Any) -> Any:
    """Store a complex vector as `load_split` reads it."""
    vector = value.as_kind("complex")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = address_of(context, builder, signature, values)
        x, y = (
            _rounded(builder, array, p) for p in split(context, builder, vector, values[4], vector)
        )
        _write(builder, first, x, values[3])
        _write(builder, builder.gep(first, [values[2]]), y, values[3])

    return types.void(array, _INDEX, _INDEX, _INDEX, vector), generate


@intrinsic
def store_interleaved(typing: Any, array: Any, position: Any, count: Any, vectors: Any) -> Any:
    """Store a tuple of vectors lane by lane, converted to the array's precision.

    One complex vector gives the layout of a complex array.
    """
    element = getattr(array.dtype, "underlying_float", array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = zip(vectors, cgutils.unpack_tuple(builder, values[3]), strict=True)
        parts = [p for t, v in pairs for p in split(context, builder, t, v, t) if p is not None]
        ways = len(parts)
        while len(parts) > 1:
            both = [*range(2 * parts[0].type.count)]
            parts = [
                shuffle(builder, parts[i], parts[i + 1], both) for i in range(0, len(parts), 2)
            ]
        lanes = vectors[0].lanes
        order = [way * lanes + lane for lane in range(lanes) for way in range(ways)]
        interleaved = shuffle(builder, parts[0], parts[0], order)
        convert = builder.fptosi if isinstance(element, types.Integer) else builder.fptrunc
        interleaved = convert(
            interleaved, ir.VectorType(context.get_value_type(element), len(order))
        )
        address = address_of(context, builder, signature, values)
        _write(builder, address, interleaved, builder.mul(values[2], values[2].type(ways)))

    return types.void(array, _INDEX, _INDEX, vectors), generate


@intrinsic
def load_interleaved(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """Two complex float64 vectors, from `count` groups of four reals as `store_interleaved` writes
    them.
    """
    vector = Vector("complex", 64)
    pair = types.UniTuple(vector, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, signature, values)
        interleaved = _read_doubles(builder, array, address, 4, values[2])
        a, b, c, d = (
            shuffle(builder, interleaved, interleaved, [*range(i, 4 * LANES, 4)]) for i in range(4)
        )
        return context.make_tuple(builder, pair, [join(builder, (a, b)), join(builder, (c, d))])

    return pair(array, _INDEX, _INDEX), generate


@intrinsic
def load_complex(typing: Any, array: Any, position: Any, count: Any) -> Any:
    """A complex vector from real and imaginary parts in turn."""
    vector = Vector("complex", getattr(array.dtype, "underlying_float", array.dtype).bitwidth)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(vector.part.element, 2 * vector.lanes)
        address = address_of(context, builder, signature, values)
        interleaved = _read(builder, address, stored, builder.mul(values[2], values[2].type(2)))
        x, y = (
            shuffle(builder, interleaved, interleaved, [*range(i, stored.count, 2)])
            for i in range(2)
        )
        return join(builder, (x, y))

    return vector(array, _INDEX, _INDEX), generate


@intrinsic
def add_sums(typing: Any, array: Any, position: Any, first: Any, second: Any) -> Any:
    """Add the lane sums of two complex vectors to four consecutive reals.

    Summing the four parts together, as a transposition, takes a third of the instructions
    of four separate horizontal sums.
    """
    vector = _vector_of(array, "complex")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def add_picks(x: Any, y: Any, left: list[int], right: list[int]) -> Any:
            return builder.fadd(shuffle(builder, x, y, left), shuffle(builder, x, y, right))

        parts = [p for value in values[2:] for p in split(context, builder, vector, value, vector)]
        while (half := parts[0].type.count // 2) >= 4:
            parts = [add_picks(p, p, [*range(half)], [*range(half, 2 * half)]) for p in parts]
        x, y = (add_picks(parts[i], parts[i + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for i in (0, 2))
        sums = add_picks(x, y, [0, 1, 4, 5], [2, 3, 6, 7])
        address = address_of(context, builder, signature, values)
        _write(builder, address, builder.fadd(_read(builder, address, sums.type), sums))

    return types.void(array, _INDEX, vector, vector), generate


def _prefetching(write: int, keep: int) -> Any:
    @intrinsic
    def fetch(typing: Any, array: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            address = address_of(context, builder, signature, values)
            hints = map(ir.IntType(32), (write, keep, 1))  # the 1 says that it is data
            arguments = [builder.bitcast(address, cgutils.voidptr_t), *hints]
            call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)

        return types.void(array, _INDEX), generate

    return fetch


prefetch = _prefetching(write=0, keep=3)
"""Start fetching the cache line of `array[position]`, which may lie outside the array."""

prefetch_to_write = _prefetching(write=1, keep=2)
"""The same for a line that will be written."""


@inline
def get(array: Array, position: int) -> Vec:
    """A complex vector that is stored as a whole vector of real parts, and then one of
    imaginary.
    """
    return load_split(array, position, lanes_of(array))


@inline
def put(array: Array, position: int, value: Vec) -> None:
    """Store a complex vector as `get` reads it."""
    store_split(array, position, lanes_of(array), lanes_of(array), value)


@inline
def get_real(array: Array, k: int) -> Vec:
    """The `k`-th whole vector of a real array."""
    return load(array, k * lanes_of(array), lanes_of(array))


@inline
def put_real(array: Array, k: int, value: Vec) -> None:
    store(array, k * lanes_of(array), lanes_of(array), value)
