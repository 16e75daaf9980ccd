"""Settings that allow for a chip's known imperfections, by a descent on each tile's own error.

The descent aims at what is read out. For a real tile, splitter errors fall almost wholly into the
imaginary part, which homodyne detection ignores. To undo them MZI by MZI, as `correct` does, would
trade that harmless error for a smaller but real one, and make the weights worse.

All tiles descend together, each with the step lengths of Barzilai and Borwein, which need no line
search and no history. Such steps do not always go down, so each tile keeps its best point.
"""

from dataclasses import replace

import numpy as np

from _fastmesh import Array
from ..mesh import Imperfections
from ..mesh.imperfections import driver_steps
from ..parallel import cancellation
from .chip import TileChip, TileSettings

_STEPS = 40
"""At 8 ports and splitter errors of 0.02, these leave a tenth of the error."""

_HEATER_STEPS = 4
"""Each leaves as small a share of the heaters' error as their gain errors and crosstalk are."""

_VALUE_WEIGHT = 0.1
"""How much shorter the steps are for `σ`, which moves a tile more than a phase does."""

_LONGEST_STEP = 100.0


def _squares(residuals: Array) -> Array:
    parts = residuals.reshape(len(residuals), -1).view(np.finfo(residuals.dtype).dtype)
    return np.asarray(np.einsum("ij,ij->i", parts, parts))


def _products(a: TileSettings, b: TileSettings, weight: Array | float) -> Array:
    """Each tile's inner product, in which those of `σ` have a weight."""
    by_values = np.einsum("ij,ij->i", a.values, b.values)
    return np.asarray(np.einsum("sij,sij->i", a.phases, b.phases) + weight * by_values)


def _choose(is_better: Array, new: TileSettings, old: TileSettings) -> None:
    np.copyto(old.phases, new.phases, where=is_better[:, None])
    np.copyto(old.values, new.values, where=is_better[:, None])


def _highest_phase(imperfections: Imperfections) -> float | None:
    """Past the end of a turn a heater goes cold, and its gain error and its crosstalk jump. So
    with those, phases are kept from 0 to this. None means that they are free.
    """
    if not (imperfections.gain_std or imperfections.crosstalk):
        return None
    return 2 * np.pi * (1 - 1 / min(driver_steps(imperfections) or np.inf, 2.0**12))


def _descend(
    chip: TileChip, start: TileSettings, targets: Array, used: Array, highest: float | None
) -> TileSettings:
    """For targets whose largest singular value is 1."""
    is_complex = targets.dtype.kind == "c"

    def look(point: TileSettings) -> tuple[Array, TileSettings]:
        residuals = (chip.matrices(point, is_complex) - targets) * used
        return _squares(residuals), chip.gradient(point, residuals.conj())

    # The electronic gain makes up for the loss at once.
    passed = _squares(chip.matrices(start, True) * used)
    boost = np.sqrt(_squares(targets) / np.maximum(passed, 1e-24))
    weight = _VALUE_WEIGHT * np.maximum(boost, 1) ** 2
    point = TileSettings(start.phases, start.values * boost[:, None])
    best = TileSettings(*map(np.copy, point))
    least, slope = look(point)
    length = np.full_like(least, 1 / targets.shape[1])
    for step in range(_STEPS):
        cancellation.check()
        phases = point.phases - length[:, None] * slope.phases
        if highest is not None:
            np.clip(phases, 0, highest, out=phases)
        new = TileSettings(phases, point.values - (length * weight)[:, None] * slope.values)
        error, new_slope = look(new)
        _choose(error < least, new, best)
        least = np.minimum(least, error)
        move = TileSettings(*map(np.subtract, new, point))
        turn = TileSettings(*map(np.subtract, new_slope, slope))
        curvature = _products(move, turn, 1.0)
        if step % 2:
            above, below = _products(move, move, 1 / weight), curvature
        else:
            above, below = curvature, _products(turn, turn, weight)
        is_convex = (curvature > 0) & (below > 0)
        np.divide(np.minimum(above, _LONGEST_STEP * below), below, out=length, where=is_convex)
        point, slope = new, new_slope
    return best


def corrected(chip: TileChip, ideal: TileSettings, targets: Array, used: Array) -> TileSettings:
    """Better settings than the `ideal` ones. A tile for which none are found keeps those.

    Args:
        targets: The tiles' matrices.
        used: False for those of their entries that are only padding.
    """
    if all(array is None for array in chip.fabrication) and not chip.imperfections.crosstalk:
        return ideal
    smooth = replace(chip, imperfections=replace(chip.imperfections, phase_bits=None))
    gain = np.where(ideal.values[:, :1] > 0, ideal.values[:, :1], 1)
    scaled = targets / gain[..., None]
    start = TileSettings(ideal.phases, ideal.values / gain)
    if (highest := _highest_phase(chip.imperfections)) is not None:
        wanted = np.where(
            ideal.phases > np.pi + highest / 2, ideal.phases - 2 * np.pi, ideal.phases
        )
        start = start._replace(phases=wanted.clip(0, highest))
        for _ in range(_HEATER_STEPS):
            miss = smooth.reached(start).phases - wanted
            start = start._replace(phases=(start.phases - miss).clip(0, highest))
    phases, values = _descend(smooth, start, scaled, used, highest)
    found = TileSettings(phases, values * gain)
    before, after = (
        _squares(
            (chip.matrices(each, targets.dtype.kind == "c") - targets) / gain[..., None] * used
        )
        for each in (ideal, found)
    )
    _choose(~(after < before), ideal, found)
    return found
