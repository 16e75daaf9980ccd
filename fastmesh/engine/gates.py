"""Running the walk over a mesh's gates, with the samples split over threads.

Parameters are numbered as in `Architecture.gates`: phases, splitter errors, and then loss.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from _fastmesh import Array, checks
from ..kernels.gates import jets, walk
from ..kernels.gates.misfit import WIDTH, Record, misfit
from ..parallel import cancellation, threads
from ..simd.access import LANES
from .products import products
from .schedule import segment_starts
from .sweeps import aligned

NEPERS_PER_DB = math.log(10) / 20

_CHUNK_VECTORS = 8  # over all terms of a port, to repay reading a gate
_GATE_WORK = 2
_REAL = np.dtype(float)


def factors_of(angles: Array, nepers: Array) -> Array:
    factors = np.zeros((angles.size + nepers.size, 2))
    factors[: angles.size, 0], factors[: angles.size, 1] = np.cos(angles), np.sin(angles)
    factors[angles.size :, 0] = np.exp(-nepers)
    return factors


def _packed(rows: Array, terms: int, width: int) -> Array:
    """A stack of chunks, from a row per sample. The last chunk is padded with dark samples."""
    parts = [rows.real, rows.imag] if rows.dtype.kind == "c" else [rows]
    chunks, size = -(-len(rows) // (width * LANES)), rows.shape[1]
    packed = aligned((chunks, size, terms, width, len(parts), LANES), _REAL)
    packed[:, :, 1:], padded = 0, np.zeros((chunks, width, LANES, size))
    for index, part in enumerate(parts):
        padded.reshape(-1, size)[: len(rows)] = part
        packed[:, :, 0, :, index] = padded.transpose(0, 3, 1, 2)
    return packed


class Jets:
    """`DᵏW[directions]` at one point. Fields are contiguous complex128, of shape (samples, n)."""

    def __init__(
        self, places: Array, angles: Array, loss_db: Array, directions: Sequence[Array]
    ) -> None:
        """`angles` are those of the shifters and couplers. `loss_db` has no rows if unused."""
        self.n, self.terms = loss_db.shape[1], 2 ** len(directions)
        factors = factors_of(angles, NEPERS_PER_DB * loss_db.ravel())
        ends, slots = np.array(segment_starts(loss_db)[1:], int) - 1, np.full(loss_db.shape, -1)
        self.kept_rows = len(ends) * self.n
        slots[ends] = np.arange(self.kept_rows).reshape(-1, self.n)
        rates = np.array(directions, float).reshape(len(directions), len(factors))
        rates[:, angles.size :] *= NEPERS_PER_DB
        self.gates = walk.Gates(places, angles.size, factors, rates, slots.ravel())

    def fields(self, x: Array, transposed: bool) -> Array:
        if len(x) > self.n:
            return products(x, self.fields(np.eye(self.n, dtype=complex), transposed))[0]
        y, shares = np.empty_like(x), self._shares(x)

        def task(part: int) -> None:
            for chunk in self._chunks(shares[part]):
                state = self._jets(x[chunk])
                for gates in self._pieces(state, transposed):
                    jets.advance(gates, transposed, state, state[:0])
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
                state, adjoint = self._jets(x[chunk]), self._jets(delta[chunk])
                kept = np.empty((self.kept_rows, *state.shape[1:]))
                for gates in self._pieces(state, backward=False):
                    jets.advance(gates, False, state, kept)
                for gates in self._pieces(state, backward=True):
                    jets.retreat(gates, state, adjoint, kept, gradient)
            gradient[self.gates.first_loss :] *= NEPERS_PER_DB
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
        return cancellation.slices(share.start, share.stop, size)

    def _pieces(self, state: Array, backward: bool) -> Iterator[walk.Gates]:
        """Runs of the gates, between which Ctrl-C can end the walk."""
        places, work = self.gates.places, _GATE_WORK * state[0].size
        for run in cancellation.pieces(0, len(places), work, backward):
            yield self.gates._replace(places=places[run])

    def _jets(self, fields: Array) -> Array:
        return np.asarray(_packed(fields, self.terms, -(-len(fields) // LANES))[0])


class Misfit:
    """Of a model against a record of pulses. Its parameters: offsets, errors, loss in nepers."""

    def __init__(self, places: Array, couplers: int, phases: Array, *readings: Array) -> None:
        """Arrays have a row per pulse. The readings are the last three of a `Record`."""
        self.places, self.shifters = places, phases.shape[1]
        self.angles, self.pulses = self.shifters + couplers, len(phases)
        self.record = Record(*(_packed(a, 1, WIDTH) for a in (np.exp(1j * phases), *readings)))

    def __call__(
        self, parameters: Array, at_monitors: bool, at_ports: bool, gates: int | None = None
    ) -> tuple[float, Array]:
        """Half the squared errors, and their gradient. Only the first `gates` count, if given."""
        angles, (count, *shape) = parameters[: self.angles].copy(), self.record.sent.shape
        angles[self.shifters :] += np.pi / 4
        factors = factors_of(angles, parameters[self.angles :].clip(-30, 30))
        used = walk.Gates(self.places[:gates], self.angles, factors, factors[:0], np.empty(0, int))
        shares = threads.shares(count, 1, _GATE_WORK * self.pulses * len(used.places), count)

        def task(part: int) -> Array:
            own = Record(*(array[shares[part]] for array in self.record))
            room, result = aligned((2, *shape), _REAL), np.zeros(1 + len(factors))
            result[0] = misfit(used, own, at_monitors, at_ports, room, result[1:])
            return result

        total = threads.total(threads.run(task, len(shares)))
        return float(total[0]), total[1:]
