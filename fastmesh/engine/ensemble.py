"""Running the same pass on many small chips, with the chips split over threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastmesh import Array
from ..kernels.blocks.ensemble import Chips, Light, run
from ..kernels.entries import from_xla
from ..parallel import cancellation, threads
from . import methods

_NONE, _NO_GRADIENT = np.empty((0, 0, 0)), np.empty((0, 0))
_REALS = "offsets", "phases", "errors", "gains"
_CHIP_WORK = 1500  # what any chip costs, at least
_NATIVE_WORK = 4 * threads.THREAD_WORK  # up to here, threads do not repay the way through Python


def _plain(array: Array) -> Array:
    """Contiguous and read-only, so that the kernel is compiled for one set of types."""
    view = np.ascontiguousarray(array).view(np.float64)
    view.setflags(write=False)
    return view


class ChipSweep:
    def __init__(self, chips: Chips, count: int) -> None:
        """Whether they are `dense` is chosen for each call."""
        plain: Any = {name: _plain(getattr(chips, name)) for name in _REALS}
        self.chips, self.count = chips._replace(**plain), count

    def forward(self, x: Array, transposed: bool = False) -> Array:
        y = np.empty((self.count, *x.shape[1:]), complex)
        self._run(Light(_plain(x), y.view(float), _plain(_NONE), _NO_GRADIENT, _NONE), transposed)
        return y

    def pull_back(self, x: Array, y: Array, delta: Array) -> tuple[Array, Array]:
        gradient, gamma = np.zeros((self.count, self.chips.phases.shape[1])), np.empty_like(y)
        self._run(Light(_plain(x), y.view(float), _plain(delta), gradient, gamma.view(float)))
        return gradient, gamma

    def for_xla(self, buffers: Sequence[Any]) -> bytes | None:
        """The attribute of `entries/from_xla.py`, or None if threads would be faster.

        `buffers` have the shape and dtype of the call's arguments and results.
        """
        samples, pulling = buffers[1].shape[-2], len(buffers) > 3
        dense, work = self._work(samples, pulling)
        if work > _NATIVE_WORK:
            return None
        chips = self.chips
        tables = chips.errors[0], chips.gains[0], chips.offsets, chips.elements
        form = chips.n, chips.n_mzi, chips.cell, chips.errors.shape[2]
        sizes = self.count, samples, buffers[0].shape[-1], pulling, *map(len, tables)
        header = np.array((*form, dense, *sizes, 0, 0), from_xla.HEADER)
        for index, buffer in enumerate(buffers):
            header["reals"][index] = buffer.size * (2 if buffer.dtype.kind == "c" else 1)
            header["single"][index] = np.finfo(buffer.dtype).bits == 32
        message = b"ValueError: phases must be finite\0"
        return b"".join([*(array.tobytes() for array in (header, *tables)), message])

    def _work(self, samples: int, pulling: bool) -> tuple[bool, int]:
        dense, fixed, shared = methods.block_work(
            self.chips.n, len(self.chips.elements), samples, pulling
        )
        return dense, self.count * int(_CHIP_WORK + fixed + shared)

    def _run(self, light: Light, transposed: bool = False) -> None:
        if light.y.size:
            dense, work = self._work(light.x.shape[1], bool(light.delta.size))
            chips = self.chips._replace(dense=dense)
            ends = [(s.start, s.stop) for s in threads.shares(self.count, 1, work, self.count)]
            threads.run(
                lambda k: cancellation.call(run, chips, light, *ends[k], transposed), len(ends)
            )
