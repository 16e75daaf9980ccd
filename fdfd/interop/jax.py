"""The S-matrix in JAX, as a primitive."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..ports import Port, lines_of
from ..simulation import Simulation, operator_of
from . import _ffi
from ._host import REFUSAL, Operation, mapped, setting_of

__all__ = ["s_matrix"]

_primitive = Primitive("fdfd")
_primitive.multiple_results = True


def _apply(like: Operation, name: str, *arguments: Any) -> list[Any]:
    return list(_primitive.bind(*arguments, operation=replace(like, name=name)))


@_primitive.def_abstract_eval
def _types(*arguments: Any, operation: Operation) -> list[Any]:
    shapes = operation.result_shapes([argument.shape for argument in arguments], jnp)
    dtype = np.result_type(arguments[0].dtype, np.complex64)
    return [arguments[-1].update(shape=shape, dtype=dtype, weak_type=False) for shape in shapes]


def _jvp(arguments: Any, tangents: Any, *, operation: Operation) -> tuple[list[Any], list[Any]]:
    results, change = _apply(operation, operation.name, *arguments), tangents[-1]
    if operation.name == "solve":
        # The state's tangent only marks it as moving, so that a second derivative raises. JAX
        # would drop a constant one.
        change = change.astype(results[1].dtype)
        mark = jnp.broadcast_to(change[..., None, :, :], results[1].shape)
        return results, [*_apply(operation, "push", results[1], change), mark]
    if not isinstance(tangents[0], ad.Zero):
        raise NotImplementedError(REFUSAL)
    return results, _apply(operation, operation.name, arguments[0], change)


def _transpose(cotangents: Any, state: Any, linear: Any, *, operation: Operation) -> list[Any]:
    if isinstance(cotangents[0], ad.Zero):
        return [None, None]
    (adjoint,) = _apply(
        operation, "pull" if operation.name == "push" else "push", state, *cotangents
    )
    axes = [axis for axis, side in enumerate(linear.aval.shape) if side != adjoint.shape[axis]]
    return [None, adjoint.sum(axes, keepdims=True) if axes else adjoint]


def _batch(arguments: Any, axes: Any, *, operation: Operation) -> tuple[list[Any], list[int]]:
    results = _apply(operation, operation.name, *mapped(arguments, axes, jnp))
    return results, [0] * len(results)


_primitive.def_impl(_ffi.run_now)
mlir.register_lowering(_primitive, _ffi.lower_elsewhere)
mlir.register_lowering(_primitive, _ffi.lower, platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch


def s_matrix(sim: Simulation, eps: Any, ports: Iterable[Port]) -> Any:
    """Update `sim` to `eps`, and give its S-matrix. A first derivative needs no further solve.

    The wavelength is the one that `sim` has when this is called, or traced.
    """
    eps = jnp.asarray(eps)
    operation = Operation("solve", *setting_of(sim, eps.shape, ports))
    lines_of(operator_of(sim), operation.ports)  # a misplaced port raises now, and not inside XLA
    return _apply(operation, "solve", eps.astype(jnp.result_type(eps, jnp.float32)))[0]
