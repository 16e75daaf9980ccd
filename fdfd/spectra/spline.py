"""Interpolating between the wavelengths of a sweep.

A long guide turns its phase quickly, and a spline through the real and imaginary parts would cut
across that circle and lose power. So each entry may shed its mean delay first, and get it back
afterwards. A spline of another degree, and one through half the points, estimate the error.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from _fastmesh import Array
from ..accuracy import warn

_MOST_ERROR = 0.01
"""The estimated error of an entry above which there is a warning."""

_MOST_ADVANCE = 1.0  # radians per step, which no choice of reference planes explains
_ADVICE = "sweep more wavelengths, which a tolerance makes cheap"


class Spline(NamedTuple):
    known: Array
    terms: Array
    """Of a polynomial from each known wavelength on, the highest first."""
    delays: Array
    """For each entry, the slope of its phase against the inverse of the wavelength."""

    def __call__(self, at: Any, xp: Any = np) -> Any:
        piece = xp.clip(xp.searchsorted(self.known, at) - 1, 0, self.terms.shape[1] - 1)
        start = xp.asarray(self.known)[piece][..., None, None]
        at = at[..., None, None]
        value = 0
        for term in self.terms:
            value = value * (at - start) + xp.asarray(term)[piece]
        return value * xp.exp(1j * self.delays * (start - at) / (start * at))


def _mean_delays(known: Array, s: Array) -> Array:
    """The finest steps tell how many whole turns the others hold. Bright ones count the most."""
    steps = np.diff(1 / known)[:, None, None]
    phasors = s[1:] * s[:-1].conj()
    delays = np.zeros(s.shape[1:])
    for longest in (1.5 * abs(steps).min(), np.inf):
        weights = abs(phasors) * (abs(steps) <= longest)
        rest = np.angle(phasors * np.exp(-1j * delays * steps))
        delays += (weights * steps * rest).sum(0) / ((weights * steps**2).sum(0) + 1e-300)
    return delays


def _errors(known: Array, slow: Array) -> Array:
    """The estimated error of a spline through the values `slow`, for each step and entry."""
    count = len(known)
    middles = (known[1:] + known[:-1]) / 2
    if count == 2:
        return np.asarray(abs(slow[1:] - slow[:1]) / 2)
    other = make_interp_spline(known, slow, 5 if count > 5 else min(count - 2, 2))
    errors = abs(CubicSpline(known, slow)(middles) - other(middles))
    if count > 4:  # with half the spacing, a spline's error falls 16 times at best
        left_out = slice(1, -1, 2)
        halved = abs(CubicSpline(known[::2], slow[::2])(known[left_out]) - slow[left_out]) / 16
        errors[1 : 2 * len(halved) : 2] = np.maximum(errors[1 : 2 * len(halved) : 2], halved)
    return np.asarray(errors)


def spline_through(known: Array, s: Array) -> Spline:
    """For rising wavelengths in micrometres. It warns if they are too far apart."""
    if len(known) == 1:
        return Spline(known, s[None], np.zeros(s.shape[1:]))
    delays = _mean_delays(known, s)
    carriers = np.exp(1j * delays * (1 / known - 1 / known[0])[:, None, None])
    plain = _errors(known, s)
    shed = _errors(known, s / carriers)
    sheds = shed.max(axis=0) < plain.max(axis=0)
    delays = delays * sheds
    carriers = np.where(sheds, carriers, 1)
    errors = np.where(sheds & (len(known) > 2), shed, plain)  # two points fit any delay
    advances = delays * np.diff(1 / known).max() * (abs(s).max(axis=0) > _MOST_ERROR)
    if errors.max() > _MOST_ERROR:
        near = known[errors.max(axis=(1, 2)).argmax()]
        warn("spline", f"s changes too fast near {near:g} um to be interpolated; {_ADVICE}")
    elif advances.max() > _MOST_ADVANCE:
        warn(
            "spline",
            "the phase of s rises with the wavelength, as if light left before it came. If s is "
            f"from a Touchstone file, conjugate it. Otherwise it turns too fast; {_ADVICE}",
        )
    return Spline(known, CubicSpline(known, s / carriers).c * carriers[:-1], delays)
