"""Meshes in JAX, through host callbacks. JAX's cotangent is our adjoint."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from .._checks import Array
from ..mesh import Mesh, borrowing

__all__ = ["propagate"]


def _on_host(
    function: Callable[..., Any], results: list[Any], *arguments: Any, vmap: str
) -> list[Any]:
    """Call NumPy code that returns arrays like `results`.

    Arrays cross as 32-bit words. The callback may run on a thread where 64-bit mode is off,
    and JAX would then round them.
    """
    types = [argument.dtype for argument in arguments]

    def host(*words: Any) -> list[Array]:
        values = (np.ascontiguousarray(w).view(t) for w, t in zip(words, types, strict=True))
        pairs = zip(function(*values), results, strict=True)
        return [np.ascontiguousarray(value, like.dtype).view(np.uint32) for value, like in pairs]

    @jax.custom_jvp
    def call(*arrays: Any) -> list[Any]:
        shapes = [jax.eval_shape(_words, result) for result in results]
        words = jax.pure_callback(host, shapes, *map(_words, arrays), vmap_method=vmap)
        return [word.view(like.dtype) for word, like in zip(words, results, strict=True)]

    @call.defjvp
    def refuse(*_: Any) -> Any:  # JAX takes the derivative of a word to be zero
        raise NotImplementedError("a fastmesh mesh has only first derivatives, in reverse mode")

    return list(call(*arguments))


def _words(array: Any) -> Any:
    return array.view(jnp.uint32)


def _forward_on_host(mesh: Mesh, phases: Array, x: Array) -> list[Array]:
    """Under `vmap` both arguments gain leading axes, of length 1 where they are not mapped."""
    if phases.size == mesh.phases.size:
        return [borrowing(mesh, phases.ravel())(x)]
    mapped = np.broadcast_shapes(phases.shape[:-1], x.shape[: phases.ndim - 1])
    phases = np.broadcast_to(phases, (*mapped, phases.shape[-1]))
    y = np.array(np.broadcast_to(x, mapped + x.shape[len(mapped) :]))
    for index in np.ndindex(mapped):
        y[index] = borrowing(mesh, phases[index])(y[index])
    return [y]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _propagate(mesh: Mesh, phases: Any, x: Any) -> Any:
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    host = functools.partial(_forward_on_host, mesh)
    return _on_host(host, [like], phases, x, vmap="expand_dims")[0]


def _forward(mesh: Mesh, phases: Any, x: Any) -> Any:
    return _propagate(mesh, phases, x), (phases, x)


def _backward(mesh: Mesh, saved: Any, delta: Any) -> Any:
    def host(phases: Array, x: Array, delta: Array) -> tuple[Array, Array]:
        return borrowing(mesh, phases).vjp(x)[1](delta)

    likes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in saved]
    return tuple(_on_host(host, likes, *saved, delta, vmap="sequential"))


_propagate.defvjp(_forward, _backward)


def propagate(mesh: Mesh, phases: Any, x: Any) -> Any:
    """`mesh.with_phases(phases)(x)` under `jit`, `grad` and `vmap`.

    The result has the mesh's dtype, or complex64 outside JAX's 64-bit mode.
    """
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    phases, x = jnp.asarray(phases), jnp.asarray(x)
    # Arrays of the same shape and type, with no data, get the usual errors while tracing.
    _checks.vector("phases", np.broadcast_to(phases.dtype.type(0), phases.shape), mesh.phases.size)
    _checks.ports("x", np.broadcast_to(0, x.shape), mesh.n)
    if not isinstance(phases, jax.core.Tracer):
        _checks.finite("phases", np.asarray(phases))
    dtype = jax.dtypes.canonicalize_dtype(mesh.dtype)
    return _propagate(mesh, phases.astype(jnp.result_type(phases, jnp.float32)), x.astype(dtype))
