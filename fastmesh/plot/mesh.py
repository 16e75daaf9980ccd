"""A picture of a mesh.

Column `c` spans `c` to `c + 1` along the page, and its cells' elements are spaced evenly in that
span. Neighbouring waveguides bend toward each other at a coupler. Others are joined by a cross.
"""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..kernels.cell import BELOW, COUPLER
from ..mesh import Mesh, engine_of, hardware_of, rows_of

_POINTS = 17
"""The points with which each bend of a waveguide is drawn."""

_MOST_GUIDES = 20_000  # ports × columns; beyond that only the shifters are drawn


def _stations(mesh: Mesh) -> Array:
    return hardware_of(mesh).architecture.cell.stations


def _is_coupler(mesh: Mesh) -> Array:
    return np.array(hardware_of(mesh).architecture.cell.elements) == COUPLER


def _guides(mesh: Mesh) -> Array:
    """(couplers + 1, depth, n, points, 2): each waveguide around and between the couplers."""
    layout = hardware_of(mesh).architecture.layout
    couplers = _stations(mesh)[_is_coupler(mesh)]
    column = layout.column_numbers()[:, None]
    pairs = layout.pairs()
    pull = np.zeros((mesh.depth, mesh.n))
    gaps = pairs[:, ::-1] - pairs
    pull[column, pairs] = 0.42 * gaps * (np.abs(gaps) == 1)
    along = np.linspace([0, *couplers], [*couplers, 1], _POINTS).T[:, None, None]
    distance = np.abs(along[..., None] - couplers).min(axis=-1) / _stations(mesh)[0]
    bend = np.cos(np.pi / 2 * np.minimum(distance, 1)) ** 4
    x = np.arange(mesh.depth)[:, None, None] + along
    y = np.arange(mesh.n)[:, None] + pull[..., None] * bend
    return np.stack(np.broadcast_arrays(x, y), axis=-1)


def _crosses(mesh: Mesh) -> Array:
    """(lines, 2, 2): the couplers between waveguides that are not neighbours."""
    layout = hardware_of(mesh).architecture.layout
    couplers = _stations(mesh)[_is_coupler(mesh)]
    pairs = layout.pairs()
    far = np.abs(pairs[:, 0] - pairs[:, 1]) > 1
    half = 0.6 * _stations(mesh)[0] * np.array([[-1, 1], [1, -1]])
    x = (layout.column_numbers()[far, None] + couplers)[..., None, None] + half
    return np.stack(np.broadcast_arrays(x, pairs[far, None, None]), axis=-1).reshape(-1, 2, 2)


