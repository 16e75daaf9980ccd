"""Running the element kernels, with the samples split over threads.

Parameters are numbered as in `Architecture.elements`: phases, splitter errors, and then loss.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from _fastmesh import Array, checks
from ..kernels.cell import NEPERS_PER_DB
from ..kernels.elements import jets, walk
from ..parallel import cancellation, threads
from ..simd.access import LANES
from .products import products
from .schedule import segment_starts
from .sweeps import aligned

_CHUNK_VECTORS = 8
"""The vectors at each port, over all terms of a jet, that pass together. They repay reading an
element.
"""

ELEMENT_WORK = 2
"""The work of one element for one term of one sample."""

_REAL = np.dtype(float)


def _factors_of(angles: Array, nepers: Array) -> Array:
    """What `Elements.factors` holds."""
    factors = np.zeros((angles.size + nepers.size, 2))
    factors[: angles.size, 0], factors[: angles.size, 1] = np.cos(angles), np.sin(angles)
    factors[angles.size :, 0] = np.exp(-nepers)
    return factors


def elements_at(places: Array, angles: Array, nepers: Array) -> walk.Elements:
    """A mesh for the element kernels, with no directions and no checkpoints.

    Args:
        places: The rows of `Architecture.elements` that are to be used.
        angles: The shifters' phases, and then `π/4` plus each splitter error.
        nepers: The losses, flat. If it is empty, they are left out.
    """
    factors = _factors_of(angles, nepers)
    return walk.Elements(places, angles.size, factors, factors[:0], np.empty(0, int))


def packed(rows: Array, terms: int, width: int) -> Array:
    """Real or complex `rows`, one for each sample, as a stack of jets of `width` vectors.

    All `terms` but the first are 0, and the last jet is padded with dark samples.
    """
    parts = [rows.real, rows.imag] if rows.dtype.kind == "c" else [rows]
    chunks = -(-len(rows) // (width * LANES))
    size = rows.shape[1]
    packed = aligned((chunks, size, terms, width, len(parts), LANES), _REAL)
    packed[:, :, 1:] = 0
    padded = np.zeros((chunks, width, LANES, size))
    for index, part in enumerate(parts):
        padded.reshape(-1, size)[: len(rows)] = part
        packed[:, :, 0, :, index] = padded.transpose(0, 3, 1, 2)
    return packed


class Jets:
    """The mixed derivative `D` of `W` along some directions, at one point. With no direction,
    `D = W`.

    Fields are contiguous complex128, of shape (samples, n).
    """

    def __init__(
        self, places: Array, angles: Array, loss_db: Array, directions: Sequence[Array]
    ) -> None:
        """Take the point and the directions.

        Args:
            places: From `Architecture.elements`.
            angles: The shifters' phases, and then `π/4` plus each splitter error.
            loss_db: (depth, n), or (0, n) to leave the losses out.
            directions: Each has one number for every angle and every loss.
        """
        self.n = loss_db.shape[1]
        self.terms = 2 ** len(directions)
        factors = _factors_of(angles, NEPERS_PER_DB * loss_db.ravel())
        ends = np.array(segment_starts(loss_db)[1:], int) - 1
        checkpoints = np.full(loss_db.shape, -1)
        self.kept_rows = len(ends) * self.n
        checkpoints[ends] = np.arange(self.kept_rows).reshape(-1, self.n)
        rates = np.array(directions, float).reshape(len(directions), len(factors))
        rates[:, angles.size :] *= NEPERS_PER_DB
        self.elements = walk.Elements(places, angles.size, factors, rates, checkpoints.ravel())

    def fields(self, x: Array, transposed: bool) -> Array:
        """`D x`, or `Dᵀx` if `transposed`. For more samples than ports, `D` is built first."""
        if len(x) > self.n:
            return products(x, self.fields(np.eye(self.n, dtype=complex), transposed))[0]
        y = np.empty_like(x)
        shares = self._shares(x)

        def task(part: int) -> None:
            for chunk in self._chunks(shares[part]):
                state = self._jets(x[chunk])
                for elements in self._pieces(state, transposed):
                    jets.forward_pass(elements, transposed, state, state[:0])
                last = state[:, -1, :, 0] + 1j * state[:, -1, :, 1]
                y[chunk] = last.reshape(self.n, -1).T[: len(y[chunk])]

        threads.run(task, len(shares))
        return y

    def gradient(self, x: Array, delta: Array) -> Array:
        """The gradient of `Re Σ δ·(D x)` by every parameter."""
        if len(x) > self.n:
            x, delta = np.eye(self.n, dtype=complex), products(delta, None, partners=x)[1]
        shares = self._shares(x)

        def task(part: int) -> Array:
            gradient = np.zeros(len(self.elements.factors))
            for chunk in self._chunks(shares[part]):
                state = self._jets(x[chunk])
                adjoint = self._jets(delta[chunk])
                kept = np.empty((self.kept_rows, *state.shape[1:]))
                for elements in self._pieces(state, backward=False):
                    jets.forward_pass(elements, False, state, kept)
                for elements in self._pieces(state, backward=True):
                    jets.backward_pass(elements, state, adjoint, kept, gradient)
            gradient[self.elements.first_loss :] *= NEPERS_PER_DB
            return gradient

        return threads.total(threads.run(task, len(shares)))

    def _shares(self, x: Array) -> list[slice]:
        count = len(self.elements.factors)
        shares = threads.shares(len(x), LANES, ELEMENT_WORK * self.terms * len(x) * count, len(x))
        rows = (2 * self.n + self.kept_rows) * max(self.terms, _CHUNK_VECTORS)
        size = len(shares) * (16 * LANES * rows + 8 * count)
        checks.memory(size, "this derivative", "use a smaller mesh")
        return shares

    def _chunks(self, share: slice) -> Iterator[slice]:
        size = LANES * max(1, _CHUNK_VECTORS // self.terms)
        return cancellation.slices(share.start, share.stop, size)

    def _pieces(self, state: Array, backward: bool) -> Iterator[walk.Elements]:
        """Runs of the elements, between which Ctrl-C can end the pass."""
        places = self.elements.places
        work = ELEMENT_WORK * state[0].size
        for run in cancellation.pieces(0, len(places), work, backward):
            yield self.elements._replace(places=places[run])

    def _jets(self, fields: Array) -> Array:
        return np.asarray(packed(fields, self.terms, -(-len(fields) // LANES))[0])
