"""A mesh at other wavelengths than the one that it was programmed for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from .core import Mesh
from .ensemble import Ensemble


def coupler_error(bar_power: ArrayLike, cross_power: ArrayLike) -> Array:
    """The splitter error, in radians, of a coupler with these two output powers. Loss cancels."""
    given = {"bar_power": bar_power, "cross_power": cross_power}
    bar, cross = (checks.finite(name, checks.real(name, value)) for name, value in given.items())
    checks.shaped("cross_power", cross, bar.shape, "bar_power")
    if (bar < 0).any() or (cross < 0).any() or not (bar + cross).all():
        raise ValueError("powers must not be negative, nor both 0; convert dB with 10 ** (dB / 10)")
    return np.asarray(np.arctan2(np.sqrt(cross), np.sqrt(bar)) - np.pi / 4)


def checked_wavelengths(name: str, value: ArrayLike) -> Array:
    values = checks.finite(name, checks.real(name, value)).astype(float)
    if values.ndim != 1 or not values.size or values.min() <= 0:
        raise ValueError(f"{name} must be a list of positive numbers, got {value!r}")
    return values


class Curve:
    """A coupler's error against wavelength: a number, a function, or `(wavelengths, errors)`."""

    def __init__(self, curve: Any) -> None:
        self.table: tuple[Array, Array] | None = None
        self.function: Callable[[Any], Any] = curve
        if callable(curve):
            return
        values = checks.finite("curve", checks.real("curve", curve)).astype(float)
        if not values.ndim:
            self.function = lambda wavelengths: values + 0 * wavelengths
            return
        if values.ndim != 2 or len(values) != 2:
            raise ValueError(
                "curve must be a number, a function of the wavelength, or a pair "
                f"(wavelengths, errors), got shape {values.shape}"
            )
        known, places = np.unique(checked_wavelengths("curve[0]", values[0]), return_inverse=True)
        self.table = known, np.bincount(places, values[1]) / np.bincount(places)

    def check_range(self, wavelengths: Array) -> None:
        if self.table is not None and not self.covers(wavelengths).all():
            low, high = self.table[0][[0, -1]]
            raise ValueError(
                f"curve runs from {low:g} to {high:g}, and does not reach the wavelength "
                f"{wavelengths[~self.covers(wavelengths)][0]:g}; do their units differ?"
            )

    def covers(self, wavelengths: Any) -> Any:
        assert self.table is not None
        low, high = self.table[0][[0, -1]]
        return (wavelengths >= low * (1 - 1e-6)) & (wavelengths <= high * (1 + 1e-6))

    def __call__(self, wavelengths: Any, xp: Any = np) -> Any:
        """NaN beyond a table. `xp` is the wavelengths' library."""
        if self.table is None:
            return self.function(wavelengths)
        return xp.where(self.covers(wavelengths), xp.interp(wavelengths, *self.table), np.nan)


def check_center(center: float, wavelengths: Array) -> None:
    if not (abs(np.log(wavelengths / center)) < np.log(10)).all():
        raise ValueError(
            f"center = {center:g} is far from the wavelengths, {wavelengths.min():g} to "
            f"{wavelengths.max():g}; do their units differ?"
        )


def across_band(
    mesh: Mesh, wavelengths: ArrayLike, curve: Any, *, center: float = 1.55
) -> Ensemble:
    """The mesh at each wavelength, with its phases set for `center`.

    Each phase is scaled by `center / wavelength`, and `curve` is added to every splitter error.
    Offsets and loss stay as they are.

    Args:
        curve: The couplers' error in radians: a function of an array of wavelengths, or a pair
            `(wavelengths, errors)` that is interpolated linearly, or one number.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    values = checked_wavelengths("wavelengths", wavelengths)
    shared = Curve(curve)
    check_center(checks.positive("center", center), values)
    shared.check_range(values)
    errors = checks.finite(
        "curve(wavelengths)", checks.vector("curve(wavelengths)", shared(values), len(values))
    )
    return Ensemble(
        mesh,
        phases=np.outer(center / values, mesh.phases),
        splitter_error=mesh.splitter_error + errors[:, None, None],
    )
