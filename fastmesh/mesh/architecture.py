"""A layout and a cell together, and the tables in which the kernels read them."""

import functools
import zlib

import numpy as np

from _fastmesh import Array
from _fastmesh.checks import frozen
from _fastmesh.threads import cached_property
from ..kernels import circuit
from ..kernels.cell import BELOW, COUPLER, PHI, encode
from ..kernels.shears.strips import STRIP_MZIS
from .cells import Cell
from .layout import Layout


def _lags(layout: Layout) -> Array:
    """For each column, the least lag with which no MZI is swept before one that feeds it."""
    if layout.name in ("clements", "reck"):  # the same in closed form, for any depth
        return (np.arange(layout.depth) + 1) // 2
    lags = np.zeros(layout.depth, np.int64)
    strips = np.zeros(layout.n, int)
    counter = np.arange(layout.n)
    for column, pairs in enumerate(layout.columns()):
        upper, lower, k = pairs[:, 0], pairs[:, 1], counter[: len(pairs)]
        lags[column] = (STRIP_MZIS * np.maximum(strips[upper], strips[lower]) - k).max(initial=0)
        strips[upper] = strips[lower] = (k + lags[column]) // STRIP_MZIS
    return lags


def _any_in_column(layout: Layout, marked: Array, skip: int = 0) -> Array:
    """Whether any of a column's rows of the layout's table is marked, its first `skip` aside."""
    total = np.concatenate([[0], np.cumsum(marked)])
    ends = layout.starts + layout.sizes
    return np.asarray(total[ends] > total[np.minimum(layout.starts + skip, ends)])


