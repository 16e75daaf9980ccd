"""Argument checks. Each error names the argument, what came and what was expected."""

import math
import numbers
from concurrent.futures import Executor
from typing import Any

import numpy as np

from . import Array, Seed
from .cgroup import free_memory

ALWAYS_FITS = 64 * 2**20  # smaller requests are not worth the cost of asking


def integer(name: str, value: Any, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def number(name: str, value: Any) -> float:
    """A finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """A number in [0, 1)."""
    if not 0 <= number(name, value) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {value}")
    return float(value)


def _advice_on(value: Any) -> str | None:
    """For a tensor that NumPy cannot read, or a list of them: one that is traced, or on a GPU."""
    while isinstance(value, (list, tuple)) and value:
        value = value[0]
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if "torch" in libraries:
        return (
            "is a PyTorch tensor that NumPy cannot read. For gradients, use fastmesh.interop.torch "
            "or fdfd.interop.torch; for its values alone, pass tensor.numpy(force=True)"
        )
    if libraries & {"jax", "jaxlib"}:
        return (
            "is a JAX array that NumPy cannot read. Under jit, grad or vmap, use "
            "fastmesh.interop.jax or fdfd.interop.jax"
        )
    return None


def numeric(name: str, value: Any) -> Array:
    """An array of real or complex numbers, not copied if it is one already."""
    if type(value) is not np.ndarray:
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill or drop them first")
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array: {error}") from None
        except (TypeError, RuntimeError) as error:
            if (advice := _advice_on(value)) is None:
                raise
            raise TypeError(f"{name} {advice}") from error
    if value.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got an array of dtype {value.dtype}")
    return value


def real(name: str, value: Any) -> Array:
    array = numeric(name, value)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex values ({array.dtype})")
    return array


def finite(name: str, array: Array) -> Array:
    good = np.isfinite(array)
    if not good.all():
        where = np.unravel_index(np.argmin(good), array.shape)
        index = f"[{', '.join(map(str, where))}]" if where else ""
        raise ValueError(f"{name} must be finite, but {name}{index} is {array[where]}")
    return array


def vector(name: str, value: Any, size: int) -> Array:
    """A real array of shape (size,)."""
    is_real = type(value) is np.ndarray and value.dtype.kind == "f"  # quicker than the checks
    array = value if is_real else real(name, value)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {array.shape}")
    return array


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        expected = "None, a non-negative integer or a numpy.random.Generator"
        raise type(error)(f"seed must be {expected}, got {seed!r}") from None


def entropy(seed: Seed) -> int:
    """A number from which to derive one independent seed for each part of a job."""
    return int(generator(seed).integers(2**63))


def frozen(array: Array) -> Array:
    """Make an array that we own read-only."""
    array.setflags(write=False)
    return array


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def shaped(name: str, value: Any, shape: tuple[int, ...], source: str) -> Array:
    """An array of numbers with the shape of another one."""
    array = numeric(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape of {source}, {shape}, got {array.shape}")
    return array


def choice(name: str, value: Any, options: tuple[str | None, ...]) -> None:
    if not isinstance(value, (str, type(None))) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def not_negative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return float(value)


def ports(name: str, value: Any, n: int) -> Array:
    """Fields of shape (..., n)."""
    fields = numeric(name, value)
    if fields.shape[-1:] != (n,):
        raise ValueError(
            f"{name} must have shape (..., {n}), with the ports on the last axis, "
            f"got {fields.shape}"
        )
    return fields


def listed(name: str, value: Any, what: str) -> list[Any]:
    try:
        items = iter(value)  # `torch.compile` cannot follow `np.iterable`
    except TypeError:
        raise TypeError(f"{name} must be a list of {what}, got {value!r}") from None
    return list(items)


def executor(value: Any) -> None:
    if value is not None and not isinstance(value, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {value!r}; "
            "for Dask, pass client.get_executor()"
        )


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if isinstance(value, type) or not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance such as fastmesh.{example}, got {value!r}")


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, str) or not np.iterable(value):
        raise TypeError(f"{name} must be a pair (x, y), got {value!r}")
    parts = tuple(value)
    if len(parts) != 2:
        raise ValueError(f"{name} must be a pair (x, y), got {len(parts)} values")
    return parts


def point(name: str, value: Any) -> tuple[float, float]:
    x, y = pair(name, value)
    return number(name, x), number(name, y)


def exact(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Finite numbers of a given shape."""
    array = numeric(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return finite(name, array)


def _readable(size: float) -> str:
    if size >= 2**64:  # an integer can be past the range of floats
        return "over 16 EiB"
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"


def memory(size: float, what: str, advice: str = "") -> None:
    """Raise MemoryError unless `size` bytes are free."""
    if size > ALWAYS_FITS and size > (free := free_memory()):
        raise MemoryError(
            f"{what} would need {_readable(size)} of memory, "
            f"but only {_readable(free)} is available{'; ' * bool(advice)}{advice}"
        )
