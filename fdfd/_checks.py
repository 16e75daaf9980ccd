"""Argument checks. fdfd stands on its own, so it shares none with fastmesh."""

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from _fastmesh.cgroup import free_memory

Array: TypeAlias = NDArray[Any]


def count(name: str, value: Any, minimum: int = 0) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def scalar(name: str, value: Any, *, positive: bool = False) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value) or (positive and float(value) <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, got {value}")
    return float(value)


def length(name: str, value: Any) -> float:
    return scalar(name, value, positive=True)


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, str) or not np.iterable(value):
        raise TypeError(f"{name} must be a pair (x, y), got {value!r}")
    parts = tuple(value)
    if len(parts) != 2:
        raise ValueError(f"{name} must be a pair (x, y), got {len(parts)} values")
    return parts


def point(name: str, value: Any) -> tuple[float, float]:
    x, y = pair(name, value)
    return scalar(name, x), scalar(name, y)


def choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if not isinstance(value, (str, type(None))) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def numbers_of(name: str, value: Any) -> Array:
    """An array of numbers, not copied if it is one already."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got an array of dtype {array.dtype}")
    return array


def finite(name: str, array: Array) -> Array:
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise ValueError(f"{name} must be finite, but {name}{where} is {array[tuple(where)]}")
    return array


def exact(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Finite numbers of a given shape."""
    array = numbers_of(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return finite(name, array)


def wavelengths(value: Any) -> Array:
    array = numbers_of("wavelengths", value)
    if array.ndim != 1:
        raise ValueError(f"wavelengths must be a list of numbers, got shape {array.shape}")
    return np.array([length("each of wavelengths", each) for each in array.tolist()])


def memory(size: float, what: str) -> None:
    """Raise MemoryError unless `size` bytes are free."""
    if size > 2**26 and size > (free := free_memory()):
        raise MemoryError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory, "
            f"but only {free / 2**30:,.1f} GiB is available"
        )
