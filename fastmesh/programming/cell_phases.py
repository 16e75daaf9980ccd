"""Phases that make a mesh's cells act as given 2×2 blocks. Arrays have a leading axis of chips."""

from collections.abc import Callable

import numpy as np

from _fastmesh import Array
from ..kernels.cell import BELOW, COUPLER, MZI, PHI, THETA
from ..kernels.factoring.realize import distribute_phases, realize, wrap
from ..mesh import Architecture
from ..mesh.hardware import in_range
from ..parallel import cancellation, threads

_RUN_PHASES = 2**15
"""Chips are handled in runs of about this many phases, whose arrays stay in the cache."""

_PHASE_WORK = 100
"""A rough figure for the work of finding one phase (see `parallel/threads.py`)."""

_SYMMETRIC = (COUPLER, THETA, PHI + BELOW, COUPLER)


def wrapped(phases: Array) -> Array:
    """A copy in [0, 2π)."""
    copy = np.array(phases, float, order="C")
    wrap(copy.reshape(-1), copy.reshape(-1))
    return copy


def as_rows(array: Array) -> Array:
    """A row of float64 for each chip, which is a view where it can be. Complex numbers give two."""
    own = np.ascontiguousarray(array, complex if array.dtype.kind == "c" else float)
    return own.reshape(len(own), own.size // len(own)).view(float)


def in_runs(solve: Callable[[slice], Array], chips: int, design: Architecture) -> Array:
    """The phases of all chips in [0, 2π), found a run that fits the cache at a time, on all
    threads.
    """
    size = design.n_phases
    run = max(1, _RUN_PHASES // design.n_phases)
    phases = np.empty((chips, size))
    shares = threads.shares(chips, 1, _PHASE_WORK * chips * size, chips)

    def task(part: int) -> None:
        for some in cancellation.slices(shares[part].start, shares[part].stop, run):
            wrap(solve(some).reshape(-1), phases[some].reshape(-1))

    threads.run(task, len(shares))
    return phases


def is_symmetric(design: Architecture) -> bool:
    return design.cell.elements == _SYMMETRIC


def mzi_phases(
    design: Architecture, blocks: Array, after: Array, errors: Array | None, sides: Array | None
) -> Array:
    """The screen, θ and φ for the blocks followed by the diagonal `after`.

    A cell with its screen at the output is the transpose of one with it at the input. For the
    symmetric cell these are the phases of plain MZIs.
    """
    cell = design.cell
    pairs = design.layout.pairs()
    mirrored = cell.screen == "output"
    elements = MZI if is_symmetric(design) else cell.elements[:: -1 if mirrored else 1]
    if elements != MZI + (COUPLER,) * (len(elements) - 4):
        raise ValueError(f"there is no direct way to program the cell {cell.name!r}")
    none = np.empty((len(blocks), 0))
    angles = none if errors is None else in_range(as_rows(errors))
    rows = as_rows(blocks), as_rows(after), angles, none if sides is None else as_rows(sides)
    phases = np.empty((len(blocks), design.layout.n + 2 * len(pairs)))
    realize(pairs, cell.couplers, mirrored, *rows, phases)
    return phases


def _stretches(design: Architecture) -> tuple[Array, Array]:
    """Every stretch of waveguide between cells: its two ends, and a shifter on it.

    The stretches come from the inputs, then from every upper output, then from every lower one.
    Cell `m` has the input side `2m` and the output side `2m + 1`. −1 stands for none.
    """
    layout = design.layout
    n = design.layout.n
    ends = np.full((n + 2 * layout.n_mzi, 2), -1)
    shifters = np.full(len(ends), -1)
    current = np.arange(n)
    bounds = np.searchsorted(design.standalone_steps, np.arange(layout.depth + 2))
    for step, pairs in enumerate([*layout.columns(), layout.table[:0]]):
        standalone = slice(*bounds[step : step + 2])
        shifters[current[design.standalone_ports[standalone]]] = design.standalone_phases[
            standalone
        ]
        mzis = layout.offsets[step] + np.arange(len(pairs))[:, None]
        ends[current[pairs], 1] = 2 * mzis
        current[pairs] = n + mzis + np.array([0, layout.n_mzi])
        ends[current[pairs], 0] = 2 * mzis + 1
    return ends, shifters


def as_symmetric(design: Architecture, plain: Array) -> tuple[Array, bool]:
    """The phases of symmetric cells that equal plain MZIs with these, and whether they do.

    `diag(exp(iθ), exp(iφ))` between two couplers is `exp(iφ)` times the MZI with `θ − φ`. These
    common phases, with the standalone shifters, must stand in for the plain MZIs' screen and φ.
    """
    ends, shifters = _stretches(design)
    count = design.layout.n_mzi
    phases = np.zeros((len(plain), design.n_phases))
    sides = np.empty(2 * count)
    exact = True
    for given, out in zip(plain, phases, strict=True):
        screen, theta, phi = design.split(given)
        exact = distribute_phases(
            ends, shifters, np.concatenate([screen, phi, 0 * phi]), sides, out
        )
        common = sides[::2] + sides[1::2]
        design.split(out)[1][:] = theta + common
        design.split(out)[2][:] = common
    return phases, exact


def ideal_phases(design: Architecture, blocks: Array, after: Array) -> Array:
    """For ideal splitters. They are not wrapped."""
    phases = mzi_phases(design, blocks, after, None, None)
    if is_symmetric(design):
        phases, exact = as_symmetric(design, phases)
        if not exact:
            raise ValueError(
                "the symmetric cell has too few shifters to be universal on this layout; "
                "use the Clements layout, or another cell"
            )
    return phases
