"""The grid, its absorbing layers, and the matrix of the wave equation.

    Ez:  (−∇² − k₀²ε) e = b          Hz:  (−∇·ε⁻¹∇ − k₀²) h = b

Fields and ε live at cell centres, and derivatives on the faces between cells. An axis of `n`
cells has `n + 1` faces. In the PML each derivative is divided by a complex stretch `s`, and
each row is multiplied by `s_x·s_y`, which makes the matrix symmetric.
"""

import cmath
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _checks
from ._checks import Array

_PML_ORDER = 3
_PML_DECAY = 20.0  # −ln of the amplitude that returns from the back wall, head-on in vacuum
_FEWEST_CELLS_PER_WAVELENGTH = 10


def bytes_needed(shape: tuple[int, ...], lean: bool) -> float:
    """Peak memory of a solve. `lean` is PARDISO on a symmetric matrix, with half the factors."""
    factors = 16 * 4.0 * math.log2(min(shape) + 1)
    return math.prod(shape) * (750 + (1.0 if lean else 2.5) * factors)


@dataclass(frozen=True, eq=False)
class Operator:
    eps: Array
    wavelength: float
    dl: float
    pml: tuple[int, int]
    polarization: str
    bloch: tuple[float, float]

    @property
    def shape(self) -> tuple[int, int]:
        return self.eps.shape

    @property
    def k0(self) -> float:
        return 2 * math.pi / self.wavelength

    def check(self) -> None:
        """Refuse a set-up that has no meaningful solution, and warn of a poor one."""
        for name, cells, pml, bloch in zip("xy", self.shape, self.pml, self.bloch, strict=True):
            if 2 * pml >= cells:
                raise ValueError(
                    f"pml of {pml} cells on each side leaves no interior in the {cells} cells "
                    f"along {name}; the PML lies inside the array"
                )
            if pml and bloch:
                raise ValueError(
                    f"bloch needs a periodic axis, but {name} has a pml of {pml} cells"
                )
        sizes = f"dl = {self.dl:g} and wavelength = {self.wavelength:g}"
        if self.dl >= self.wavelength / 2:
            raise ValueError(
                f"{sizes} give at most two cells per wavelength; do their units differ?"
            )
        if max(self.shape) * self.dl < self.wavelength / 100:
            message = f"{sizes} make the grid under 1% of a wavelength; do their units differ?"
            warnings.warn(message, stacklevel=4)
        densest = math.sqrt(max(self.eps.real.max(), 1))
        resolution = self.wavelength / (densest * self.dl)
        if resolution < _FEWEST_CELLS_PER_WAVELENGTH:
            warnings.warn(
                f"only {resolution:.1f} cells per wavelength in the densest material; with fewer "
                f"than {_FEWEST_CELLS_PER_WAVELENGTH} the phase error is large, so reduce dl",
                stacklevel=4,
            )
        if self.polarization == "Hz":
            for axis in range(2):
                if not (faces := self._face_eps(axis)).all():
                    where = np.argwhere(faces == 0)[0].tolist()
                    raise ValueError(f"Hz divides by eps, which averages to 0 beside cell {where}")

    def _stretch(self, axis: int, on_faces: bool = False) -> Array:
        """`s` along one axis, shaped to broadcast over the grid."""
        cells, pml = self.shape[axis], self.pml[axis]
        position = np.arange(cells + 1.0) if on_faces else np.arange(cells) + 0.5
        depth = np.maximum(np.maximum(pml - position, position - (cells - pml)), 0) / max(pml, 1)
        peak = (_PML_ORDER + 1) * _PML_DECAY / (2 * self.k0 * self.dl * max(pml, 1))
        return np.expand_dims(1 + 1j * peak * depth**_PML_ORDER, 1 - axis)

    def _turn(self, axis: int) -> complex:
        """The factor that a field gains over one period, and 0 where the axis ends in a wall."""
        period = self.shape[axis] * self.dl
        return 0 if self.pml[axis] else cmath.exp(1j * self.bloch[axis] * period)

    def sides(self, field: Array, axis: int, adjoint: bool = False) -> tuple[Array, Array]:
        """The field before and after each face. An adjoint has the opposite Bloch phase."""
        turn = self._turn(axis).conjugate() if adjoint else self._turn(axis)
        before, after = (
            field.take([-1], axis - 2) * turn.conjugate(),
            field.take([0], axis - 2) * turn,
        )
        return np.concatenate([before, field], axis - 2), np.concatenate([field, after], axis - 2)

    def _face_eps(self, axis: int) -> Array:
        """The mean of the two cells, which keeps the tangential E continuous across a face."""
        widths = [(1, 1), (0, 0)] if axis == 0 else [(0, 0), (1, 1)]
        padded = (
            np.pad(self.eps, widths, "edge") if self.pml[axis] else np.pad(self.eps, widths, "wrap")
        )
        return centred(padded, axis)

    def face_weight(self, axis: int) -> Array | float:
        """What multiplies the gradient in the equation: `1/ε` for Hz."""
        return 1 / self._face_eps(axis) if self.polarization == "Hz" else 1.0

    def slope(self, field: Array, axis: int, adjoint: bool = False) -> Array:
        """The weighted derivative on each face. It is proportional to the other field."""
        before, after = self.sides(field, axis, adjoint)
        factor = self.face_weight(axis) / (self._stretch(axis, on_faces=True) * self.dl)
        return np.asarray((after - before) * factor)

    def matrix(self) -> Any:
        (nx, ny), size = self.shape, self.eps.size
        cell = np.arange(size, dtype=np.int32 if 5 * size < 2**31 else np.int64).reshape(nx, ny)
        values = np.empty((5, nx, ny), complex)  # −x, −y, centre, +y, +x: sorted by column
        columns = np.stack([cell - ny, cell - 1, cell, cell + 1, cell + ny])
        present = np.ones((5, nx, ny), bool)
        mass = self.eps if self.polarization == "Ez" else 1.0
        values[2] = -(self.k0**2) * self._stretch(0) * self._stretch(1) * mass
        for axis in range(2):
            link = self._stretch(1 - axis) / (self._stretch(axis, on_faces=True) * self.dl**2)
            link = np.moveaxis(link * self.face_weight(axis), axis, 0)
            v, c, p = (np.moveaxis(array, axis + 1, 1) for array in (values, columns, present))
            v[axis], v[4 - axis] = -link[:-1], -link[1:]
            v[2] += link[:-1] + link[1:]
            turn = self._turn(axis)
            for side, end, factor in ((axis, 0, turn.conjugate()), (4 - axis, -1, turn)):
                v[side, end] *= factor
                c[side, end], p[side, end] = c[2, -1 - end], bool(turn)
        pointers = np.append(0, np.cumsum(present.sum(axis=0))).astype(cell.dtype)
        data, indices = (
            a.reshape(5, size).T[present.reshape(5, size).T] for a in (values, columns)
        )
        return sp.csr_array((data, indices, pointers), (size, size))

    def sensitivity(self, original: Array, adjoint: Array) -> Array:
        """`−adjointᵀ (∂A/∂ε) original` for each cell's ε, summed over any leading axes."""
        original, adjoint = (field.reshape(-1, *self.shape) for field in (original, adjoint))
        if self.polarization == "Ez":
            products = np.einsum("kxy,kxy->xy", original, adjoint)
            return np.asarray(self.k0**2 * self._stretch(0) * self._stretch(1) * products)
        total = np.zeros(self.shape, complex)
        for axis in range(2):
            faces = np.einsum(
                "kxy,kxy->xy", self.slope(original, axis), self.slope(adjoint, axis, True)
            )
            faces *= self._stretch(axis, on_faces=True) * self._stretch(1 - axis)
            if self.pml[axis]:  # a face at the wall takes its ε from one cell, not two
                np.moveaxis(faces, axis, 0)[[0, -1]] *= 2
            total += centred(faces, axis)
        return total

    def fields(self, name: str, value: Any) -> Array:
        """Check an argument of shape (..., nx, ny)."""
        array = _checks.numbers_of(name, value)
        if array.shape[-2:] != self.shape:
            nx, ny = self.shape
            raise ValueError(f"{name} must have shape (..., {nx}, {ny}), got {array.shape}")
        _checks.memory(80 * array.size, f"{name}, of shape {array.shape},")
        return _checks.finite(name, array).astype(np.complex128, copy=False)


def centred(faces: Array, axis: int) -> Array:
    """The mean of neighbours along an axis of the grid: from faces to cells, or back."""
    along = np.moveaxis(faces, axis - 2, 0)
    return np.moveaxis((along[:-1] + along[1:]) / 2, 0, axis - 2)
