"""How far a model of a chip is from its records, with the gradient and the curvature of that.

Here the phases are `offsets + coupling @ (heat + bends·curve)`. A channel's *heat* is its squared
drive, less the mean and scaled to a range of 1. Its *curve* is the square of that, less the parts
that a constant and the heat can express. So both have mean 0 over the records and are uncorrelated,
and offsets, gains and bends can be fitted almost one by one.

Each record has a laser power of its own, which is eliminated by least squares. For the remaining
residual `r` and the noise's variance `σ²`, the record's cost is

    (ν/2)·log(1 + |r|²/(ν·σ²)),    with ν = `_TAIL`·n.

That is the usual `|r|²/2σ²` near the noise. Far above it, it grows only as a logarithm, so an
outlier does little harm.
"""

from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ...engine.elements import elements_at
from ...kernels.cell import NEPERS_PER_DB
from ...kernels.elements import output_powers, walk
from ...mesh import Mesh, hardware_of
from .records import RecordChunks

_TAIL = 4
"""A record counts half as much once its mean squared residual is this many times the noise's
variance.
"""

_DRAWS_PER_UNKNOWN = 14
"""The rows of the Jacobian that are sampled for each unknown, to estimate the curvature."""


class Model(NamedTuple):
    """A chip's parameters. The first four are called *shared*, since they act in the same way in
    every record, whatever its heat.
    """

    offsets: Array
    """(shifters,): the phases at the mean drives."""
    errors: Array
    """The splitter errors, flat."""
    efficiency: Array
    """(n,), of each output with its detector."""
    dark: Array
    """(n,): what each detector reads without light."""
    bends: Array
    """(channels,)."""
    coupling: Array
    """(shifters, channels)."""


def elements_of(design: Mesh, offsets: Array, errors: Array) -> walk.Elements:
    """The design with these offsets and splitter errors, for the element kernels.

    It keeps its own loss, less what all ports of a column share, since the laser's power takes
    that up.
    """
    angles = np.concatenate([offsets, np.pi / 4 + errors], axis=None)
    loss = design.loss_db - design.loss_db.min(axis=1, keepdims=True)
    nepers = NEPERS_PER_DB * loss.ravel() if loss.any() else np.empty(0)
    places = hardware_of(design).architecture.elements
    return elements_at(
        places[places[:, walk.PARAMETER] < angles.size + nepers.size], angles, nepers
    )


class _ChunkPass:
    """The model's forward pass for one chunk of records. Its arrays have a column for each record,
    and columns of zeros pad the chunk.
    """

    def __init__(self, elements: walk.Elements, model: Model, *chunk: Array) -> None:
        heat, self.curve, ports, readings = chunk
        self.elements = elements
        self.model = model
        self.heat = heat + model.bends[:, None] * self.curve
        self.phases = model.coupling @ self.heat
        self.fields = np.empty(2 * readings.size)
        self.powers = np.empty(readings.shape)
        output_powers.forward(elements, self.phases, ports, self.fields, self.powers)
        self.expected = model.efficiency[:, None] * self.powers
        self.is_record = readings.any(axis=0)
        light = (readings - model.dark[:, None]) * self.is_record
        self.norms = np.einsum("ij,ij->j", self.expected, self.expected) + 1e-30
        self.laser = np.einsum("ij,ij->j", self.expected, light) / self.norms
        self.residual = self.laser * self.expected - light
        self.squares = np.einsum("ij,ij->j", self.residual, self.residual)

    def weights(self, variance: float) -> Array:
        """For each record, the slope of its cost by `|r|²/2`."""
        return np.asarray(self.is_record / (variance + self.squares / (_TAIL * len(self.expected))))

    def slopes(self, cotangent: Array) -> Array:
        """(shared parameters, records): each record's derivatives of `Σ cotangent·residual`.

        The laser's power is held fixed. That is exact if the cotangent is orthogonal to `expected`,
        as the residual is.
        """
        n = len(cotangent)
        angles = self.elements.first_loss
        slopes = np.empty((angles + 2 * n, cotangent.shape[1]), "f")
        by_seen = cotangent * self.laser
        by_power = np.ascontiguousarray(by_seen * self.model.efficiency[:, None])
        output_powers.backward(self.elements, self.phases, self.fields, by_power, slopes[:angles])
        slopes[angles:-n], slopes[-n:] = by_seen * self.powers, cotangent
        return slopes