def _guide_powers(mesh: Mesh, x: ArrayLike) -> Array:
    """(couplers + 1, depth, n). Not every stretch has a shifter, so the light is followed here."""
    design = hardware_of(mesh).architecture
    # The triangular factor of the batch has at most n rows, and the same sums of powers.
    field: Any = np.linalg.qr(rows_of(mesh, "x", x)[0].astype(complex), "r")
    phasors = np.exp(1j * (mesh.phases + mesh.phase_offset))
    angles = np.pi / 4 + mesh.splitter_error
    out = np.empty((design.cell.couplers + 1, mesh.depth, mesh.n))
    for column, pairs in enumerate(mesh.columns):
        standalone = design.standalone_steps == column
        np.multiply.at(
            field.T,
            design.standalone_ports[standalone],
            phasors[design.standalone_phases[standalone], None],
        )
        mzis = slice(*design.layout.offsets[column : column + 2])
        passed = 0
        for part in design.cell.elements:
            if part == COUPLER:
                out[passed, column] = np.sum(np.abs(field) ** 2, axis=0)
                angle = angles[mzis, passed, None]
                passed = passed + 1
                both = field[:, pairs]
                field[:, pairs] = np.cos(angle) * both + 1j * np.sin(angle) * both[..., ::-1]
            else:
                field[:, pairs[:, part // BELOW]] *= design.split(phasors)[1 + part % BELOW][mzis]
        out[passed, column] = np.sum(np.abs(field) ** 2, axis=0)
        field *= 10 ** (-mesh.loss_db[column] / 20)
    return out


def _values(mesh: Mesh, color: str, x: Any, delta: Any) -> tuple[Array, str, str, Normalize]:
    """What to show at each shifter, with its label, colour map and range."""
    if color == "phase":
        return mesh.phases % (2 * np.pi), "phase (rad)", "twilight", Normalize(0, 2 * np.pi)
    if x is None or (color == "gradient" and delta is None):
        raise ValueError(f"color={color!r} needs {'x' if color == 'power' else 'x and delta'}")
    if color == "power":
        powers = engine_of(mesh).monitor(rows_of(mesh, "x", x)[0], backward=False)[1]
        return powers, "optical power", "YlOrRd", PowerNorm(0.5, 0, powers.max() or 1)
    gradient = mesh.gradient(x, delta)
    limit = np.abs(gradient).max() or 1
    return gradient, "dL/dphase", "RdBu_r", Normalize(-limit, limit)


class _NotebookFigure(Figure):
    """Jupyter shows a plain `Figure` only once pyplot has drawn one. This shows in any kernel."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def draw_mesh(
    mesh: Mesh,
    color: str = "phase",
    *,
    x: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    axes: Axes | None = None,
) -> Figure:
    """Draw a mesh coloured by `"phase"`, the `"power"` of `x`, or the `"gradient"` of `x`, `delta`.

    It goes on `axes`, or on a new figure. The figure is returned.

    Beyond about 140 ports only the shifters are drawn.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    checks.choice("color", color, ("phase", "power", "gradient"))
    return draw_values(mesh, *_values(mesh, color, x, delta), axes, x if color == "power" else None)


def draw_values(
    mesh: Mesh,
    values: Array,
    label: str,
    colours: str,
    norm: Normalize,
    axes: Axes | None,
    x: ArrayLike | None = None,
) -> Figure:
    """A value at each shifter, and on the same scale the power of `x` in the waveguides."""
    if axes is None:
        size = min(14, 3 + 0.9 * mesh.depth), min(9, 1.5 + 0.4 * mesh.n)
        axes = _NotebookFigure(figsize=size, dpi=120, layout="constrained").subplots()
    figure = axes.get_figure(root=True)
    assert figure is not None
    width, height = axes.get_position().size * figure.get_size_inches() * 72
    unit = min(9, 0.3 * width / (mesh.depth + 1), 0.7 * height / mesh.n)  # a shifter's side

    detailed = 0 < mesh.n * mesh.depth <= _MOST_GUIDES
    if detailed:
        paths = list(_guides(mesh).reshape(-1, _POINTS, 2))
        for ends in [(-0.4, 0), (mesh.depth, mesh.depth + 0.4)]:
            axes.hlines(range(mesh.n), *ends, colors="0.7", linewidths=unit / 5)
        axes.add_collection(
            LineCollection(list(_crosses(mesh)), colors="0.6", linewidths=unit / 12)
        )
        axes.add_collection(LineCollection(paths, colors="0.7", linewidths=unit / 5))
        if x is not None:
            lit = _guide_powers(mesh, x).ravel()
            norm.vmax = max(lit.max(), values.max()) or 1
            light = LineCollection(paths, array=lit, cmap=colours, norm=norm, linewidths=unit / 3)
            light.set_alpha(np.clip(10 * norm(lit), 0, 1))
            axes.add_collection(light)
    along, across = hardware_of(mesh).architecture.places
    style: dict[str, Any] = {"edgecolors": "0.3", "linewidths": unit / 18 * detailed, "zorder": 3}
    marks = axes.scatter(
        along, across, max(unit, 1) ** 2, values, marker="s", cmap=colours, norm=norm, **style
    )
    figure.colorbar(marks, ax=axes, label=label, pad=0.01)
    axes.set(
        xlim=(-0.5, mesh.depth + 0.5), ylim=(mesh.n - 0.5, -0.5), xlabel="column", ylabel="port"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
