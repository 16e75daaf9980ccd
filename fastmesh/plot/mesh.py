"""A picture of a mesh.

Column `c` spans `c` to `c + 1` along the page. Its couplers are at 0.2 and 0.6 of that span,
its θ shifters at 0.4 and its φ shifters at 0.85.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..mesh import Mesh, engine_of, hardware_of, rows_of

_MOST_GUIDES = 20_000  # ports × columns; beyond that only the shifters are drawn


def _guides(mesh: Mesh) -> Array:
    """(3, depth, n, points, 2): each waveguide before, between and after a column's couplers."""
    column, port = hardware_of(mesh).layout.positions()
    pull = np.zeros((mesh.depth, mesh.n))
    pull[column, port], pull[column, port + 1] = 0.42, -0.42
    along = np.linspace([0, 0.2, 0.6], [0.2, 0.6, 1], 17).T[:, None, None]
    bend = np.where(along < 0.8, np.sin(along * np.pi / 0.4) ** 4, 0)
    x = np.arange(mesh.depth)[:, None, None] + along
    y = np.arange(mesh.n)[:, None] + pull[..., None] * bend
    return np.stack(np.broadcast_arrays(x, y), axis=-1)


def _guide_powers(mesh: Mesh, powers: Array) -> Array:
    """(3, depth, n). An MZI's lower arm carries what the monitors on the upper arm do not see."""
    layout, out = hardware_of(mesh).layout, np.empty((3, mesh.depth, mesh.n))
    now, monitors = powers[: mesh.n], powers[mesh.n :].reshape(2, -1)
    for column in range(mesh.depth):
        upper = monitors[:, slice(*layout.offsets[column : column + 2])]
        port = column % 2 + 2 * np.arange(upper.shape[1])
        out[:, column] = now
        out[1:, column, port], out[1:, column, port + 1] = upper, now[port] + now[port + 1] - upper
        now = out[2, column] * 10 ** (-mesh.loss_db[column] / 10)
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
    """
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    _checks.choice("color", color, ("phase", "power", "gradient"))
    values, label, colours, norm = _values(mesh, color, x, delta)
    if axes is None:
        size = min(14, 3 + 0.9 * mesh.depth), min(9, 1.5 + 0.4 * mesh.n)
        axes = Figure(figsize=size, dpi=120, layout="constrained").subplots()
    figure = axes.get_figure(root=True)
    assert figure is not None
    width, height = axes.get_position().size * figure.get_size_inches() * 72
    unit = min(9, 0.3 * width / (mesh.depth + 1), 0.7 * height / mesh.n)  # a shifter's side

    detailed = 0 < mesh.n * mesh.depth <= _MOST_GUIDES
    if detailed:
        paths = list(_guides(mesh).reshape(-1, 17, 2))
        axes.hlines(range(mesh.n), -0.4, 0, colors="0.7", linewidths=unit / 5)
        axes.add_collection(LineCollection(paths, colors="0.7", linewidths=unit / 5))
        if color == "power":
            lit = _guide_powers(mesh, values).ravel().clip(0)
            norm.vmax = max(lit.max(), values.max()) or 1
            light = LineCollection(paths, array=lit, cmap=colours, norm=norm, linewidths=unit / 3)
            light.set_alpha(np.clip(10 * norm(lit), 0, 1))
            axes.add_collection(light)
    column, port = hardware_of(mesh).layout.positions()
    along = np.concatenate([np.full(mesh.n, -0.2), column + 0.4, column + 0.85])
    across = np.concatenate([np.arange(mesh.n), port, port])
    style: dict[str, Any] = {"edgecolors": "0.3", "linewidths": unit / 18 * detailed, "zorder": 3}
    marks = axes.scatter(
        along, across, max(unit, 1) ** 2, values, marker="s", cmap=colours, norm=norm, **style
    )
    figure.colorbar(marks, ax=axes, label=label, pad=0.01)
    axes.set(
        xlim=(-0.5, mesh.depth + 0.1), ylim=(mesh.n - 0.5, -0.5), xlabel="column", ylabel="port"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
