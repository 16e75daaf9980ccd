"""Meshes in JAX, as a primitive. JAX's cotangent is our adjoint."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .. import _checks
from ..kernels import xla
from ..mesh import Mesh, hardware_of
from ..simd.jit import c_address
from . import _calculus, _ffi
from ._host import FLAWS, Operation, check_shapes

__all__ = ["propagate"]

_primitive = Primitive("fastmesh")
_primitive.multiple_results = True


def _apply(like: Operation, name: str, *arguments: Any) -> list[Any]:
    return list(_primitive.bind(*arguments, operation=replace(like, name=name)))


@_primitive.def_abstract_eval
def _types(*arguments: Any, operation: Operation) -> list[Any]:
    shapes = _calculus.result_shapes(operation.name, [a.shape for a in arguments], jnp)
    models = (arguments[model] for model in _calculus.models(operation.name))
    return [a.update(shape=s, weak_type=False) for a, s in zip(models, shapes, strict=True)]


def _native_data(operation: Operation, shapes: Sequence[tuple[int, ...]]) -> bytes | None:
    """What `kernels/xla.py` needs, if the work is too little to repay Python and threads."""
    if not operation.suits_blocks(len(shapes)):
        return None
    whole = _calculus.result_shapes(operation.name, shapes, np)[-1]
    count, counts = math.prod(whole[:-2]), [math.prod(s[: len(whole) - 2]) for s in shapes]
    if 0 in whole or not {*counts[:2]} <= {1, count} or not {*counts[2:]} <= {count}:
        return None
    return operation.sweep(count, np.empty(0)).for_xla(whole[-2], operation.name == "pull")


def _lower(context: Any, *operands: Any, operation: Operation) -> Any:
    if data := _native_data(operation, [argument.shape for argument in context.avals_in]):
        return _ffi.lower_native(context, operands, c_address(xla.handle), "native", data)
    return _ffi.lower(context, *operands, operation=operation)


def _jvp(arguments: Any, tangents: Any, *, operation: Operation) -> tuple[list[Any], list[Any]]:
    apply = functools.partial(_apply, operation)
    results, moving = apply(operation.name, *arguments), [_unless_zero(t) for t in tangents]
    if operation.name == "fields" and len(arguments) == 2 and moving[0] is not None:
        return results, apply("push", *arguments, *results, *map(ad.instantiate_zeros, tangents))
    found = _calculus.tangent_terms(apply, operation.name, arguments, moving)
    return results, [
        jnp.broadcast_to(functools.reduce(jnp.add, terms), result.shape)
        if terms
        else jnp.zeros_like(result)
        for result, terms in zip(results, found, strict=True)
    ]


def _unless_zero(value: Any) -> Any:
    return None if isinstance(value, ad.Zero) else value


def _transpose(cotangents: Any, *arguments: Any, operation: Operation) -> list[Any]:
    apply, given = functools.partial(_apply, operation), [*map(_unless_zero, cotangents)]
    wanted = [ad.is_undefined_primal(argument) for argument in arguments]
    if operation.name == "push" and given[0] is not None and not any(wanted[:3]):
        found = [None, None, None, *apply("pull", *arguments[:3], *given)]
    else:
        found = _calculus.adjoints(apply, operation.name, arguments, given, wanted)
    return [
        _summed(adjoint, argument.aval.shape) if asked and adjoint is not None else None
        for adjoint, argument, asked in zip(found, arguments, wanted, strict=True)
    ]


def _summed(array: Any, shape: tuple[int, ...]) -> Any:
    axes = tuple(axis for axis, side in enumerate(shape) if side != array.shape[axis])
    return array.sum(axes, keepdims=True) if axes else array


def _batch(arguments: Any, axes: Any, *, operation: Operation) -> tuple[list[Any], list[int]]:
    apply = functools.partial(_apply, operation)
    return _calculus.mapped(apply, operation.name, arguments, axes, jnp)


_primitive.def_impl(_ffi.run_now)
mlir.register_lowering(_primitive, _ffi.lower_elsewhere)
mlir.register_lowering(_primitive, _lower, platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch


def _is_in_shard_map() -> bool:
    """Releases that lack this function do not track what varies over the devices either."""
    grid = getattr(jax.sharding, "get_abstract_mesh", lambda: None)()
    return bool(getattr(grid, "manual_axes", ()))


def propagate(
    mesh: Mesh, phases: Any, x: Any, *, splitter_error: Any = None, loss_db: Any = None
) -> Any:
    """`mesh.with_phases(phases)(x)`, with derivatives of any order by every array.

    Splitter errors and loss, if given, replace the mesh's own. The result has the mesh's dtype,
    or complex64 outside JAX's 64-bit mode.
    """
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    hardware, phases, x = hardware_of(mesh), jnp.asarray(phases), jnp.asarray(x)
    given = zip(FLAWS, (splitter_error, loss_db), strict=True)
    flaws = {name: jnp.asarray(values) for name, values in given if values is not None}
    for name, values in {"phases": phases, **flaws}.items():
        if jnp.iscomplexobj(values):
            raise TypeError(f"{name} must be real, got complex values ({values.dtype})")
        if not isinstance(values, jax.core.Tracer):
            _checks.finite(name, np.asarray(values))
    check_shapes(hardware, phases, x, flaws)
    parts = [jnp.broadcast_to(a, hardware.shapes[name]).ravel() for name, a in flaws.items()]
    p = jnp.concatenate([phases, *parts]) if parts else phases
    p = p.astype(jnp.result_type(p, jnp.float32))
    rows = x.astype(jax.dtypes.canonicalize_dtype(mesh.dtype))
    rows = rows.reshape(math.prod(x.shape[:-1]), mesh.n)
    if _is_in_shard_map():  # an empty sum makes each vary over the devices that the other does
        p, rows = p + rows[:0].real.sum().astype(p.dtype), rows + p[:0].sum().astype(rows.dtype)
    (y,) = _apply(Operation("fields", hardware, mesh.dtype, tuple(flaws)), "fields", p, rows)
    return y.reshape(x.shape)
