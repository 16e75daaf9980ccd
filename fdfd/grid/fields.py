"""What follows from a solved field: the other components, the power flow and the intensity.

Units make the impedance of vacuum 1, and time goes as `exp(−iωt)`.
"""

import numpy as np

from _fastmesh import Array
from .operator import Operator, centred


def components(operator: Operator, field: Array) -> tuple[Array, Array]:
    """`H = ∇×E/(ik₀)` for Ez, or `E = i∇×H/(k₀ε)` for Hz, at the cell centres."""
    factor = (-1j if operator.polarization == "Ez" else 1j) / operator.k0
    by_x, by_y = (centred(operator.flow(field, axis), axis) for axis in range(2))
    return factor * by_y, -factor * by_x


def face_flux(operator: Operator, field: Array, axis: int) -> Array:
    """`½ Re(E × H*)` through each face. In this form the grid conserves power exactly."""
    before, after = operator.sides(field, axis)
    product = np.conj(before + after) * operator.slope(field, axis)
    if edges := operator.edges:  # the two diagonal links that cross the face at each of its ends
        (a, b), (c, d) = (operator.sides(side, 1 - axis) for side in (before, after))
        product += centred(edges.corners * (a.conj() * d - b.conj() * c), 1 - axis) / operator.dl
    return np.asarray(product.imag / (4 * operator.k0))


def intensity(operator: Operator, field: Array) -> Array:
    """`|E|²` in each cell, as a transparent detector would see it."""
    if operator.polarization == "Ez":
        return np.asarray(np.abs(field) ** 2)
    by_x, by_y = (centred(np.abs(operator.slope(field, axis)) ** 2, axis) for axis in range(2))
    return np.asarray((by_x + by_y) / operator.k0**2)
