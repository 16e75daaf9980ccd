"""Running the same pass on many small chips, with the chips split over threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastmesh import Array
from ..kernels.blocks import ensemble, single
from ..kernels.entries import from_xla
from ..simd.access import LANES
from . import methods, threads
from .sweeps import aligned

_NONE = np.empty((0, 0, 0))
_CHIP_WORK = 1500  # what any chip costs, at least
_NATIVE_WORK = 4 * threads.THREAD_WORK  # up to here, threads do not repay the way through Python


def _plain(array: Array) -> Array:
    """Contiguous and read-only, so that the kernel is compiled for one set of types."""
    view = np.ascontiguousarray(array).view(np.float64)
    view.setflags(write=False)
    return view


class ChipSweep:
    """Arrays have a leading axis of chips, of length 1 where all share one."""

    def __init__(
        self,
        form: tuple[int, int, int, int],
        elements: Array,
        count: int,
        offsets: Array,
        *arrays: Array,
    ) -> None:
        """`form` is n, the MZIs, the cell and its couplers. `arrays`: phases, errors and gains."""
        self.form, self.elements, self.count = form, elements, count
        self.offsets = offsets.copy()
        self.arrays: Any = [_plain(array) for array in arrays]

    def forward(self, x: Array, transposed: bool = False) -> Array:
        y = np.empty((self.count, *x.shape[1:]), complex)
        self._run(x, y, _NONE, np.empty((0, 0)), _NONE, transposed)
        return y

    def pull_back(self, x: Array, y: Array, delta: Array) -> tuple[Array, Array]:
        gradient, gamma = np.zeros((self.count, self.arrays[0].shape[1])), np.empty_like(y)
        self._run(x, y, delta, gradient, gamma.view(float), False)
        return gradient, gamma

    def for_xla(self, buffers: Sequence[Any]) -> bytes | None:
        """The attribute of `entries/from_xla.py`, or None if threads would be faster.

        `buffers` have the shape and dtype of the call's arguments and results.
        """
        samples, pulling = buffers[1].shape[-2], len(buffers) > 3
        dense, work = self._work(samples, pulling)
        if work > _NATIVE_WORK:
            return None
        tables = self.arrays[1][0], self.arrays[2][0], self.offsets, self.elements
        sizes = self.count, samples, buffers[0].shape[-1], pulling, *map(len, tables)
        header = np.array((*self.form, dense, *sizes, 0, 0), from_xla.HEADER)
        for index, buffer in enumerate(buffers):
            header["reals"][index] = buffer.size * (2 if buffer.dtype.kind == "c" else 1)
            header["single"][index] = np.finfo(buffer.dtype).bits == 32
        message = b"ValueError: phases must be finite\0"
        return b"".join([*(array.tobytes() for array in (header, *tables)), message])

    def _work(self, samples: int, pulling: bool) -> tuple[bool, int]:
        dense, fixed, shared = methods.block_work(
            self.form[0], len(self.elements), samples, pulling
        )
        return dense, self.count * int(_CHIP_WORK + fixed + shared)

    def _run(
        self, x: Array, y: Array, delta: Array, gradient: Array, gamma: Array, transposed: bool
    ) -> None:
        if not y.size:
            return
        (n, n_mzi, cell, couplers), size, real = self.form, len(self.elements), np.dtype(float)
        dense, work = self._work(x.shape[1], bool(delta.size))
        shares = threads.shares(self.count, 1, work, self.count)
        arrays: Any = (
            *self.arrays,
            _plain(x),
            y.view(float),
            _plain(delta),
            gradient,
            gamma,
            transposed,
        )

        def task(part: int) -> None:
            splitters = np.empty((2 * couplers, (n_mzi + LANES) * bool(self.arrays[1].size)))
            room = aligned((single.room_size(n, size, dense),), real)
            scratch = aligned((single.scratch_size(n),), real)
            room[:] = 0
            mesh = single.Blocks(
                n,
                n_mzi,
                cell,
                dense,
                self.elements.copy(),
                splitters,
                np.empty((0, 2)),
                self.offsets,
                room,
                scratch,
            )
            ensemble.run(mesh, shares[part].start, shares[part].stop, *arrays)

        threads.run(task, len(shares))
