"""A swept S-matrix as a model for SAX circuits. It needs only JAX."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from .. import _checks
from ..doubts import doubt
from ..touchstone import check_spectrum

__all__ = ["model"]

_MOST_ERROR = 0.01


def model(
    wavelengths: ArrayLike, s: ArrayLike, ports: Iterable[str] | None = None, *, unit: float = 1e-6
) -> Callable[..., Any]:
    """A cubic spline through `s`, whose setting is `wl`, in micrometres.

    Beyond the sweep it raises, or gives NaN where `wl` is traced.

    Args:
        ports: Their names. By default `o1`, `o2`, ….
        unit: That of `wavelengths`, in metres.
    """
    known, matrices = check_spectrum(wavelengths, s)
    known, size = known * (_checks.length("unit", unit) / 1e-6), matrices.shape[1]
    names = [f"o{k + 1}" for k in range(size)] if ports is None else [*ports]
    if len({name for name in names if isinstance(name, str)}) != size or len(names) != size:
        raise ValueError(f"ports must be {size} different names, got {ports!r}")
    terms = CubicSpline(known, matrices).c if len(known) > 1 else matrices[None]
    if len(known) > 4:  # with half the spacing, a spline's error falls 16 times at best
        between = slice(1, -1, 2)
        errors = abs(CubicSpline(known[::2], matrices[::2])(known[between]) - matrices[between])
        if errors.max() > 16 * _MOST_ERROR:
            doubt(
                "spline",
                f"s changes too fast near {known[between][errors.max(axis=(1, 2)).argmax()]:g} um "
                "to be interpolated; sweep more wavelengths, which a tolerance makes cheap",
            )
    low, high = known[0] * (1 - 1e-6), known[-1] * (1 + 1e-6)
    middle = float(known[len(known) // 2])

    def swept_model(*, wl: Any = middle) -> dict[tuple[str, str], Any]:
        at = jnp.asarray(wl, float)
        inside = (at >= low) & (at <= high)
        if not isinstance(inside, jax.core.Tracer) and not inside.all():
            raise ValueError(
                f"the sweep runs from {known[0]:g} to {known[-1]:g} um, and does not reach "
                f"wl = {np.asarray(at)[~np.asarray(inside)][0]:g}"
            )
        piece = jnp.clip(jnp.searchsorted(known, at) - 1, 0, terms.shape[1] - 1)
        offset = jnp.where(inside, at - jnp.asarray(known)[piece], jnp.nan)[..., None, None]
        value = 0 * offset
        for term in terms:
            value = value * offset + jnp.asarray(term)[piece]
        return {(a, b): value[..., j, i] for i, a in enumerate(names) for j, b in enumerate(names)}

    return swept_model
