"""A layout and a cell together, and the tables in which the kernels read them."""

import functools
import zlib

import numpy as np

from _fastmesh import Array
from _fastmesh.checks import frozen
from _fastmesh.threads import cached_property
from ..engine.planning import Sizes
from ..kernels import circuit
from ..kernels.cell import BELOW, COUPLER, PHI, encode
from ..kernels.shears.strips import STRIP_MZIS
from .cells import Cell
from .layout import Layout


def _lags(layout: Layout) -> Array:
    """For each column, the least lag with which no MZI is swept before one that feeds it (see
    `kernels/shears/strips.py`).
    """
    if layout.name in ("clements", "reck"):  # the same in closed form, for any depth
        return (np.arange(layout.depth) + 1) // 2
    lags = np.zeros(layout.depth, np.int64)
    strips = np.zeros(layout.n, int)
    counter = np.arange(layout.n)
    for column, pairs in enumerate(layout.columns()):
        upper = pairs[:, 0]
        lower = pairs[:, 1]
        k = counter[: len(pairs)]
        lags[column] = (STRIP_MZIS * np.maximum(strips[upper], strips[lower]) - k).max(initial=0)
        strips[upper] = strips[lower] = (k + lags[column]) // STRIP_MZIS
    return lags


def _any_in_column(layout: Layout, marked: Array, skip: int = 0) -> Array:
    """For each column, whether any of its MZIs but the first `skip` is `marked`. The marks belong
    to the rows of `layout.table`.
    """
    total = np.concatenate([[0], np.cumsum(marked)])
    ends = layout.starts + layout.sizes
    return np.asarray(total[ends] > total[np.minimum(layout.starts + skip, ends)])


