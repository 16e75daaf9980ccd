"""Running the kernels for derivatives of any order, with the samples split over threads."""

from collections.abc import Iterator, Sequence

import numpy as np

from _fastmesh import Array, checks
from ..kernels.gates import jets
from ..simd.access import LANES
from . import threads
from .products import products
from .schedule import segment_starts
from .sweeps import aligned

_CHUNK_VECTORS = 8  # over all terms of a port, to repay reading a gate
_GATE_WORK = 2


class Jets:
    """`DᵏW[directions]` at one point. Fields are contiguous complex128, of shape (samples, n)."""

    def __init__(
        self, places: Array, angles: Array, loss_db: Array, directions: Sequence[Array]
    ) -> None:
        """`angles` are those of the shifters and couplers. `loss_db` has no rows if unused."""
        self.n, self.terms = loss_db.shape[1], 2 ** len(directions)
        factors = np.zeros((angles.size + loss_db.size, 2))
        factors[: angles.size, 0], factors[: angles.size, 1] = np.cos(angles), np.sin(angles)
        factors[angles.size :, 0] = np.exp(-jets.NEPERS_PER_DB * loss_db.ravel())
        ends, slots = np.array(segment_starts(loss_db)[1:], int) - 1, np.full(loss_db.shape, -1)
        self.kept_rows = len(ends) * self.n
        slots[ends] = np.arange(self.kept_rows).reshape(-1, self.n)
        rates = np.array(directions, float).reshape(len(directions), len(factors))
        self.gates = jets.Gates(places, angles.size, factors, rates, slots.ravel())

    def fields(self, x: Array, transposed: bool) -> Array:
        if len(x) > self.n:
            return products(x, self.fields(np.eye(self.n, dtype=complex), transposed))[0]
        y, shares = np.empty_like(x), self._shares(x)

        def task(part: int) -> None:
            for chunk in self._chunks(shares[part]):
                state = self._packed(x[chunk])
                jets.advance(self.gates, transposed, state, state[:0])
                last = state[:, -1, :, 0] + 1j * state[:, -1, :, 1]
                y[chunk] = last.reshape(self.n, -1).T[: len(y[chunk])]

        threads.run(task, len(shares))
        return y

    def gradient(self, x: Array, delta: Array) -> Array:
        """Of `Re Σ δ·fields(x)`, by every parameter."""
        if len(x) > self.n:
            x, delta = np.eye(self.n, dtype=complex), products(delta, None, partners=x)[1]
        shares = self._shares(x)

        def task(part: int) -> Array:
            gradient = np.zeros(len(self.gates.factors))
            for chunk in self._chunks(shares[part]):
                state = self._packed(x[chunk])
                kept = np.empty((self.kept_rows, *state.shape[1:]))
                jets.advance(self.gates, False, state, kept)
                jets.retreat(self.gates, state, self._packed(delta[chunk]), kept, gradient)
            return gradient

        return threads.total(threads.run(task, len(shares)))

    def _shares(self, x: Array) -> list[slice]:
        count = len(self.gates.factors)
        shares = threads.shares(len(x), LANES, _GATE_WORK * self.terms * len(x) * count, len(x))
        rows = (2 * self.n + self.kept_rows) * max(self.terms, _CHUNK_VECTORS)
        size = len(shares) * (16 * LANES * rows + 8 * count)
        checks.memory(size, "this derivative", "use a smaller mesh")
        return shares

    def _chunks(self, share: slice) -> Iterator[slice]:
        size = LANES * max(1, _CHUNK_VECTORS // self.terms)
        return (slice(s, min(s + size, share.stop)) for s in range(share.start, share.stop, size))

    def _packed(self, fields: Array) -> Array:
        width = -(-len(fields) // LANES)
        padded = np.zeros((self.n, width, LANES), complex)
        padded.reshape(self.n, -1)[:, : len(fields)] = fields.T
        state = aligned((self.n, self.terms, width, 2, LANES), np.dtype(float))
        state[:, 0, :, 0], state[:, 0, :, 1], state[:, 1:] = padded.real, padded.imag, 0
        return state