class PowerMisfit:
    """The cost of some records, as a function of a `Model`."""

    def __init__(
        self, design: Mesh, heat: Array, curve: Array, ports: Array, powers: Array
    ) -> None:
        """`heat` and `curve` are (records, channels), `ports` is (records,), and `powers` is
        (records, n).
        """
        self.design = design
        self.ports = ports
        self.count = len(ports)
        work = 40 * design.n_mzi + design.phases.size * heat.shape[1] // 4
        self.chunks = RecordChunks(work, heat.astype("f"), curve.astype("f"), ports, powers)
        self.heat_spreads = np.sum(heat**2, axis=0)
        self.curve_spreads = np.sum(curve**2, axis=0)

    def _for_chunks(self, model: Model, task: Any) -> Any:
        """A function of a chunk's arrays, which calls `task` with the model's `_ChunkPass` for
        them.
        """
        elements = elements_of(self.design, model.offsets, model.errors)
        single = model._replace(bends=model.bends.astype("f"), coupling=model.coupling.astype("f"))
        return lambda *chunk: task(_ChunkPass(elements, single, *chunk))

    def compared(self, model: Model) -> tuple[Array, Array]:
        """Two arrays of shape (records, n): the light that the model expects at each detector, and
        by how much that exceeds the light that was read.
        """
        found = self.chunks.rows(
            self._for_chunks(model, lambda p: np.stack([p.laser * p.expected, p.residual]))
        )
        return found[..., 0], found[..., 1]

    def laser_powers(self, model: Model) -> Array:
        """For each record, the factor on the model's powers that fits its readings best."""
        return self.chunks.rows(self._for_chunks(model, lambda own: own.laser))

    def __call__(self, model: Model, variance: float) -> tuple[float, Array, Array, Array]:
        """The cost, and its slopes by the shared parameters, by the bends and by the coupling."""
        size = len(model.offsets)
        tail = _TAIL * self.design.n

        def task(own: _ChunkPass) -> tuple[Any, ...]:
            slopes = own.slopes(own.weights(variance) * own.residual)
            by_bend = np.einsum("ij,ij->i", own.model.coupling.T @ slopes[:size], own.curve)
            value = 0.5 * tail * np.log1p(own.squares / (tail * variance)).sum()
            return value, slopes.sum(axis=1, dtype=float), by_bend, slopes[:size] @ own.heat.T

        value, shared, by_bend, by_coupling = self.chunks.total(self._for_chunks(model, task))
        return value, shared, by_bend, by_coupling

    def curvature(self, model: Model, variance: float) -> Array:
        """The Gauss–Newton matrix `JᵀJ` of the shared parameters.

        A record's Jacobian has `n` rows, and each costs a backward pass. So only a few mixtures of
        them are drawn for each record, from an orthogonal basis in turn, which gives the right sum
        on average.
        """
        n = self.design.n
        size = sum(part.size for part in model[:4])
        draws = min(n, -(-_DRAWS_PER_UNKNOWN * size // self.count))
        basis = np.fft.fft(np.eye(n)) / np.sqrt(draws)
        basis = basis.real + basis.imag  # Hartley's transform, which is real and orthogonal

        def task(own: _ChunkPass) -> tuple[Any, ...]:
            rows = []
            roots = np.sqrt(own.weights(variance))
            for draw in range(draws):
                cotangent = basis[:, (np.arange(len(roots)) * draws + draw) % n]
                # The laser's power takes up any change along `expected`.
                cotangent -= (
                    own.expected * np.einsum("ij,ij->j", own.expected, cotangent) / own.norms
                )
                rows.append(own.slopes(cotangent * roots))
            jacobian = np.concatenate(rows, axis=1).astype(float)
            return (jacobian @ jacobian.T,)

        return np.asarray(self.chunks.total(self._for_chunks(model, task))[0])
