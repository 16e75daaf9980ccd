"""The operations of the tiles of a weight matrix (see `kernels/tiles/__init__.py`)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ..kernels.stacks.tables import Parameters
from ..kernels.tiles import trim, weights
from ..kernels.tiles.moments import TileBatch
from ..kernels.tiles.trim import Readings
from ..kernels.tiles.weights import TileStack
from ..parallel import cancellation, threads
from . import planning
from .planning import StackPlan
from .products import as_parts, unit_vectors
from .stacks import StackPropagator, mesh_rows


def _scale(samples: Array) -> float:
    """What brings the largest of these to 1. It is NaN if one is not finite."""
    largest = float(max(samples.max(initial=0), -samples.min(initial=0)))
    if not np.isfinite(largest):
        return np.nan
    return 1 / max(largest, np.finfo(samples.dtype).tiny ** 0.45)


class TilePropagator:
    """Tiles `U·diag(σ)·V`, from the stack of every `V`, the (tiles, n) `σ` and that of every `U`.

    A gradient is a pair: that by the phases, of shape (2, tiles, phases), and that by `σ`.
    """

    def __init__(self, first: StackPropagator, values: Array, second: StackPropagator) -> None:
        self._sizes = first.sizes
        self._dtype = first.dtype
        self._real = real = np.finfo(first.dtype).dtype
        self._count = len(values)
        units = mesh_rows(as_parts(unit_vectors(first.sizes.n, first.dtype)[None]), real)
        self._tiles = TileStack(first.stack, mesh_rows(values, real), second.stack, units)

    def matrices(self, is_complex: bool) -> Array:
        """Every `W`, or else its real part: (tiles, n, n)."""
        n = self._sizes.n
        out = np.empty((self._count, n, n), self._dtype if is_complex else self._real)
        rows = mesh_rows(out.view(self._real), self._real)
        self._run(weights.forward, self._plan("forward")[0], rows)
        return out

    def pull_back(self, adjoints: Array) -> tuple[Array, Array]:
        """The gradient of `Re Σ G·W`, entry by entry, for real or complex (tiles, n, n) `G`."""
        own = np.ascontiguousarray(
            adjoints, self._dtype if adjoints.dtype.kind == "c" else self._real
        )
        gradient = self._new_gradient()
        first, values, second = self._readings(gradient)
        none = mesh_rows(None, self._real)
        out = Parameters(first, none, none), values, Parameters(second, none, none)
        rows = mesh_rows(own.view(self._real), self._real)
        self._run(weights.pull_back, self._plan("vjp")[0], rows, *out)
        return gradient

    def trim(
        self, x: Array, delta: Array, photons: float | None, has_even_loss: bool, seed: int | None
    ) -> tuple[Array, Array]:
        """The gradient of `Σ δ·Re(W x)` as TRIM measures it.

        Args:
            x: (matrices, inputs, samples), and real. The tiles cover these matrices row by row.
            delta: (matrices, outputs, samples).
            seed: Of the shot noise, and below 2⁶³. None gives the mean.
        """
        x, delta = (np.require(part, self._real, ["C", "A"]) for part in (x, delta))
        batch = TileBatch(x, delta, _scale(x), _scale(delta))
        gradient = self._new_gradient()
        plan, width = self._plan("vjp", x.shape[2])
        given = batch, 1 / photons if photons else 0.0, has_even_loss, -1 if seed is None else seed
        self._run(trim.trim, plan, *given, self._readings(gradient), width)
        return gradient

    def _new_gradient(self) -> tuple[Array, Array]:
        by_phases = np.empty((2, self._count, self._sizes.n_phases), self._real)
        return by_phases, np.empty((self._count, self._sizes.n), self._real)

    def _readings(self, gradient: tuple[Array, Array]) -> Readings:
        (first, second), values = gradient
        return Readings(*(mesh_rows(part, self._real) for part in (first, values, second)))

    def _plan(self, purpose: planning.Purpose, samples: int = 0) -> tuple[StackPlan, int]:
        return planning.plan_tiles(self._sizes, self._count, self._dtype.itemsize, purpose, samples)

    def _run(self, kernel: Callable[..., None], plan: StackPlan, *arguments: Any) -> None:
        checks.memory(plan.memory, "tiles of this size", "use fewer ports")
        slot = threads.wake(plan.threads, plan.work)
        cancellation.call(kernel, self._tiles, *arguments, slot, plan.threads)
