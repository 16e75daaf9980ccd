"""How far a model of a chip is from its records, with the gradient and the curvature of that.

The phases are `offsets + coupling @ (heat + bends·curve)`. Both `heat` and `curve` have mean 0 over
the records, and are uncorrelated, so that offsets, gains and bends can be fitted almost one by one.
Each record has a laser power of its own. Its misfit grows only as a logarithm once it is far above
the noise, so a wild one does little harm.
"""

from typing import Any, NamedTuple

import numpy as np

from _fastmesh import Array
from ..engine.gates import NEPERS_PER_DB, factors_of
from ..kernels.gates import lit, walk
from ..mesh import Mesh, hardware_of
from .records import Blocks

_TAIL = 4  # times the noise's variance: where a record starts to count less
_DRAWS_PER_UNKNOWN = 14


class Model(NamedTuple):
    """The first four, laid end to end, are those that all records share."""

    offsets: Array
    errors: Array
    efficiency: Array
    dark: Array
    bends: Array
    coupling: Array
    """(shifters, channels)."""


def gates_of(design: Mesh, offsets: Array, errors: Array) -> walk.Gates:
    """With the design's own loss, less what all of a column shares."""
    angles = np.concatenate([offsets, np.pi / 4 + errors], axis=None)
    loss = design.loss_db - design.loss_db.min(axis=1, keepdims=True)
    factors = factors_of(angles, NEPERS_PER_DB * loss[: None if loss.any() else 0].ravel())
    places = hardware_of(design).architecture.gates
    places = places[places[:, walk.PARAMETER] < len(factors)]
    return walk.Gates(places, angles.size, factors, factors[:0], np.empty(0, int))


class _Pass:
    """The light of one block of records."""

    def __init__(self, gates: walk.Gates, model: Model, *block: Array) -> None:
        heat, self.curve, ports, readings = block
        self.gates, self.model = gates, model
        self.heat = heat + model.bends[:, None] * self.curve
        self.phases, self.fields = model.coupling @ self.heat, np.empty(2 * readings.size)
        self.powers = np.empty(readings.shape)
        lit.shine(gates, self.phases, ports, self.fields, self.powers)
        self.seen, self.real = model.efficiency[:, None] * self.powers, readings.any(axis=0)
        light = (readings - model.dark[:, None]) * self.real
        self.norms = np.einsum("ij,ij->j", self.seen, self.seen) + 1e-30
        self.laser = np.einsum("ij,ij->j", self.seen, light) / self.norms
        self.residual = self.laser * self.seen - light
        self.squares = np.einsum("ij,ij->j", self.residual, self.residual)

    def weights(self, variance: float) -> Array:
        return np.asarray(self.real / (variance + self.squares / (_TAIL * len(self.seen))))

    def slopes(self, pull: Array) -> Array:
        """Of `Σ pull·residual`, for each record, by all that records share."""
        n, angles = len(pull), self.gates.first_loss
        slopes, by_seen = np.empty((angles + 2 * n, pull.shape[1]), "f"), pull * self.laser
        by_power = np.ascontiguousarray(by_seen * self.model.efficiency[:, None])
        lit.look_back(self.gates, self.phases, self.fields, by_power, slopes[:angles])
        slopes[angles:-n], slopes[-n:] = by_seen * self.powers, pull
        return slopes


class Misfit:
    def __init__(
        self, design: Mesh, heat: Array, curve: Array, ports: Array, powers: Array
    ) -> None:
        """Arrays have a row per record."""
        self.design, self.ports, self.count = design, ports, len(ports)
        work = 40 * design.n_mzi + design.phases.size * heat.shape[1] // 4
        self.blocks = Blocks(work, heat.astype("f"), curve.astype("f"), ports, powers)
        self.spreads = np.sum(heat**2, axis=0), np.sum(curve**2, axis=0)

    def _of(self, model: Model, task: Any) -> Any:
        gates = gates_of(self.design, model.offsets, model.errors)
        single = model._replace(bends=model.bends.astype("f"), coupling=model.coupling.astype("f"))
        return lambda *block: task(_Pass(gates, single, *block))

    def compared(self, model: Model) -> tuple[Array, Array]:
        """For each record, the light that the model expects at each detector, and its excess."""
        found = self.blocks.rows(
            self._of(model, lambda p: np.stack([p.laser * p.seen, p.residual]))
        )
        return found[..., 0], found[..., 1]

    def laser_powers(self, model: Model) -> Array:
        """For each record, the factor on the model's powers that fits its readings best."""
        return self.blocks.rows(self._of(model, lambda own: own.laser))

    def __call__(self, model: Model, variance: float) -> tuple[float, Array, Array, Array]:
        """Minus the log-likelihood, and its slopes by what is shared, the bends and coupling."""
        size, tail = len(model.offsets), _TAIL * self.design.n

        def task(own: _Pass) -> tuple[Any, ...]:
            slopes = own.slopes(own.weights(variance) * own.residual)
            by_bend = np.einsum("ij,ij->i", own.model.coupling.T @ slopes[:size], own.curve)
            value = 0.5 * tail * np.log1p(own.squares / (tail * variance)).sum()
            return value, slopes.sum(axis=1, dtype=float), by_bend, slopes[:size] @ own.heat.T

        value, shared, by_bend, by_coupling = self.blocks.total(self._of(model, task))
        return value, shared, by_bend, by_coupling

    def curvature(self, model: Model, variance: float) -> Array:
        """The Gauss–Newton matrix of what is shared, from some rows of each record's Jacobian."""
        n, size = self.design.n, sum(part.size for part in model[:4])
        draws = min(n, -(-_DRAWS_PER_UNKNOWN * size // self.count))
        basis = np.fft.fft(np.eye(n)) / np.sqrt(draws)
        basis = basis.real + basis.imag  # still orthogonal

        def task(own: _Pass) -> tuple[Any, ...]:
            rows, roots = [], np.sqrt(own.weights(variance))
            for draw in range(draws):
                pull = basis[:, (np.arange(len(roots)) * draws + draw) % n]
                pull -= own.seen * np.einsum("ij,ij->j", own.seen, pull) / own.norms
                rows.append(own.slopes(pull * roots))
            jacobian = np.concatenate(rows, axis=1).astype(float)
            return (jacobian @ jacobian.T,)

        return np.asarray(self.blocks.total(self._of(model, task))[0])
