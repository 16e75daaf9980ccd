"""Fitting offsets, splitter errors and loss to pulses at random phases.

The far ports depend on all offsets at once, and say nothing until most are nearly right. The
monitors of the first column depend on a few, each through one cosine. So the offsets are found
column by column from the monitors, and only then is everything fitted to the ports.
"""

import functools
from collections.abc import Callable

import numpy as np

from _fastmesh import Array
from ...kernels.cell import NEPERS_PER_DB
from ...mesh import Mesh
from ...programming import Coordinates
from ...programming.descent import descend
from .model import PulseMisfit, Pulses, parameters_of

_COLUMN_STEPS = 60
"""The most steps of a descent for each column. It need only come near, since every later column's
descent goes on with it.
"""

_PORT_STEPS = 6000
"""The most steps of the last descent, which usually settles long before."""


def _improved(
    design: Mesh,
    misfit: Callable[[Array], tuple[float, Array]],
    start: Array,
    free: int,
    steps: int,
    settled: float,
) -> Array:
    """The parameters after a descent in the first `free` of them. `steps` and `settled` are as for
    `descend`.

    The offsets move in the coordinates of `programming/coordinates.py`, averaged over the random
    phases.
    """
    coordinates = Coordinates(design, on_average=True)
    count = design.phases.size

    def parameters(place: Array) -> Array:
        moved = start.copy()
        moved[:count] += coordinates.change(place[:count])
        moved[count:free] += place[count:]
        return moved

    def objective(place: Array) -> tuple[float, Array]:
        value, slope = misfit(parameters(place))
        coordinates.slope(slope[:count])
        return value, slope[:free]

    return parameters(descend(objective, np.zeros(free), steps, settled)[0])


def first_guess(
    design: Mesh, pulses: Pulses, rng: np.random.Generator, each_column: Callable[[], object]
) -> Array:
    """Parameters with offsets from the monitors, and with the right loss overall.

    The offsets are fitted without loss, to readings that are scaled to unit power. `each_column` is
    called after each column.
    """
    light = np.mean(np.sum(abs(pulses.received) ** 2, axis=1))
    misfit = PulseMisfit(design, pulses._replace(received=pulses.received / np.sqrt(light)))
    parameters = parameters_of(design)
    count = design.phases.size
    first_loss = len(parameters) - design.loss_db.size
    loss = parameters[first_loss:].copy()
    parameters[first_loss:] = 0
    parameters[:count] += rng.normal(0, 0.3, count)  # to leave any saddle point
    ends = np.flatnonzero(misfit.places[:, 2] >= first_loss)[design.n - 1 :: design.n]
    for end in [*ends, None]:
        up_to_column = functools.partial(misfit, at_monitors=True, at_ports=end is None, end=end)
        parameters = _improved(design, up_to_column, parameters, count, _COLUMN_STEPS, 1e-3)
        each_column()
    if loss.size:
        parameters[first_loss:] = loss - loss.mean() - np.log(light) / (2 * design.depth)
    return parameters


def refined(design: Mesh, pulses: Pulses, parameters: Array) -> Array:
    """The parameters that fit the fields at the ports best, from this start."""
    misfit = functools.partial(PulseMisfit(design, pulses), at_monitors=False, at_ports=True)
    return _improved(design, misfit, parameters, len(parameters), _PORT_STEPS, 1e-5)


def _without_gain(design: Mesh, loss: Array) -> Array:
    """Losses in dB that give the same matrix as these, and of which none is negative.

    A fit cannot tell loss that both inputs of an MZI share from the same loss on both outputs, and
    so may leave gain in one place and too much loss in another. Moving the gain along, once forward
    and once backward, finds the loss that cancels it, if any path through it has enough.
    """
    loss = loss.copy()
    steps = [*zip(loss, loss[1:], design.columns[1:], strict=False)]
    for source, sink, pairs in [*steps, *((b, a, pairs) for a, b, pairs in steps[::-1])]:
        gain = np.minimum(source, 0)
        gain[pairs] = gain[pairs].min(axis=1, keepdims=True)
        source -= gain
        sink += gain
    return loss.clip(0)


def as_mesh(design: Mesh, parameters: Array) -> Mesh:
    """The design, with these parameters as its hardware."""
    offsets, errors, loss = np.split(
        parameters, np.cumsum([design.phases.size, design.splitter_error.size])
    )
    loss = _without_gain(design, loss.reshape(design.loss_db.shape) / NEPERS_PER_DB)
    return design.with_hardware(
        errors.reshape(design.splitter_error.shape), loss, offsets % (2 * np.pi)
    )
