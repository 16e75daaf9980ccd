"""The figure of `fastmesh fullwave`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from _fastmesh import Array
from ..nn.result import FitResult
from .training import draw_runs


def xor_fields(
    runs: Sequence[FitResult], best: int, x: Array, outputs: Array, fields: list[Array], dl: float
) -> Figure:
    """The loss curves, and for each input the intensity in both devices."""
    figure = Figure(figsize=(13, 9), dpi=100, layout="constrained")
    grid = figure.add_gridspec(5, 2, height_ratios=[2, 1, 1, 1, 1])
    curve = figure.add_subplot(grid[0, :])
    draw_runs(curve, runs, best)
    curve.set(ylabel="mean squared error", title="XOR on two full-wave devices, trained by TRIM")
    for column, stack in enumerate(fields):
        intensity = np.abs(stack) ** 2
        panels = []
        extent = 0, stack.shape[1] * dl, 0, stack.shape[2] * dl
        for row, picture in enumerate(intensity):
            panels.append(axes := figure.add_subplot(grid[row + 1, column]))
            style = {"origin": "lower", "aspect": "auto", "cmap": "inferno", "extent": extent}
            image = axes.imshow(picture.T, vmin=0, vmax=intensity.max(), **style)  # type: ignore[arg-type]
            first = "input [{:.0f} {:.0f}], first device".format(*x[row])
            second = f"after z², second device; top port squared: {abs(outputs[row]):.2f}"
            axes.set_title(second if column else first, fontsize=9, loc="left")
            axes.set(ylabel="y (µm)", xlabel="x (µm)" if row == 3 else "")
        figure.colorbar(image, ax=panels, label="|Ez|²", pad=0.01, aspect=40)
    return figure
