"""Figures of devices and fields. They are made without pyplot, and need no display."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ._checks import Array
from .devices import MziMesh
from .devices.mzi import platform_of
from .interference import TrimResult


def _image(axes: Axes, device: MziMesh, values: Array, title: str, **style: object) -> None:
    nx, ny = device.eps.shape
    dl = platform_of(device).dl
    options = {"origin": "lower", "extent": (0, nx * dl, 0, ny * dl), "aspect": "auto", **style}
    image = axes.imshow(values.T, **options)  # type: ignore[arg-type]
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_ylabel("y (µm)")
    axes.figure.colorbar(image, ax=axes, pad=0.01, aspect=8)


def draw_device(axes: Axes, device: MziMesh, title: str) -> None:
    _image(axes, device, device.eps, title, cmap="Greys")
    dl = platform_of(device).dl
    for x, y in device.shifters:
        size = (x.stop - x.start) * dl, (y.stop - y.start) * dl
        axes.add_patch(Rectangle((x.start * dl, y.start * dl), *size, color="dodgerblue"))


def draw_map(axes: Axes, device: MziMesh, values: Array, title: str, limit: float = 0) -> None:
    """A signed real map, with white at zero."""
    limit = limit or float(np.abs(values).max())
    _image(axes, device, values, title, cmap="RdBu_r", vmin=-limit, vmax=limit)


def trim_panels(device: MziMesh, result: TrimResult) -> Figure:
    """The six panels of the paper's Fig. 3."""
    figure = Figure(figsize=(14, 10), dpi=130, layout="constrained")
    axes = figure.subplots(6, 1, sharex=True)
    draw_device(axes[0], device, "(a) permittivity, with the phase shifters in blue")
    draw_map(
        axes[1], device, result.original.real, "(b) original field, Re e: x enters at the left"
    )
    draw_map(axes[2], device, result.adjoint.real, "(c) adjoint field: δ enters at the right")
    draw_map(axes[3], device, result.time_reversed.real, "(d) time-reversed adjoint, from the left")
    limit = float(np.abs(result.adjoint_gradient).max())
    draw_map(axes[4], device, result.adjoint_gradient, "(e) dL/dε by the adjoint method", limit)
    title = f"(f) dL/dε from intensities alone: cosine similarity {result.similarity:.4f}"
    draw_map(axes[5], device, result.trim_gradient, title, limit)
    axes[5].set_xlabel("x (µm)")
    return figure


def agreement_against_loss(rows: list[tuple[float, float, float]]) -> Figure:
    """Rows hold the mean loss, the mode-dependent loss and the similarity."""
    figure = Figure(figsize=(6, 4), dpi=130, layout="constrained")
    axes = figure.subplots()
    loss, _, similarity = np.array(rows).T
    axes.plot(100 * loss, similarity, "o-")
    axes.set(xlabel="power lost in the device (%)", ylabel="cosine similarity with the adjoint map")
    axes.set_title("TRIM on a device with an absorbing top guide")
    axes.grid(alpha=0.3)
    return figure
