"""The S-matrix in JAX, through host callbacks."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import Array
from ..ports import Port, Scattering, lines_of
from ..simulation import Simulation, check_simulation, operator_of, scatter, solver_of
from ..solver.checked import lock_of

__all__ = ["s_matrix"]


def _on_host(function: Callable[..., Any], results: list[Any], *arguments: Any) -> list[Any]:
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
        words = jax.pure_callback(host, shapes, *map(_words, arrays), vmap_method="sequential")
        return [word.view(like.dtype) for word, like in zip(words, results, strict=True)]

    @call.defjvp
    def refuse(*_: Any) -> Any:  # JAX takes the derivative of a word to be zero
        raise NotImplementedError("an fdfd S-matrix has only first derivatives, in reverse mode")

    return list(call(*arguments))


def _words(array: Any) -> Any:
    return array.view(jnp.uint32)


def s_matrix(sim: Simulation, eps: Any, ports: Iterable[Port]) -> Any:
    """Update `sim` to `eps`, and give its S-matrix. The backward pass needs no solve.

    The wavelength is the one that `sim` has when this is called, or traced.
    """
    check_simulation(sim)
    operator, eps = operator_of(sim), jnp.asarray(eps)
    if eps.shape != operator.shape:
        raise ValueError(f"eps must have shape {operator.shape}, got {eps.shape}")
    eps = eps.astype(jnp.result_type(eps, jnp.float32))
    listed = [line.port for line in lines_of(operator, ports)]
    real, dtype = eps.dtype, jnp.result_type(eps, jnp.complex64)
    s_type = jax.ShapeDtypeStruct((len(listed),) * 2, dtype)
    fields_type = jax.ShapeDtypeStruct((len(listed), *eps.shape), dtype)

    def solve(values: Any) -> tuple[Array, ...]:
        with lock_of(solver_of(sim)):
            sim.update(values, operator.wavelength)
            return scatter(sim, listed, True)[1:]

    def differentiate(*arguments: Any) -> list[Array]:
        values, *solved, delta = (np.asarray(argument, complex) for argument in arguments)
        slope = Scattering(replace(operator, eps=values), *solved).pullback(delta)
        return [slope if real.kind == "c" else slope.real]

    def forward(values: Any) -> Any:
        solved = _on_host(solve, [s_type, fields_type, fields_type], values)
        return solved[0], (values, *solved)

    def backward(saved: Any, delta: Any) -> Any:
        result = jax.ShapeDtypeStruct(operator.shape, real)
        return tuple(_on_host(differentiate, [result], *saved, delta))

    function = jax.custom_vjp(lambda values: forward(values)[0])
    function.defvjp(forward, backward)
    return function(eps)
