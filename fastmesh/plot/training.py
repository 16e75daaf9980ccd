"""Figures of training runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from _fastmesh import Array
from ..nn.network import Network
from ..nn.result import FitResult
from ..paper import ring_fields


def draw_runs(axes: Axes, runs: Sequence[FitResult], best: int) -> None:
    others = [run for index, run in enumerate(runs) if index != best]
    for index, run in enumerate(others):
        label = None if index else "other starts"
        axes.plot(run.history["loss"], color="0.8", linewidth=0.6, label=label)
    axes.plot(runs[best].history["loss"], linewidth=1.2, label="lowest training loss")
    axes.set(xlabel="step", yscale="log")
    axes.legend()


def _three_panels(title: str, runs: Sequence[FitResult], best: int) -> tuple[Figure, list[Axes]]:
    """A figure with the loss curves of all starts, and two panels to fill."""
    figure = Figure(figsize=(12.5, 4), dpi=120, layout="constrained")
    figure.suptitle(title)
    panels = list(figure.subplots(1, 3))
    draw_runs(panels[0], runs, best)
    panels[1].set_title("before training")
    panels[2].set_title("after training")
    return figure, panels


def xor(runs: Sequence[FitResult], best: int, start: Network, x: Array, targets: Array) -> Figure:
    figure, (curve, *panels) = _three_panels("XOR on two 3×3 meshes", runs, best)
    curve.set_ylabel("mean squared error")
    inputs = [f"[{a:.0f} {b:.0f}]" for a, b in x[:, :2].real]
    for panel, network in zip(panels, (start, runs[best].network), strict=True):
        panel.plot(inputs, np.abs(network(x)[:, 0]), "o", markersize=11, label="|output|")
        panel.plot(inputs, targets, "kx", markersize=9, label="target")
        panel.set_xlabel("input")
        panel.margins(0.12)
    panels[1].legend(loc="center")
    return figure


def ring(runs: Sequence[FitResult], best: int, start: Network, x: Array, labels: Array) -> Figure:
    figure, (curve, *panels) = _three_panels("Ring on six 4×4 meshes, with test points", runs, best)
    curve.set(ylabel="cross-entropy", yscale="linear", ylim=(0.3, 1.2))
    axis = np.linspace(-1, 1, 200)
    grid = ring_fields(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
    for panel, network in zip(panels, (start, runs[best].network), strict=True):
        margin = np.diff(network(grid)).reshape(axis.size, axis.size)
        chance = 1 / (1 + np.exp(-margin))
        image = panel.pcolormesh(axis, axis, chance, cmap="coolwarm", vmin=0, vmax=1)
        if margin.min() < 0 < margin.max():
            panel.contour(axis, axis, margin, [0], colors="k", linewidths=0.8)
        for label, colour in enumerate(["navy", "darkred"]):
            points = x[labels == label].real
            panel.scatter(points[:, 0], points[:, 1], 16, colour, edgecolors="w", linewidths=0.5)
        accuracy = np.mean(network(x).argmax(axis=1) == labels)
        panel.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        panel.set_title(f"{panel.get_title()}: {accuracy:.1%} right")
    figure.colorbar(image, ax=panels, label="probability of class 1 (red points)")
    return figure


def loss_curve(losses: Sequence[float]) -> Figure:
    figure = Figure(figsize=(6, 4), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(1, len(losses) + 1), losses, marker="." if len(losses) < 50 else "")
    axes.set(xlabel="epoch", ylabel="loss", title="Training loss", ylim=(min(0, *losses), None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def confusion(truth: Array, predicted: Array, classes: Sequence[str]) -> Figure:
    count = len(classes)
    cells = min(count, 200)  # beyond that, neighbouring classes share a cell
    table = np.histogram2d(truth, predicted, cells, [(-0.5, count - 0.5)] * 2)[0]
    figure = Figure(figsize=(7, 6), dpi=120, layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(table, cmap="Blues", vmin=0, extent=(-0.5, count - 0.5, count - 0.5, -0.5))
    figure.colorbar(image, label="test examples")
    title = f"{np.mean(truth == predicted):.1%} of {len(truth):,} test examples right"
    axes.set(xlabel="predicted class", ylabel="true class", title=title)
    if count <= 40:
        names = [name if len(name) <= 20 else name[:19] + "…" for name in classes]
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if max(map(len, names)) > 3 else {}
        axes.set_xticks(range(count), names, parse_math=False, **slant)
        axes.set_yticks(range(count), names, parse_math=False)
    if count <= 15:
        for row, column in np.argwhere(table):
            colour = "w" if table[row, column] > table.max() / 2 else "k"
            axes.text(
                column, row, f"{table[row, column]:.0f}", ha="center", va="center", c=colour, size=9
            )
    return figure
