"""The two indices of a 2D model that stands for guides of one width.

The layer's own index, with the cladding's beside it, confines light too weakly: silicon couplers
come out twice too strong. So both are chosen, at each wavelength, such that the 2D guide has the
effective index of the 3D one, and two guides side by side exchange power over the same length.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev

from ..accuracy import warn
from .stack import GuideSection, Stack, layer_index

Indices: TypeAlias = Callable[[float], tuple[float, float]]
"""From a wavelength to the indices of the core and of the cladding."""

_GAP = 1.6  # in decay lengths of the guide's tail: about where couplers are drawn
_LEAST_INDEX = 0.7  # of the cladding; the PML absorbs less below it


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-14))


class FlatGuide:
    """A guide in 2D, where a TE mode is solved as Hz, and a TM mode as Ez."""

    def __init__(self, width: float, wavelength: float, polarization: str) -> None:
        self.width = width
        self.k = 2 * math.pi / wavelength
        self.is_hz = polarization == "TE"

    def _excess(self, core: float, cladding: float, index: float, mirror: float = 1) -> float:
        """The phase across the guide, less that which its first mode would have. It is 0 at that
        mode's index.

        `mirror` scales the slope of one tail, as a neighbouring guide does.
        """
        inside = math.sqrt(core**2 - index**2)
        outside = math.sqrt(index**2 - cladding**2)
        slope = outside * ((core / cladding) ** 2 if self.is_hz else 1)
        walls = math.atan2(slope, inside) + math.atan2(slope * mirror, inside)
        return self.k * self.width * inside - walls

    def core(self, cladding: float, index: float) -> float:
        """The core's index for which the first mode has this effective `index`."""
        highest = math.hypot(index, math.pi / (self.k * self.width))
        return _root(lambda core: self._excess(core, cladding, index), index, highest)

    def index(self, core: float, cladding: float, order: int = 0, gap: float = math.inf) -> float:
        """The effective index of the mode of this `order`, or the cladding's if that is cut off.

        With a `gap`, it is that of two guides, whose order 0 is even and 1 odd.
        """

        def excess(index: float) -> float:
            if gap == math.inf:
                return self._excess(core, cladding, index) - order * math.pi
            mirror = math.tanh(self.k * math.sqrt(index**2 - cladding**2) * gap / 2)
            return self._excess(core, cladding, index, 1 / mirror if order else mirror)

        low = cladding * (1 + 1e-12)
        return _root(excess, low, core) if excess(low) > 0 else cladding

    def fit(self, index: float, splitting: float, gap: float) -> tuple[float, float]:
        """The indices of the core and the cladding for which one guide has this `index`, and the
        two modes of a pair with this `gap` differ by this `splitting`.
        """

        def error(cladding: float) -> float:
            core = self.core(cladding, index)
            return (
                self.index(core, cladding, 0, gap) - self.index(core, cladding, 1, gap) - splitting
            )

        # Coupling grows with the cladding's index, until the odd mode nears its cut-off.
        steps = index - (index - _LEAST_INDEX) * np.geomspace(1, 1e-4, 30)
        above = next((k for k, step in enumerate(steps) if error(step) > 0), 0)
        cladding = _root(error, *steps[above - 1 : above + 1]) if above else _LEAST_INDEX
        if abs(miss := error(cladding) / splitting) > 0.03:
            warn("fit", f"no 2D model has these guides' coupling; this one is off by {miss:+.0%}")
        return self.core(cladding, index), cladding


def of_the_slab(stack: Stack, polarization: str) -> Indices:
    return lambda wavelength: (
        layer_index(stack, wavelength, polarization),
        layer_index(stack, wavelength, polarization, etched=True),
    )


def fitted(
    stack: Stack, polarization: str, width: float, band: tuple[float, float], dl: float
) -> Indices:
    """The 3D modes are solved at a few wavelengths of the band, and interpolated.

    The fit allows for the phase error that cells of `dl` cause along x and y.
    """
    low, high = band
    count = 1 if low == high else 2 + math.ceil(20 * math.log(high / low))
    nodes = (low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, count))
    single = GuideSection(stack, width, low)
    own = []
    for wavelength in nodes:  # the longest first
        if (index := single.index(wavelength, polarization)) is None:
            raise ValueError(
                f"a guide {width:g} um wide has no {polarization} mode at {wavelength:g} um"
            )
        own.append(index)
    floor = layer_index(stack, high, polarization, etched=True)
    for gap in _GAP * high / (2 * np.pi * math.sqrt(own[0] ** 2 - floor**2)) * np.array([1, 2]):
        pair = GuideSection(stack, width, low, gap)
        both = [
            [pair.index(w, polarization, odd) or np.nan for odd in (False, True)] for w in nodes
        ]
        if ((splittings := np.array(both) @ [1, -1]) > 0).all():
            break
    else:
        raise ValueError(f"a guide {width:g} um wide is too near its cut-off for a fitted model")
    index_at, log_at = (
        Chebyshev.fit(nodes, y, count - 1, (low - 1e-6, high + 1e-6))
        for y in (own, np.log(splittings))
    )

    def indices(wavelength: float) -> tuple[float, float]:
        cell = math.pi * dl / wavelength
        on_grid = math.sin(min(cell * index_at(wavelength), 1)) / cell
        guide = FlatGuide(width, wavelength, polarization)
        return guide.fit(on_grid, math.exp(log_at(wavelength)), gap)

    return indices
