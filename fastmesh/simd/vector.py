"""Real and complex SIMD vectors as Numba types, with their arithmetic.

The types are backed by generic LLVM vectors, so the same source compiles to AVX, NEON or
scalar code. A complex vector is a pair of real ones. `+`, `-` and `*` mix real vectors,
complex vectors and real scalars; `/` needs a real divisor, and `>` gives a lane mask.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import VECTOR_BYTES

Vec: TypeAlias = Any
"""A vector inside compiled code."""

Parts: TypeAlias = tuple[Any, Any]
"""LLVM values of a real part and of an imaginary part, the latter None for a real vector."""


class Vector(types.Type):
    """The Numba type of one register's worth of `bits`-wide floats, or of a mask on them."""

    def __init__(self, kind: str, bits: int) -> None:
        self.kind = kind
        self.bits = bits
        self.lanes = VECTOR_BYTES * 8 // bits
        super().__init__(f"{kind}{bits}x{self.lanes}")

    def as_kind(self, kind: str) -> "Vector":
        return Vector(kind, self.bits)

    @property
    def part(self) -> Any:
        """LLVM type of the real part."""
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.lanes)

    @property
    def llvm(self) -> Any:
        if self.kind == "mask":
            return ir.VectorType(ir.IntType(1), self.lanes)
        return ir.LiteralStructType([self.part] * 2) if self.kind == "complex" else self.part


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, order)


def repeat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * lanes)


def llvm_name(vector: Any) -> str:
    """The suffix that LLVM's overloaded intrinsics take for a vector type."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def split(context: Any, builder: Any, source: Any, value: Any, like: Vector) -> Parts:
    """The parts of a vector, or of a real scalar spread over the lanes of `like`."""
    if not isinstance(source, Vector):
        scalar = context.cast(builder, value, source, getattr(types, f"float{like.bits}"))
        return repeat(builder, scalar, like.lanes), None
    if source.kind == "complex":
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    return value, None


def join(builder: Any, parts: Parts) -> Any:
    return parts[0] if parts[1] is None else cgutils.make_anonymous_struct(builder, parts)


def _common(*operands: Any) -> Vector | None:
    """The type of an arithmetic result, or None where the operands are not ours."""
    vectors = [operand for operand in operands if isinstance(operand, Vector)]
    allowed = all(isinstance(x, (Vector, types.Float, types.Integer)) for x in operands)
    if not allowed or len({vector.bits for vector in vectors}) != 1:
        return None
    return max(vectors, key=lambda vector: vector.kind == "complex")


def _codegen(rule: Callable[..., Parts]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like = next(x for x in signature.args if isinstance(x, Vector))
        pairs = zip(signature.args, values, strict=True)
        return join(builder, rule(builder, *(split(context, builder, *p, like) for p in pairs)))

    return generate


def _negative(builder: Any, x: Parts) -> Parts:
    return builder.fneg(x[0]), None if x[1] is None else builder.fneg(x[1])


def _add(builder: Any, x: Parts, y: Parts) -> Parts:
    if x[1] is None or y[1] is None:
        return builder.fadd(x[0], y[0]), y[1] if x[1] is None else x[1]
    return builder.fadd(x[0], y[0]), builder.fadd(x[1], y[1])


def _subtract(builder: Any, x: Parts, y: Parts) -> Parts:
    return _add(builder, x, _negative(builder, y))


def _multiply(builder: Any, x: Parts, y: Parts, addend: Parts = (None, None)) -> Parts:
    """`x·y + addend` by fused multiply-adds, leaving out the parts that real operands lack."""

    def accumulate(a: Any, b: Any, total: Any) -> Any:
        if a is None or b is None:
            return total
        if total is None:
            return builder.fmul(a, b)
        return call(builder, f"llvm.fmuladd.{llvm_name(a.type)}", a.type, [a, b, total])

    real = accumulate(x[0], y[0], addend[0])
    real = accumulate(x[1], None if y[1] is None else builder.fneg(y[1]), real)
    return real, accumulate(x[1], y[0], accumulate(x[0], y[1], addend[1]))


def _divide(builder: Any, x: Parts, y: Parts) -> Parts:
    if y[1] is not None:
        raise TypeError("the divisor of a vector must be real")
    return builder.fdiv(x[0], y[0]), None if x[1] is None else builder.fdiv(x[1], y[0])


def _greater(builder: Any, x: Parts, y: Parts) -> Parts:
    return builder.fcmp_ordered(">", x[0], y[0]), None


def _register(operation: Any, rule: Callable[..., Parts], kind: str | None = None) -> None:
    def typer(x: Any, y: Any) -> Vector | None:
        result = _common(x, y)
        return result.as_kind(kind) if result and kind else result

    type_callable(operation)(lambda context: typer)
    for operands in [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]:
        lower_builtin(operation, *operands)(_codegen(rule))


_register(operator.add, _add)
_register(operator.sub, _subtract)
_register(operator.mul, _multiply)
_register(operator.truediv, _divide)
_register(operator.gt, _greater, "mask")
type_callable(operator.neg)(lambda context: lambda x: _common(x))
lower_builtin(operator.neg, Vector)(_codegen(_negative))


@intrinsic
def mul_add(typing: Any, x: Any, y: Any, addend: Any) -> Any:
    """`x * y + addend`, fused where the CPU can."""
    result: Any = _common(x, y, addend)
    return result(x, y, addend), _codegen(_multiply)


@intrinsic
def like(typing: Any, model: Any, value: Any) -> Any:
    """A real vector in the precision of `model`, with `value` in every lane."""
    return model.as_kind("real")(model, value), _codegen(lambda builder, _, value: value)


@intrinsic
def is_single(typing: Any, x: Any) -> Any:
    """A constant, so LLVM keeps only one side of a branch on it."""
    return types.boolean(x), lambda *_: ir.IntType(1)(x.bits == 32)


@intrinsic
def real(typing: Any, z: Any) -> Any:
    return z.as_kind("real")(z), _codegen(lambda builder, z: (z[0], None))


@intrinsic
def imag(typing: Any, z: Any) -> Any:
    return z.as_kind("real")(z), _codegen(lambda builder, z: (z[1], None))


@intrinsic
def compose(typing: Any, x: Any, y: Any) -> Any:
    """`x + iy` from two real vectors."""
    return x.as_kind("complex")(x, y), _codegen(lambda builder, x, y: (x[0], y[0]))


@intrinsic
def conj(typing: Any, z: Any) -> Any:
    return z(z), _codegen(lambda builder, z: (z[0], builder.fneg(z[1])))


@intrinsic
def times_i(typing: Any, z: Any) -> Any:
    return z(z), _codegen(lambda builder, z: (builder.fneg(z[1]), z[0]))


@intrinsic
def interleaved_times_i(typing: Any, z: Any) -> Any:
    """For a real vector that holds real and imaginary parts in turn."""

    def rule(builder: Any, parts: Parts) -> Parts:
        order = [lane - 1 if lane % 2 else z.lanes + lane + 1 for lane in range(z.lanes)]
        return shuffle(builder, parts[0], builder.fneg(parts[0]), order), None

    return z(z), _codegen(rule)


@intrinsic
def power(typing: Any, z: Any) -> Any:
    """`|z|²`."""

    def rule(builder: Any, z: Parts) -> Parts:
        x, y = (z[0], None), (z[1], None)
        return _multiply(builder, x, x, _multiply(builder, y, y))

    return z.as_kind("real")(z), _codegen(rule)


@intrinsic
def select(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Lanes of `yes` where `mask` is set, and of `no` elsewhere."""

    def rule(builder: Any, mask: Parts, yes: Parts, no: Parts) -> Parts:
        imaginary = None if yes[1] is None else builder.select(mask[0], yes[1], no[1])
        return builder.select(mask[0], yes[0], no[0]), imaginary

    result: Any = _common(mask.as_kind("real"), yes, no)
    return result(mask, yes, no), _codegen(rule)


