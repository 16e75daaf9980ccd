"""The effective index of a layer, which stands for its thickness in a 2D model."""

from __future__ import annotations

import math

from _fastmesh import checks


def slab_index(
    thickness: float,
    core_index: float,
    cladding_index: float,
    wavelength: float = 1.55,
    polarization: str = "TE",
    *,
    cover_index: float | None = None,
    mode: int = 0,
) -> float:
    """The effective index of a slab's mode. Its square is the core's permittivity in 2D.

    A TE mode has its electric field in the plane, so it goes with `"Hz"`, and TM with `"Ez"`.
    `cover_index` is that above the slab, where it differs from the cladding below.
    """
    from scipy.optimize import brentq

    phase = 2 * math.pi * checks.positive("thickness", thickness)
    phase /= checks.positive("wavelength", wavelength)
    core = checks.positive("core_index", core_index)
    below = checks.positive("cladding_index", cladding_index)
    sides = below, below if cover_index is None else checks.positive("cover_index", cover_index)
    checks.choice("polarization", polarization, ("TE", "TM"))
    mode = checks.integer("mode", mode)
    if core <= max(sides):
        raise ValueError(f"core_index must exceed that around it, got {core:g} ≤ {max(sides):g}")
    if not 1e-3 < phase * core < 1e4:
        raise ValueError(
            f"thickness = {thickness:g} and wavelength = {wavelength:g} make no slab guide; "
            "do their units differ?"
        )

    def excess(index: float) -> float:
        """Half of the phase of a round trip across the slab, beyond that of the mode."""
        inside = math.sqrt(core**2 - index**2)
        total = -mode * math.pi
        for side in sides:
            ratio = (core / side) ** 2 if polarization == "TM" else 1
            total -= math.atan2(ratio * math.sqrt(index**2 - side**2), inside)
        return total + phase * inside

    if excess(max(sides)) <= 0:
        raise ValueError(
            f"{polarization} mode {mode} is past cut-off in a slab of thickness {thickness:g} "
            f"at wavelength {wavelength:g}"
        )
    return float(brentq(excess, max(sides), core, xtol=1e-15))
