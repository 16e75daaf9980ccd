"""What our primitives share: their types across devices, and running them outside `jit`.

All arguments and results of a call have equally many *leading* axes, which `vmap` has added.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from . import lowering

_type_of = getattr(jax, "typeof", None) or jax.core.get_aval


def _spec(aval: Any) -> tuple[Any, ...]:
    """For each axis, the explicit axis of devices over which it is spread, or None."""
    spec = tuple(getattr(getattr(aval, "sharding", None), "spec", ()))
    return spec + (None,) * (aval.ndim - len(spec))


def result_type(
    arguments: Sequence[Any], leading: int, shape: tuple[int, ...], model: Any, last: int
) -> Any:
    """Like `model`, and spread as it is along its `last` axes. Leading axes follow any argument."""
    spread = [argument for argument in arguments if any(_spec(argument))]
    if not spread:
        return model.update(shape=shape, weak_type=False, **_unspread(model, len(shape)))
    spec = [next(filter(None, (_spec(a)[k] for a in spread)), None) for k in range(leading)]
    spec += [None] * (len(shape) - leading - last) + [*_spec(model)[model.ndim - last :]]
    sharding = NamedSharding(spread[0].sharding.mesh, PartitionSpec(*spec))
    return model.update(shape=shape, weak_type=False, sharding=sharding)


def _unspread(model: Any, rank: int) -> dict[str, Any]:
    if rank == model.ndim or getattr(model, "sharding", None) is None:
        return {}
    return {"sharding": NamedSharding(model.sharding.mesh, PartitionSpec(*[None] * rank))}


def summed(array: Any, shape: tuple[int, ...]) -> Any:
    """The adjoint of an argument of this shape, which was broadcast."""
    axes = tuple(axis for axis, side in enumerate(shape) if side != array.shape[axis])
    return array.sum(axes, keepdims=True) if axes else array


def varying_alike(first: Any, second: Any) -> tuple[Any, Any]:
    """In `shard_map`, an empty sum makes each vary over the devices that the other does.

    Releases that lack `get_abstract_mesh` do not track what varies either.
    """
    grid = getattr(jax.sharding, "get_abstract_mesh", lambda: None)()
    if not getattr(grid, "manual_axes", ()):
        return first, second
    zeros = [jax.lax.stop_gradient(array).ravel()[:0].real.sum() for array in (first, second)]
    return first + zeros[1].astype(first.dtype), second + zeros[0].astype(second.dtype)


def _run_now(types: Callable[..., Any], *arguments: Any, operation: lowering.HostFunction) -> Any:
    """This compiles nothing. The results lie where the arguments do."""
    results = operation([*map(np.asarray, arguments)])
    homes = [a.sharding for a in arguments if isinstance(a, jax.Array) and a.committed]
    if grids := [home.mesh for home in homes if isinstance(home, NamedSharding)]:
        avals = types(*map(_type_of, arguments), operation=operation)
        places = [NamedSharding(grids[0], PartitionSpec(*_spec(aval))) for aval in avals]
        return [*map(jax.device_put, results, places)]
    home = next((home for home in homes if len(home.device_set) == 1), None)
    return [jax.device_put(result, home) for result in results]


def define(name: str, types: Callable[..., Any], lower: Callable[..., Any]) -> Any:
    """A primitive whose one parameter is its `operation`. `lower` serves the CPU."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(types)
    primitive.def_impl(functools.partial(_run_now, types))
    mlir.register_lowering(primitive, lowering.lower_elsewhere)
    mlir.register_lowering(primitive, lower, platform="cpu")
    return primitive
