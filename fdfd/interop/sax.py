"""A swept S-matrix as a model for SAX circuits. It needs only JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import checks
from _fastmesh.modules import showing_defaults
from ..spectra.spline import spline_through
from ..spectra.touchstone import check_spectrum

__all__ = ["model"]

_SAX_WAVELENGTH = 1.55  # that of its own parts


def model(
    wavelengths: ArrayLike, s: ArrayLike, ports: Iterable[str] | None = None, *, unit: float = 1e-6
) -> Callable[..., dict[tuple[str, str], jax.Array]]:
    """An interpolation of `s`, whose setting is `wl`, in micrometres.

    It warns if the sweep is too coarse. Beyond the sweep it raises, or gives NaN where `wl` is
    traced. In a circuit, `wl` is 1.55 by default.

    It takes each entry's mean delay out, and fits a cubic spline to the rest, so a long guide keeps
    its power. The warning comes where it estimates an error over 0.01. A phase must turn by less
    than π from one wavelength to the next: whole turns cannot be seen.

    Args:
        ports: Their names. By default `o1`, `o2`, ….
        unit: That of `wavelengths`, in metres.
    """
    known, matrices = check_spectrum(wavelengths, s)
    known = known * (checks.positive("unit", unit) / 1e-6)
    size = matrices.shape[1]
    names = [f"o{k + 1}" for k in range(size)] if ports is None else [*ports]
    if len({name for name in names if isinstance(name, str)}) != size or len(names) != size:
        raise ValueError(f"ports must be {size} different names, got {ports!r}")
    spline = spline_through(known, matrices)
    low = known[0] * (1 - 1e-6)
    high = known[-1] * (1 + 1e-6)
    usual = _SAX_WAVELENGTH if low <= _SAX_WAVELENGTH <= high else float(known[len(known) // 2])

    def swept_model(*, wl: Any = usual) -> dict[tuple[str, str], Any]:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(wl)):
            given = np.asarray(wl, float)
            if (beyond := given[~((given >= low) & (given <= high))]).size:
                raise ValueError(
                    f"the sweep runs from {known[0]:g} to {known[-1]:g} um, and does not reach "
                    f"wl = {beyond[0]:g}"
                )
        at = jnp.asarray(wl, float)
        value = spline(jnp.where((at >= low) & (at <= high), at, jnp.nan), jnp)
        return {(a, b): value[..., j, i] for i, a in enumerate(names) for j, b in enumerate(names)}

    # SAX finds the ports by a call with no settings, but a circuit passes the signature's.
    return showing_defaults(swept_model, wl=_SAX_WAVELENGTH)
