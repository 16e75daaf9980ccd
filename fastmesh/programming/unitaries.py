"""Taking a matrix that was rounded, or is in single precision, as the unitary it stands for."""

import warnings
from collections.abc import Callable

import numpy as np

from _fastmesh import Array

_EXACT = 1e-12  # a deviation of U U† from I that needs no repair
_ROUNDING = 3e-4  # the furthest that an entry may be from that of the nearest unitary
_NOTABLE = 1e-6
"""A matrix that is further from unitary than this was not merely rounded to single precision."""


def nearest_unitaries(given: Array, name_of: Callable[[int], str], advice: str) -> Array:
    """A complex128 copy of a stack of finite matrices, each replaced by the nearest unitary.

    Four decimals move an entry by 7e-5 at most, and the nearest unitary by about as much again.
    """
    stack = np.array(given, np.complex128, order="C")
    with np.errstate(all="ignore"):
        gram = (stack @ stack.conj().swapaxes(1, 2)).reshape(len(stack), stack.shape[1] ** 2)
        gram[:, :: stack.shape[1] + 1] -= 1
        off = np.flatnonzero(~(np.abs(gram.view(float)).max(axis=1) <= _EXACT))
    if not len(off):
        return stack
    left, values, right = np.linalg.svd(stack[off])
    nearest = left @ right
    distances = np.abs(values - 1).max(axis=1)
    refused = ~(np.abs(nearest - stack[off]).max(axis=(1, 2)) <= _ROUNDING)
    worst = np.argmax(refused if refused.any() else distances)
    name = name_of(off[worst])
    distance = f"{distances[worst]:.3g} in the spectral norm"
    if refused.any():
        raise ValueError(
            f"{name} is not unitary: its distance from the nearest one is {distance}, which "
            f"rounding to four decimals cannot explain{advice}"
        )
    if distances[worst] > _NOTABLE:
        message = f"{name} is taken as the nearest unitary, at a distance of {distance}"
        warnings.warn(message, UserWarning, stacklevel=3)
    stack[off] = nearest
    return stack