@intrinsic
def negated_if_odd(typing: Any, x: Any, marker: Any) -> Any:
    """A real vector, with the other sign where the last bit of `marker` is set."""

    def rule(builder: Any, *operands: Parts) -> Parts:
        words = ir.VectorType(ir.IntType(x.bits), x.lanes)
        value, last = (builder.bitcast(operand[0], words) for operand in operands)
        sign = builder.shl(last, words([x.bits - 1] * x.lanes))
        return builder.bitcast(builder.xor(value, sign), x.part), None

    return x(x, x), _codegen(rule)


def _lane_by_lane(name: str) -> Callable[..., Any]:
    """An LLVM intrinsic on real vectors."""

    def rule(builder: Any, *operands: Parts) -> Parts:
        values = [operand[0] for operand in operands]
        vector = values[0].type
        return call(builder, f"llvm.{name}.{llvm_name(vector)}", vector, values), None

    return _codegen(rule)


@intrinsic
def fused(typing: Any, x: Any, y: Any, addend: Any) -> Any:
    """`x * y + addend` for real values, rounded once on any CPU."""
    result: Any = _common(x, y, addend)
    return result(x, y, addend), _lane_by_lane("fma")


@intrinsic
def absolute(typing: Any, x: Any) -> Any:
    return x(x), _lane_by_lane("fabs")


@intrinsic
def floor(typing: Any, x: Any) -> Any:
    return x(x), _lane_by_lane("floor")


@intrinsic
def nearest(typing: Any, x: Any) -> Any:
    """The nearest whole number, or the even one of two."""
    return x(x), _lane_by_lane("rint")


@intrinsic
def square_root(typing: Any, x: Any) -> Any:
    return x(x), _lane_by_lane("sqrt")


@intrinsic
def library_cos(typing: Any, x: Any) -> Any:
    """The C library's cosine, one lane at a time: slow, but right for any argument."""
    return x(x), _lane_by_lane("cos")


@intrinsic
def library_sin(typing: Any, x: Any) -> Any:
    return x(x), _lane_by_lane("sin")


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(mask.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate
