"""Fitting offsets, splitter errors and loss to a record of pulses at random phases.

The far ports depend on all offsets at once, and say nothing until most are nearly right. The
monitors of the first column depend on a few, each through one cosine. So the offsets are found
column by column from the monitors, and only then is everything fitted to the ports. Each monitor
counts relative to its own mean, and need not be calibrated.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ..engine.gates import NEPERS_PER_DB, Misfit
from ..mesh import Mesh, hardware_of
from ..programming import Coordinates
from ..programming.descent import descend

_COLUMN_STEPS, _PORT_STEPS = 60, 6000


class Pulses(NamedTuple):
    """A row for each. The light that was sent has power 1."""

    phases: Array
    sent: Array
    received: Array
    powers: Array


def parameters_of(mesh: Mesh) -> Array:
    parts = mesh.phase_offset, mesh.splitter_error, NEPERS_PER_DB * mesh.loss_db
    return np.concatenate(parts, axis=None)


def misfit_of(design: Mesh, pulses: Pulses) -> Misfit:
    means = pulses.powers.mean(axis=0)
    shares = np.divide(pulses.powers, means, np.ones(pulses.powers.shape), where=means > 0)
    gates, couplers = hardware_of(design).architecture.gates, design.splitter_error.size
    return Misfit(gates, couplers, pulses.phases, pulses.sent, pulses.received, shares / design.n)


def _improved(
    design: Mesh,
    misfit: Callable[[Array], tuple[float, Array]],
    start: Array,
    free: int,
    steps: int,
    settled: float,
) -> Array:
    """A descent in the first `free` parameters."""
    coordinates, count = Coordinates(design, on_average=True), design.phases.size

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
    """Parameters with offsets from the monitors, and with the right loss overall."""
    light = np.mean(np.sum(abs(pulses.received) ** 2, axis=1))
    misfit = misfit_of(design, pulses._replace(received=pulses.received / np.sqrt(light)))
    parameters, count = parameters_of(design), design.phases.size
    first_loss = len(parameters) - design.loss_db.size
    loss, parameters[first_loss:] = parameters[first_loss:].copy(), 0
    parameters[:count] += rng.normal(0, 0.3, count)  # off any saddle
    ends = np.flatnonzero(misfit.places[:, 2] >= first_loss)[design.n - 1 :: design.n]
    for end in [*ends, None]:
        stage = functools.partial(misfit, at_monitors=True, at_ports=end is None, gates=end)
        parameters = _improved(design, stage, parameters, count, _COLUMN_STEPS, 1e-3)
        each_column()
    if loss.size:
        parameters[first_loss:] = loss - loss.mean() - np.log(light) / (2 * design.depth)
    return parameters


def refined(design: Mesh, pulses: Pulses, parameters: Array) -> Array:
    misfit = functools.partial(misfit_of(design, pulses), at_monitors=False, at_ports=True)
    return _improved(design, misfit, parameters, len(parameters), _PORT_STEPS, 1e-5)


def _without_gain(design: Mesh, loss: Array) -> Array:
    """What both inputs of an MZI share acts as it would on both outputs, so gain can be moved.

    One pass each way finds loss to cancel it, if any path through it has enough.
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
    offsets, errors, loss = np.split(
        parameters, np.cumsum([design.phases.size, design.splitter_error.size])
    )
    loss = _without_gain(design, loss.reshape(design.loss_db.shape) / NEPERS_PER_DB)
    return design.with_hardware(
        errors.reshape(design.splitter_error.shape), loss, offsets % (2 * np.pi)
    )
