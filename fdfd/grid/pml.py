"""The perfectly matched layer: its complex stretch, and how much of a plane wave it returns.

A wave `exp(ikx)` decays by `exp(−k ∫ Im s)` in the layer, and an evanescent one by
`exp(−|k| ∫ Re s)`. The stretch has two parts. A cubic one stops ordinary waves, with a total that
does not depend on the thickness, so that more cells make it smoother. Behind it rises a *tail*,
real as well as imaginary, for the waves of small `k` that get that far: grazing ones, and
diffraction orders on either side of their cut-off. The tail's total grows as the thickness squared.
"""

import math

import numpy as np

from _fastmesh import Array

_DECAY = 20.0  # −ln of the amplitude that the cubic part returns, head-on in vacuum
_USUAL = 15  # cells
_TAIL = 40.0  # about k₀ ∫ Im s over the tail of a periodic cell's usual layer


def stretch(depth: Array, cells: int, k0_dl: float, periodic_across: bool) -> Array:
    """`s` at depths from 0, where the layer starts, to 1 at the wall.

    All of a periodic cell's power can be in one grazing wave, so it always has a tail. In an open
    grid, where such waves carry little, the tail comes with the cells beyond the usual number.
    """
    size = max(cells, 1) / _USUAL
    total = _TAIL * size * (size if periodic_across else max(size - 1, 0))
    steepness = 5 + 2 * math.log(size)
    tail = total * (steepness + 3) * np.exp(steepness * (depth - 1))
    return np.asarray(1 + (2j * _DECAY + (1 + 1j) * tail) * depth**3 / (k0_dl * max(cells, 1)))


def reflection(squares: Array, cells: int, k0_dl: float) -> Array:
    """The amplitude that a periodic cell's layer returns, on the grid, for each `(k·dl)²`."""
    faces, centres = (
        stretch((np.arange(cells + 1) + shift) / cells, cells, k0_dl, True) for shift in (0, 0.5)
    )
    impedance = np.full(squares.shape, faces[-1])  # the field over its fall to the next cell
    for face, centre in zip(faces[-2::-1], centres[-2::-1], strict=True):
        impedance = face + 1 / (1 / impedance - squares * centre)
    step = np.exp(2j * np.arcsin(np.sqrt(squares + 0j) / 2))
    step = np.where(abs(step) > 1 + 1e-12, 1 / step, step)
    ratio = 1 - 1 / impedance
    return np.asarray(abs((ratio - step) / (1 / step - ratio)))