class Architecture:
    """A layout of one kind of cell, which is all of a mesh but its phases and its hardware.

    The phases are numbered in this order: a screen of `n`, every θ, every φ, and then any further
    standalone shifters in the order of the light.
    """

    def __init__(self, layout: Layout, cell: Cell) -> None:
        self.layout = layout
        self.cell = cell
        self.code = encode(cell.elements)
        n = layout.n
        depth = layout.depth
        steps = [np.full(n, depth if cell.screen == "output" else 0)]
        ports = [np.arange(n)]
        if cell.screen == "both":
            edges = np.unique([0, n - 1])
            used = [_any_in_column(layout, (layout.table == edge).any(axis=1)) for edge in edges]
            column, edge = np.nonzero(~np.transpose(used))
            steps += [column, np.full(n, depth)]
            ports += [edges[edge], np.arange(n)]
        self.standalone_steps = np.concatenate(steps)
        """For each shifter outside the MZIs, the column before which it stands."""
        self.standalone_ports = np.concatenate(ports)
        """The waveguide that it is on."""
        self.standalone_phases = np.arange(len(self.standalone_ports))
        self.standalone_phases[n:] += 2 * layout.n_mzi
        self.n_phases = len(self.standalone_ports) + 2 * layout.n_mzi

    def split(self, phases: Array) -> tuple[Array, Array, Array]:
        """Views of the screen, the θ and the φ, along the last axis."""
        n = self.layout.n
        count = self.layout.n_mzi
        return phases[..., :n], phases[..., n : n + count], phases[..., n + count : n + 2 * count]

    @cached_property
    def places(self) -> Array:
        """(2, phases): where each shifter lies on the chip, in columns and in ports."""
        along, across = places = np.empty((2, self.n_phases))
        for part, station in zip(self.cell.elements, self.cell.stations, strict=True):
            if part != COUPLER:
                self.split(along)[1 + part % BELOW][:] = self.layout.column_numbers() + station
                self.split(across)[1 + part % BELOW][:] = self.layout.pairs()[:, part // BELOW]
        inside = self.standalone_steps < self.layout.depth
        along[self.standalone_phases] = self.standalone_steps + np.where(inside, 0.5, 0.2)
        across[self.standalone_phases] = self.standalone_ports
        if self.cell.screen != "output":
            along[: self.layout.n] = -0.2
        return frozen(places)

    @cached_property
    def neighbours(self) -> Array:
        """(phases, 3): for each heater, the other one of its MZI and those next to it across the
        chip. `n_phases` stands for none.
        """
        _, theta, phi = self.split(np.arange(self.n_phases))
        columns = self.layout.column_numbers()
        order = np.lexsort((self.layout.pairs()[:, 0], columns))
        above, below = (side[np.diff(columns) == 0] for side in (order[:-1], order[1:]))
        beside = (np.diff(self.standalone_ports) == 1) & (np.diff(self.standalone_steps) == 0)
        upper = np.concatenate([theta[above], phi[above], self.standalone_phases[:-1][beside]])
        lower = np.concatenate([theta[below], phi[below], self.standalone_phases[1:][beside]])
        table = np.full((self.n_phases, 3), self.n_phases, np.uint32)
        table[theta, 0], table[phi, 0] = phi, theta
        table[lower, 1], table[upper, 2] = upper, lower
        return frozen(table)

    @cached_property
    def checksum(self) -> int:
        """Saved states of PyTorch hold it, so it must not change."""
        checksum = zlib.crc32(self.cell.name.encode())
        for pairs in self.layout.columns():
            checksum = zlib.crc32(pairs.astype("<i4").tobytes() + b"|", checksum)
        return checksum

    @cached_property
    def tables(self) -> tuple[int, int, int, Array, Array]:
        """The first five fields of a `Circuit`."""
        layout = self.layout
        half = circuit.half_plane(self.layout.n)
        table = np.concatenate([layout.table, np.zeros((1, 2), np.int32)])
        # A column is scattered unless each of its MZIs lies two ports below the one before.
        jumps = (np.diff(layout.table, axis=0, prepend=0) != 2).any(axis=1)
        scattered = _any_in_column(layout, jumps, skip=1)
        first = table[layout.starts]
        places = first % 2 * half + first // 2
        places[scattered] = 2 * half, 3 * half

        steps = np.zeros((layout.depth + 2, 6), np.int64)
        steps[:, circuit.FIRST_MZI] = np.append(layout.offsets, layout.n_mzi)
        before = np.searchsorted(self.standalone_steps, np.arange(len(steps)))
        steps[:, circuit.STANDALONE] = layout.table.size + 2 * before
        steps[:-2, circuit.PAIRS], steps[:-2, circuit.LAG] = 2 * layout.starts, _lags(layout)
        steps[:-2, [circuit.TOP, circuit.BOTTOM]] = places
        standalone = np.column_stack([self.standalone_ports, self.standalone_phases])
        if max(self.n_phases, 4 * layout.table.size + standalone.size) >= 2**31:
            raise ValueError(
                f"a mesh with {self.n_phases:,} phases is past the range of its tables"
            )
        ports = np.concatenate([layout.table, standalone], axis=None).astype(np.int32)
        plane = (4 if scattered.any() else 2) * half
        return layout.n, plane, self.code, frozen(steps), frozen(ports)

    @cached_property
    def sizes(self) -> Sizes:
        """What the engine plans its calls by."""
        layout = self.layout
        plane = self.tables[1]
        has_no_scattered_column = plane == 2 * circuit.half_plane(layout.n)
        joins_neighbours = (layout.table[:, 1] - layout.table[:, 0] == 1).all()
        span = min(layout.n, layout.depth) if has_no_scattered_column and joins_neighbours else 0
        return Sizes(layout.n, layout.depth, layout.n_mzi, self.n_phases, plane, span)

    def blocks(self, lossy: bool) -> Array:
        """The list of `BlockMesh.blocks`. If the mesh is `lossy`, it ends in one more block for
        each output.
        """
        listed = self.block_order[0]
        return listed if lossy else listed[: len(listed) - self.layout.n]

    @cached_property
    def loss_columns(self) -> Array:
        """`MeshStack.columns`, for the blocks of a lossy mesh."""
        _, steps, earlier = self.block_order
        return frozen(np.column_stack([steps, earlier]))

    @cached_property
    def block_order(self) -> tuple[Array, Array, Array]:
        """All blocks in the order of their sweep, and what is needed to place the loss between
        them.

        Returns:
            The (count, 4) table of the blocks; the step of each; and for each of its two inputs,
            the step of the block before it on that waveguide.
        """
        layout = self.layout
        n = self.layout.n
        count = self.layout.n_mzi
        steps = np.concatenate(
            [layout.column_numbers(), self.standalone_steps, np.full(n, layout.depth)]
        )
        blocks = np.full((len(steps), 4), -1, np.int32)
        blocks[:count, :2] = layout.pairs()
        blocks[count:, 0] = np.append(self.standalone_ports, np.arange(n))
        blocks[:, 2] = np.arange(len(steps))
        blocks[count : len(steps) - n, 3] = self.standalone_phases
        is_mzi = blocks[:, 1] >= 0
        # The order is that of the shears' strips. An input screen comes first, and outputs last.
        strips = np.where(steps < layout.depth, -1, np.iinfo(np.int64).max)
        if self.cell.screen == "both":  # shifters between the columns keep them in their order
            strips[:] = 0
        else:
            k = np.arange(count) - layout.offsets[steps[:count]]
            strips[:count] = (k + _lags(layout)[steps[:count]]) // STRIP_MZIS
        order = np.lexsort((is_mzi, steps, strips))
        blocks = blocks[order]
        steps = steps[order]
        earlier = np.repeat(steps, 2).reshape(-1, 2)
        last = [0] * n
        for index, (step, ports) in enumerate(
            zip(steps.tolist(), blocks[:, :2].tolist(), strict=True)
        ):
            for side, port in enumerate(ports[: 1 + (ports[1] >= 0)]):
                earlier[index, side] = last[port]
                last[port] = step
        return frozen(blocks), steps, earlier

    @cached_property
    def elements(self) -> Array:
        """The list of `Elements.places`. Its parameters are the phases, the splitter errors and
        then the loss.
        """
        layout = self.layout
        cell = self.cell
        n = layout.n
        count = layout.n_mzi
        pairs = layout.pairs()
        mzis = np.arange(layout.n_mzi)
        cells = np.empty((count, len(cell.elements), 3), np.int32)
        for index, element in enumerate(cell.elements):
            if element == COUPLER:
                first = self.n_phases + cell.elements[:index].count(COUPLER)
                cells[:, index, :2], cells[:, index, 2] = pairs, first + cell.couplers * mzis
            else:
                cells[:, index, :2] = pairs[:, [int(bool(element & BELOW))]]
                cells[:, index, 2] = n + count * bool(element & PHI) + mzis
        standalone = np.column_stack(
            [self.standalone_ports, self.standalone_ports, self.standalone_phases]
        )
        before = np.searchsorted(self.standalone_steps, np.arange(layout.depth + 1))
        parts = []
        ports = np.arange(n)
        first = self.n_phases + cell.couplers * count
        for step in range(layout.depth):
            column = cells[layout.offsets[step] : layout.offsets[step + 1]].reshape(-1, 3)
            losses = np.column_stack([ports, ports, first + step * n + ports])
            parts += [standalone[before[step] : before[step + 1]], column, losses]
        return frozen(np.concatenate([*parts, standalone[before[-1] :]], dtype=np.int32))


@functools.lru_cache(32)
def _shared(layout: Layout, cell: Cell) -> Architecture:
    return Architecture(layout, cell)


def architecture(layout: Layout, cell: Cell) -> Architecture:
    """Meshes of one named layout share their tables."""
    return (Architecture if layout.name == "columns" else _shared)(layout, cell)
