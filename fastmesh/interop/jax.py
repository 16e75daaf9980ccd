"""Meshes in JAX, as a primitive. JAX's cotangent is our adjoint."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching

from _fastmesh import checks
from _fastmesh.xla import lowering
from _fastmesh.xla.primitive import define, result_type, summed, varying_alike
from ..engine import costs, planning
from ..kernels.entries import from_xla
from ..mesh import Mesh, hardware_of
from ..mesh.hardware import in_range
from ..parallel.threads import THREAD_WORK
from ..simd.jit import c_address
from . import _calculus
from ._host import FLAW_NAMES, Operation, check_shapes

__all__ = ["propagate"]

_NATIVE_WORK = 4 * THREAD_WORK
"""Up to this much work, threads and stacks do not repay the way through Python."""


def _apply(like: Operation, name: str, *arguments: Any) -> list[Any]:
    return list(_primitive.bind(*arguments, operation=replace(like, name=name)))


def _types(*arguments: Any, operation: Operation) -> list[Any]:
    shapes = _calculus.result_shapes(operation.name, [a.shape for a in arguments], jnp)
    models = _calculus.models(operation.name)
    leading = arguments[0].ndim - 1
    return [
        result_type(arguments, leading, shape, arguments[model], len(shape) - leading)
        for model, shape in zip(models, shapes, strict=True)
    ]


def _native_data(operation: Operation, arguments: Sequence[Any], results: Any) -> bytes | None:
    """What `entries/from_xla.py` needs, if the work is too little to repay Python and threads."""
    hardware = operation.hardware
    with_gradient = operation.name == "pull"
    is_plain = with_gradient or (operation.name == "fields" and len(arguments) == 2)
    if not is_plain or operation.flaw_names or not hardware.runs_as_blocks:
        return None
    whole = results[-1].shape
    count = math.prod(whole[:-2])
    counts = [math.prod(a.shape[: len(whole) - 2]) for a in arguments]
    if 0 in whole or not {*counts[:2]} <= {1, count} or not {*counts[2:]} <= {count}:
        return None
    design = hardware.architecture
    samples, n = whole[-2:]
    plan = planning.plan_blocks(n, len(hardware.blocks), samples, with_gradient)
    if count * (costs.CHIP_WORK + plan.fixed_work + plan.batch_work) > _NATIVE_WORK:
        return None

    errors = in_range(hardware.splitter_error[: None if hardware.splitters.size else 0])
    tables = errors, hardware.attenuation, hardware.offsets, hardware.blocks
    form = n, design.layout.n_mzi, design.code, design.cell.couplers, plan.dense
    sizes = count, samples, design.n_phases, with_gradient, *map(len, tables)
    header = np.array((*form, *sizes, 0, 0), from_xla.HEADER)
    for index, buffer in enumerate([*arguments, *results]):
        header["reals"][index] = buffer.size * (2 if buffer.dtype.kind == "c" else 1)
        header["single"][index] = np.finfo(buffer.dtype).bits == 32
    message = b"ValueError: phases must be finite\0"
    return b"".join([*(array.tobytes() for array in (header, *tables)), message])


def _lower(context: Any, *operands: Any, operation: Operation) -> Any:
    if lowering.is_known() and (
        data := _native_data(operation, context.avals_in, context.avals_out)
    ):
        return lowering.lower_work(
            context, operands, from_xla.__name__, c_address(from_xla.work), data
        )
    return lowering.lower(context, *operands, operation=operation)


def _jvp(arguments: Any, tangents: Any, *, operation: Operation) -> tuple[list[Any], list[Any]]:
    apply = functools.partial(_apply, operation)
    results = apply(operation.name, *arguments)
    moving = [_unless_zero(t) for t in tangents]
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
    apply = functools.partial(_apply, operation)
    given = [*map(_unless_zero, cotangents)]
    wanted = [ad.is_undefined_primal(argument) for argument in arguments]
    if operation.name == "push" and given[0] is not None and not any(wanted[:3]):
        found = [None, None, None, *apply("pull", *arguments[:3], *given)]
    else:
        found = _calculus.adjoints(apply, operation.name, arguments, given, wanted)
    return [
        summed(adjoint, argument.aval.shape) if asked and adjoint is not None else None
        for adjoint, argument, asked in zip(found, arguments, wanted, strict=True)
    ]


def _batch(arguments: Any, axes: Any, *, operation: Operation) -> tuple[list[Any], list[int]]:
    apply = functools.partial(_apply, operation)
    return _calculus.mapped(apply, operation.name, arguments, axes, jnp)


_primitive = define("fastmesh", _types, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch


def propagate(
    mesh: Mesh, phases: Any, x: Any, *, splitter_error: Any = None, loss_db: Any = None
) -> jax.Array:
    """`mesh.with_phases(phases)(x)`, with derivatives of any order by every array.

    Splitter errors and loss, if given, replace the mesh's own. The result has the mesh's dtype,
    or complex64 outside JAX's 64-bit mode.

    Errors and loss broadcast, and may hold a loss below 0. With them a single mesh runs in double
    precision. A stack of meshes under `vmap` runs in the mesh's own.

    - `vmap` over `x` makes one larger batch. Over the others it runs as an `Ensemble`.
    - Under `jit`, small meshes run with no Python at all; that code takes some seconds to compile,
      once.
    - Phases that are not finite raise an error, also inside `jit`.
    - Ctrl-C gives `KeyboardInterrupt` once JAX returns to Python or waits for a result. Under
      `jit`, a long call then goes on in the background, as JAX's own operations do.
    - When a script ends, our queued work is dropped, unless its program prints or has other
      effects. An `atexit` function that needs such a result must be registered after this module is
      imported.
    - JAX 0.5 to 0.12 reach us through XLA's foreign function interface. If a later one changes that
      interface's version, a warning says so, and JAX's own callbacks are used. They are slower, and
      like those of an accelerator are not safe from Ctrl-C.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    hardware = hardware_of(mesh)
    phases = jnp.asarray(phases)
    x = jnp.asarray(x)
    given = zip(FLAW_NAMES, (splitter_error, loss_db), strict=True)
    flaws = {name: jnp.asarray(values) for name, values in given if values is not None}
    for name, values in {"phases": phases, **flaws}.items():
        if jnp.iscomplexobj(values):
            raise TypeError(f"{name} must be real, got complex values ({values.dtype})")
        if not isinstance(values, jax.core.Tracer):
            checks.finite(name, np.asarray(values))
    check_shapes(hardware, phases, x, flaws)
    parts = [jnp.broadcast_to(a, hardware.shapes[name]).ravel() for name, a in flaws.items()]
    p = jnp.concatenate([phases, *parts]) if parts else phases
    p = p.astype(jnp.result_type(p, jnp.float32))
    rows = x.astype(jax.dtypes.canonicalize_dtype(mesh.dtype))
    rows = rows.reshape(math.prod(x.shape[:-1]), mesh.n)
    operation = Operation("fields", hardware, mesh.dtype, tuple(flaws))
    (y,) = _apply(operation, "fields", *varying_alike(p, rows))
    return y.reshape(x.shape)
