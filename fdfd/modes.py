"""Guided modes of a slab, on the same grid as the 2D problem, so that they match it exactly."""

import cmath
from dataclasses import dataclass

import numpy as np

from ._checks import Array

_MOST_POWER_OUTSIDE = 1e-3


@dataclass(frozen=True, eq=False)
class Mode:
    profile: Array
    """Ez or Hz in each cell across the port, for a power of 1. Its first lobe is positive."""
    index: complex
    """The effective index, a float if the guide has no loss."""
    _weight: Array
    """1 for Ez and 1/ε for Hz. Modes are orthogonal under it, without a conjugate."""
    _step: complex
    """The phase gained per cell on the grid. It tends to `k₀·index·dl` as `dl` shrinks."""


def _eigenmodes(eps: Array, k0_dl: float, polarization: str) -> tuple[Array, Array, Array]:
    """Values of `(β·dl)²`, largest first, their profiles as columns, and the weights."""
    from scipy import linalg

    if polarization == "Ez":
        weight, links, mass = np.ones(len(eps)), np.ones(len(eps) + 1), eps
    else:
        padded = np.pad(eps, 1, "edge")
        weight, links, mass = 1 / eps, 2 / (padded[:-1] + padded[1:]), np.ones(len(eps))
    root = np.emath.sqrt(weight)
    diagonal = (k0_dl**2 * mass - links[:-1] - links[1:]) / weight
    beside = links[1:-1] / (root[:-1] * root[1:])
    if np.iscomplexobj(diagonal) or np.iscomplexobj(beside):
        values, vectors = linalg.eig(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))
    else:
        values, vectors = linalg.eigh_tridiagonal(diagonal, beside)
    order = np.argsort(-values.real)
    return values[order], vectors[:, order] / root[:, None], weight


def guided_mode(eps: Array, number: int, k0: float, dl: float, polarization: str) -> Mode:
    """Mode `number` of a line of cells, which must hold all of it. Raises ValueError."""
    eps = eps if eps.imag.any() else eps.real
    cladding = max(eps[0].real, eps[-1].real)
    if eps.real.max() <= cladding and eps.real.min() > 0:
        raise ValueError(
            "no core lies inside it with cladding on both sides: "
            "it is narrower than its guide's mode, or it misses the guide"
        )
    values, profiles, weight = _eigenmodes(eps, k0 * dl, polarization)
    guided = int(np.sum(values.real > max(cladding, 0) * (k0 * dl) ** 2))
    if number >= guided:
        raise ValueError(
            f"mode {number} is past cut-off, or the port is too narrow for it: "
            f"{guided} guided mode{'s' * (guided != 1)} found"
        )
    value, profile = values[number], profiles[:, number]
    if value.real >= 4:
        raise ValueError(f"mode {number} has under two cells per wavelength; reduce dl")

    # The window's walls force the mode to 0. Its slope there tells what a free tail would hold.
    decay = np.sqrt(value.real - (k0 * dl) ** 2 * eps[[0, -1]].real)
    density = np.abs(weight * profile**2)
    outside = np.sum(density[[0, -1]] / (8 * decay**3)) / density.sum()
    if outside > _MOST_POWER_OUTSIDE:
        raise ValueError(
            f"it is narrower than mode {number}: about {min(outside, 1):.1%} of the power "
            "lies outside it; widen the port, or centre it on the guide"
        )

    step = 2 * cmath.asin(cmath.sqrt(value) / 2)
    profile = profile / cmath.sqrt(np.sum(weight * profile**2) * cmath.sin(step) / (2 * k0))
    lobe = profile[np.argmax(np.abs(profile) > 0.3 * np.abs(profile).max())]
    profile = profile if lobe.real > 0 else -profile
    index = cmath.sqrt(value) / (k0 * dl)
    if np.isrealobj(profiles):
        return Mode(profile.real, index.real, weight, step)
    return Mode(profile, index, weight, step)


def step_of(mode: Mode) -> complex:
    """The phase by which a mode advances from one cell to the next."""
    return mode._step


def weight_of(mode: Mode) -> Array:
    return mode._weight
