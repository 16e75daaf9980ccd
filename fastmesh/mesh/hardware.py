"""A chip's splitter errors and loss, checked and put in the form that the kernels read."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _memory
from .._checks import Array, frozen
from ..engine.schedule import Schedule
from ..kernels.circuit import stretch_length
from ..simd.access import LANES
from .architecture import Architecture

_NOTHING = frozen(np.empty((0, 0)))


def _broadcast(name: str, value: ArrayLike, shape: tuple[int, int], axes: str) -> Array:
    array = _checks.finite(name, frozen(_checks.real(name, value).astype(np.float64)))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must broadcast to {axes} = {shape}, got {array.shape}") from None


def _splitters(errors: Array) -> Array:
    table = np.ones((2 * errors.shape[1], len(errors) + LANES))
    for which in range(errors.shape[1]):
        angle = np.pi / 4 + errors[:, which]
        np.cos(angle, out=table[2 * which, : len(errors)])
        np.sin(angle, out=table[2 * which + 1, : len(errors)])
    return frozen(table)


def _transmission(loss_db: Array) -> Array:
    depth, n = loss_db.shape
    planes = np.ones((depth, 2, stretch_length(n)))
    for parity in range(2):
        planes[:, parity, : (n + 1 - parity) // 2] = 10 ** (loss_db[:, parity::2] / -20)
    return frozen(planes.reshape(depth, -1))


class Hardware:
    """Everything about a mesh that stays the same when its phases change."""

    def __init__(
        self, architecture: Architecture, splitter_error: ArrayLike = 0.0, loss_db: ArrayLike = 0.0
    ) -> None:
        self.architecture, layout, couplers = (
            architecture,
            architecture.layout,
            architecture.cell.couplers,
        )
        errors = _broadcast(
            "splitter_error", splitter_error, (layout.n_mzi, couplers), f"(n_mzi, {couplers})"
        )
        loss = _broadcast("loss_db", loss_db, (layout.depth, layout.n), "(depth, n)")
        self.splitter_error, self.loss_db = errors, loss
        uneven, lossy = np.any(splitter_error) and errors.size, np.any(loss_db) and loss.size
        if lossy and loss.min() < 0:
            raise ValueError(f"loss_db must not be negative (that is gain), got {loss.min()}")
        size = 24 * errors.size * bool(uneven) + 16 * loss.size * bool(lossy)
        _memory.require(size, "the tables of splitter errors and loss", "use a smaller mesh")
        self.splitters = _splitters(errors) if uneven else _NOTHING
        self.transmission = _transmission(loss) if lossy else _NOTHING
        self.schedule = Schedule.plan(layout.depth, loss if lossy else None)
