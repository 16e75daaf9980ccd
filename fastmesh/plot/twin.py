"""A twin's fit, and the flaws that it found."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..calibration.powers.driving import is_idle
from ..calibration.powers.records import fractions_of
from ..calibration.powers.twin import Twin
from ..kernels.cell import COUPLER
from ..mesh import hardware_of
from .mesh import draw_values

_MOST_POINTS = 20_000
"""The most readings in the scatter plot. More would only hide each other."""


def draw_twin(twin: Twin) -> Figure:
    figure = Figure(figsize=(13, 5), dpi=110, layout="constrained")
    fit, chip = figure.subplots(1, 2, width_ratios=(1, 2.1))
    design = twin.design
    architecture = hardware_of(twin.design).architecture
    drives, ports, powers = (part[: _MOST_POINTS // design.n] for part in twin.records)
    shares = fractions_of(powers)
    fit.axline((0, 0), slope=1, color="0.7", linewidth=0.8, zorder=0)
    fit.plot(twin.powers(drives, ports).ravel(), shares.ravel(), ".", markersize=2, alpha=0.5)
    fit.set(
        xlabel="predicted share of the light", ylabel="measured", xlim=(-0.03, 1), ylim=(-0.03, 1)
    )
    fit.set_title(f"error {twin.error:.2%} on records kept back")

    squares = np.square(twin.records.drives.clip(*twin.limits))
    heat = np.ptp(squares + twin.bends * squares**2, axis=0)
    spans = np.full(design.phases.size, np.nan)
    spans[twin.heaters] = twin.gains[twin.heaters, np.arange(len(heat))] * heat / np.pi
    spans[is_idle(design, design.n)] = np.nan  # powers say nothing of these
    draw_values(design, spans, "a heater's span in the log (π)", "viridis", Normalize(), chip)
    stations = architecture.cell.stations[np.array(architecture.cell.elements) == COUPLER]
    along = architecture.layout.column_numbers()[:, None] + stations
    across = np.broadcast_to(architecture.layout.pairs().mean(axis=1)[:, None], along.shape)
    limit = abs(design.splitter_error).max() + 1e-9
    size = min(50, 3000 / design.phases.size)
    marks = chip.scatter(
        along, across, size, design.splitter_error, cmap="RdBu_r", vmin=-limit, vmax=limit, zorder=4
    )
    figure.colorbar(marks, ax=chip, label="splitter error (rad)", pad=0.01)
    suspects = architecture.places[:, twin.heaters[[*twin.suspects]]]
    chip.plot(*suspects, "o", markersize=14, markerfacecolor="none", color="red", zorder=5)
    chip.set_title("heaters (squares; suspects are ringed) and splitters (dots)")
    return figure
