"""Running the same pass on many small chips, with the chips split over threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastmesh import Array
from ..kernels.blocks.ensemble import ChipFields, Chips, run
from ..kernels.entries import from_xla
from ..parallel import cancellation, threads
from . import costs, planning

_NONE = np.empty((0, 0, 0))
_NO_GRADIENT = np.empty((0, 0))
_REALS = "offsets", "phases", "errors", "attenuation"
_NATIVE_WORK = 4 * threads.THREAD_WORK  # up to here, threads do not repay the way through Python


def _plain(array: Array) -> Array:
    """Contiguous and read-only, so that the kernel is compiled for one set of types."""
    view = np.ascontiguousarray(array).view(np.float64)
    view.setflags(write=False)
    return view


class ChipSweep:
    """The block kernels, set up for `count` chips.

    Fields are complex128, of shape (count, samples, n). An `x` that all chips share has a first
    axis of length 1.
    """

    def __init__(self, chips: Chips, count: int) -> None:
        """The value of `chips.dense` does not matter, since it is chosen for each call."""
        plain: Any = {name: _plain(getattr(chips, name)) for name in _REALS}
        self.chips = chips._replace(**plain)
        self.count = count

    def forward(self, x: Array, transposed: bool = False) -> Array:
        """Every `W x`. If it is `transposed`, the last two axes of a square result are
        exchanged.
        """
        y = np.empty((self.count, *x.shape[1:]), complex)
        self._run(
            ChipFields(_plain(x), y.view(float), _plain(_NONE), _NO_GRADIENT, _NONE), transposed
        )
        return y

    def pull_back(self, x: Array, y: Array, delta: Array) -> tuple[Array, Array]:
        """Each chip's gradient, (count, phases), and its `Wᵀδ`, given the `y` of `forward`."""
        gradient = np.zeros((self.count, self.chips.phases.shape[1]))
        gamma = np.empty_like(y)
        self._run(ChipFields(_plain(x), y.view(float), _plain(delta), gradient, gamma.view(float)))
        return gradient, gamma

    def for_xla(self, buffers: Sequence[Any]) -> bytes | None:
        """The attribute of `entries/from_xla.py`, or None if threads would be faster.

        `buffers` have the shape and dtype of the call's arguments and results.
        """
        samples = buffers[1].shape[-2]
        with_gradient = len(buffers) > 3
        dense, work = self._work(samples, with_gradient)
        if work > _NATIVE_WORK:
            return None
        chips = self.chips
        tables = chips.errors[0], chips.attenuation[0], chips.offsets, chips.blocks
        form = chips.n, chips.n_mzi, chips.cell, chips.errors.shape[2]
        sizes = self.count, samples, buffers[0].shape[-1], with_gradient, *map(len, tables)
        header = np.array((*form, dense, *sizes, 0, 0), from_xla.HEADER)
        for index, buffer in enumerate(buffers):
            header["reals"][index] = buffer.size * (2 if buffer.dtype.kind == "c" else 1)
            header["single"][index] = np.finfo(buffer.dtype).bits == 32
        message = b"ValueError: phases must be finite\0"
        return b"".join([*(array.tobytes() for array in (header, *tables)), message])

    def _work(self, samples: int, with_gradient: bool) -> tuple[bool, int]:
        """Whether the chips go through their matrices, and the work of all of them."""
        dense, fixed, shared = planning.plan_blocks(
            self.chips.n, len(self.chips.blocks), samples, with_gradient
        )
        return dense, self.count * int(costs.CHIP_WORK + fixed + shared)

    def _run(self, chip_fields: ChipFields, transposed: bool = False) -> None:
        if chip_fields.y.size:
            dense, work = self._work(chip_fields.x.shape[1], bool(chip_fields.delta.size))
            chips = self.chips._replace(dense=dense)
            ends = [(s.start, s.stop) for s in threads.shares(self.count, 1, work, self.count)]
            threads.run(
                lambda k: cancellation.call(run, chips, chip_fields, *ends[k], transposed),
                len(ends),
            )
