"""A guide with a Bragg grating, which sends much of the light back."""

import numpy as np

from ..geometry.raster import rasterize
from ..geometry.shapes import guide
from ..ports.lines import Port
from ..simulation import Simulation


def bragg_grating(depth: float = 0.607) -> tuple[Simulation, list[Port]]:
    """A ripple of this depth in the core's permittivity. It fades in and out, to radiate little."""
    length = 9.2
    dl = 0.04
    core = rasterize([(guide((0, 1.8), (length, 1.8), 0.32), 1.0)], (length, 3.6), dl, 0.0)
    x = (np.arange(len(core)) + 0.5) * dl - length / 2
    ripple = depth * np.cos(2 * np.pi * x / 0.31) * np.cos(np.pi * (x / 7).clip(-0.5, 0.5)) ** 2
    eps = 1.44**2 + core * (2.85**2 - 1.44**2 + ripple[:, None])
    return Simulation(eps), [Port((0.8, 1.8), 2.2, "+x"), Port((length - 0.8, 1.8), 2.2, "-x")]