class Architecture:
    """The phases are a screen, every θ, every φ, and any further ones in the order of the light."""

    def __init__(self, layout: Layout, cell: Cell) -> None:
        self.layout, self.cell, self.code = layout, cell, encode(cell.elements)
        n, depth = layout.n, layout.depth
        steps, ports = [np.full(n, depth if cell.screen == "output" else 0)], [np.arange(n)]
        if cell.screen == "both":
            edges = np.unique([0, n - 1])
            used = [_any_in_column(layout, (layout.table == edge).any(axis=1)) for edge in edges]
            column, edge = np.nonzero(~np.transpose(used))
            steps += [column, np.full(n, depth)]
            ports += [edges[edge], np.arange(n)]
        self.lone_steps, self.lone_ports = np.concatenate(steps), np.concatenate(ports)
        """Where each shifter outside the MZIs is: before which column, and on which waveguide."""
        self.lone_phases = np.arange(len(self.lone_ports))
        self.lone_phases[n:] += 2 * layout.n_mzi
        self.n_phases = len(self.lone_ports) + 2 * layout.n_mzi

    def split(self, phases: Array) -> tuple[Array, Array, Array]:
        """Views of the screen, the θ and the φ, along the last axis."""
        n, count = self.layout.n, self.layout.n_mzi
        return phases[..., :n], phases[..., n : n + count], phases[..., n + count : n + 2 * count]

    @cached_property
    def places(self) -> Array:
        """(2, phases): where each shifter lies on the chip, in columns and in ports."""
        along, across = places = np.empty((2, self.n_phases))
        for part, station in zip(self.cell.elements, self.cell.stations, strict=True):
            if part != COUPLER:
                self.split(along)[1 + part % BELOW][:] = self.layout.column_numbers() + station
                self.split(across)[1 + part % BELOW][:] = self.layout.pairs()[:, part // BELOW]
        inside = self.lone_steps < self.layout.depth
        along[self.lone_phases] = self.lone_steps + np.where(inside, 0.5, 0.2)
        across[self.lone_phases] = self.lone_ports
        if self.cell.screen != "output":
            along[: self.layout.n] = -0.2
        return frozen(places)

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
        layout, stretch = self.layout, circuit.stretch_length(self.layout.n)
        table = np.concatenate([layout.table, np.zeros((1, 2), np.int32)])
        jumps = (np.diff(layout.table, axis=0, prepend=0) != 2).any(axis=1)
        scattered = _any_in_column(layout, jumps, skip=1)
        first = table[layout.starts]
        places = first % 2 * stretch + first // 2
        places[scattered] = 2 * stretch, 3 * stretch

        steps = np.zeros((layout.depth + 2, 6), np.int64)
        steps[:, circuit.FIRST_MZI] = np.append(layout.offsets, layout.n_mzi)
        before = np.searchsorted(self.lone_steps, np.arange(len(steps)))
        steps[:, circuit.LONES] = layout.table.size + 2 * before
        steps[:-2, circuit.PAIRS], steps[:-2, circuit.LAG] = 2 * layout.starts, _lags(layout)
        steps[:-2, [circuit.TOP, circuit.BOTTOM]] = places
        lones = np.column_stack([self.lone_ports, self.lone_phases])
        if max(self.n_phases, 4 * layout.table.size + lones.size) >= 2**31:
            raise ValueError(
                f"a mesh with {self.n_phases:,} phases is past the range of its tables"
            )
        ports = np.concatenate([layout.table, lones], axis=None).astype(np.int32)
        plane = (4 if scattered.any() else 2) * stretch
        return layout.n, plane, self.code, frozen(steps), frozen(ports)

    @cached_property
    def span(self) -> int:
        """The ports or columns over which threads can spread; 0 unless columns join neighbours."""
        (n, plane, *_), table = self.tables, self.layout.table
        is_local = plane == 2 * circuit.stretch_length(n) and (table[:, 1] - table[:, 0] == 1).all()
        return min(n, self.layout.depth) if is_local else 0

    def elements(self, lossy: bool) -> Array:
        """The list that `kernels.blocks` sweeps. With loss it ends in one element per port."""
        listed = self.route[0]
        return listed if lossy else listed[: len(listed) - self.layout.n]

    @cached_property
    def route(self) -> tuple[Array, Array, Array]:
        """All elements; each one's step; and for each of its inputs, the step of the one before."""
        layout, n, count = self.layout, self.layout.n, self.layout.n_mzi
        steps = np.concatenate([layout.column_numbers(), self.lone_steps, np.full(n, layout.depth)])
        elements = np.full((len(steps), 4), -1, np.int32)
        elements[:count, :2] = layout.pairs()
        elements[count:, 0] = np.append(self.lone_ports, np.arange(n))
        elements[:, 2] = np.arange(len(steps))
        elements[count : len(steps) - n, 3] = self.lone_phases
        is_mzi = elements[:, 1] >= 0
        strips = np.where(steps < layout.depth, -1, np.iinfo(np.int64).max)
        if self.cell.screen == "both":  # shifters between the columns keep them in their order
            strips[:] = 0
        else:
            k = np.arange(count) - layout.offsets[steps[:count]]
            strips[:count] = (k + _lags(layout)[steps[:count]]) // STRIP_MZIS
        order = np.lexsort((is_mzi, steps, strips))
        elements, steps = elements[order], steps[order]
        earlier, last = np.repeat(steps, 2).reshape(-1, 2), [0] * n
        for index, (step, ports) in enumerate(
            zip(steps.tolist(), elements[:, :2].tolist(), strict=True)
        ):
            for side, port in enumerate(ports[: 1 + (ports[1] >= 0)]):
                earlier[index, side], last[port] = last[port], step
        return frozen(elements), steps, earlier

    @cached_property
    def gates(self) -> Array:
        """The list that `kernels.gates` sweeps. Its parameters are phases, errors and then loss."""
        layout, cell = self.layout, self.cell
        n, count, pairs, mzis = layout.n, layout.n_mzi, layout.pairs(), np.arange(layout.n_mzi)
        cells = np.empty((count, len(cell.elements), 3), np.int32)
        for index, element in enumerate(cell.elements):
            if element == COUPLER:
                first = self.n_phases + cell.elements[:index].count(COUPLER)
                cells[:, index, :2], cells[:, index, 2] = pairs, first + cell.couplers * mzis
            else:
                cells[:, index, :2] = pairs[:, [int(bool(element & BELOW))]]
                cells[:, index, 2] = n + count * bool(element & PHI) + mzis
        lones = np.column_stack([self.lone_ports, self.lone_ports, self.lone_phases])
        before, parts = np.searchsorted(self.lone_steps, np.arange(layout.depth + 1)), []
        ports, first = np.arange(n), self.n_phases + cell.couplers * count
        for step in range(layout.depth):
            column = cells[layout.offsets[step] : layout.offsets[step + 1]].reshape(-1, 3)
            losses = np.column_stack([ports, ports, first + step * n + ports])
            parts += [lones[before[step] : before[step + 1]], column, losses]
        return frozen(np.concatenate([*parts, lones[before[-1] :]], dtype=np.int32))


@functools.lru_cache(32)
def _shared(layout: Layout, cell: Cell) -> Architecture:
    return Architecture(layout, cell)


def architecture(layout: Layout, cell: Cell) -> Architecture:
    """Meshes of one named layout share their tables."""
    return (Architecture if layout.name == "columns" else _shared)(layout, cell)
