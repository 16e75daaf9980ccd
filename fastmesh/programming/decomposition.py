"""The ideal mesh for a unitary matrix, or for a list of unitary blocks."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..engine import blas
from ..kernels.factoring import givens, small
from ..mesh import (
    Architecture,
    Ensemble,
    Layout,
    Mesh,
    architecture,
    cell_named,
    from_phases,
    with_own_phases,
)
from ..mesh import layout as layouts
from ..parallel import cancellation
from .butterfly import butterfly_blocks
from .cell_phases import as_rows, ideal_phases, in_runs, wrapped
from .unitaries import nearest_unitaries

_ADVICE = "; fastmesh.Linear takes any matrix"

_MOST_SMALL_PORTS = 32
"""Up to this size, a vector of matrices fits in the L2 cache, and one alone is still quick."""

_SINGLE_ROUNDING = 2e-6
"""A `‖U U† − I‖` up to this is repaired without a message. Others go to `nearest_unitaries`."""


def factors(layout: Layout, unitaries: Array) -> tuple[Array, Array]:
    """Each MZI's block, and the diagonal that follows them all. The unitaries are used up."""
    diagonals = np.ones(unitaries.shape[:2], complex)
    if layout.name == "butterfly" and layout.n > 1:
        return butterfly_blocks(unitaries), diagonals
    blocks = np.empty((len(unitaries), layout.n_mzi, 2, 2), complex)
    if layout.name == "reck":
        cancellation.call(
            givens.reck, unitaries.swapaxes(1, 2).copy(), layout.offsets, blocks, diagonals
        )
    else:
        cancellation.call(givens.clements, unitaries, layout.offsets, blocks, diagonals)
    return blocks, diagonals


def _small_phases(design: Architecture, stack: Array) -> tuple[Array, Array]:
    """The phases for small matrices, and how far from unitary each is (see `small.factor`)."""
    layout = design.layout
    deviations = np.empty((len(stack), 1))

    def solve(chips: slice) -> Array:
        given = as_rows(stack[chips].astype(complex, copy=False))
        blocks = np.empty((len(given), layout.n_mzi, 2, 2), complex)
        diagonals = np.empty((len(given), layout.n), complex)
        results = as_rows(blocks), as_rows(diagonals), deviations[chips]
        small.factor(layout.name == "reck", layout.offsets, given, *results)
        return ideal_phases(design, blocks, diagonals)

    return in_runs(solve, len(stack), design), deviations[:, 0]


def decompose(
    unitary: ArrayLike, layout: str = "clements", *, cell: str = "mzi"
) -> Mesh | Ensemble:
    """The ideal `Mesh` with this matrix, or for a stack (K, n, n) an `Ensemble`.

    `layout` is `"clements"`, `"reck"` or `"butterfly"`, the universal one. The phases are in
    [0, 2π). A matrix that is unitary up to rounding, at four decimals or more, is taken as the
    nearest unitary.

    That allows 3e-4 in each entry, and a warning gives a distance over 1e-6. Any other matrix is
    refused. It takes O(n³) time, handles exact zeros, and serves every cell on every layout where
    that cell is universal.
    """
    checks.choice("layout", layout, layouts.NAMES)
    kind = cell_named(cell)
    given = checks.numeric("unitary", unitary)
    if given.ndim not in (2, 3) or given.shape[-2] != given.shape[-1] or given.size == 0:
        raise ValueError(
            f"unitary must be a square matrix or a stack of them, got shape {given.shape}{_ADVICE}"
        )
    n = given.shape[-1]
    name = "unitary[{}]" if given.ndim == 3 else "unitary"
    checks.memory(150 * n * n + 64 * given.size, "this decomposition", "use a smaller matrix")
    design = architecture(layouts.full(layout, n), kind)
    stack = given.reshape(-1, n, n)
    if n <= _MOST_SMALL_PORTS and layout != "butterfly":
        phases, deviations = _small_phases(design, stack)
        doubtful = np.flatnonzero(~(deviations <= _SINGLE_ROUNDING))
        if len(doubtful):
            rounded = checks.finite("unitary", given).reshape(-1, n, n)[doubtful]
            stack = nearest_unitaries(rounded, lambda k: name.format(doubtful[k]), _ADVICE)
            phases[doubtful] = _small_phases(design, stack)[0]
    else:
        with blas.on_our_threads():
            finite = checks.finite("unitary", given).reshape(-1, n, n)
            stack = nearest_unitaries(finite, name.format, _ADVICE)
            phases = in_runs(
                lambda chips: ideal_phases(design, *factors(design.layout, stack[chips])),
                len(stack),
                design,
            )
    first = from_phases(design, phases[0])
    return first if given.ndim == 2 else with_own_phases(first, phases)


def _parts(name: str, item: Any, n: int) -> list[tuple[str, list[int], Array]]:
    """A block as named parts on one or two ports. A single entry is padded to 2×2."""
    if not isinstance(item, (tuple, list)) or len(item) != 2:
        raise TypeError(f"{name} must be a pair (ports, matrix), got {item!r}")
    given = item[0] if np.iterable(item[0]) else [item[0]]
    ports = [checks.integer(f"each port of {name}", port, 0) for port in given]
    if not ports or len(set(ports)) < len(ports) or max(ports) >= n:
        raise ValueError(f"{name} must act on distinct ports from 0 to {n - 1}, got {ports}")
    matrix = np.atleast_2d(checks.finite(name, checks.numeric(name, item[1])))
    size = len(ports)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must have a {size}×{size} matrix, got shape {matrix.shape}")
    if size == 2:
        return [(name, ports, matrix)]
    blocks = []
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix) > np.count_nonzero(diagonal):
        layout = layouts.full("clements", size)
        (found,), (diagonal,) = factors(layout, nearest_unitaries(matrix[None], lambda _: name, ""))
        blocks = [*zip(np.take(ports, layout.pairs()).tolist(), found, strict=True)]
    parts = []
    for own, block in [*blocks, (ports, np.diag(diagonal))]:
        if len(own) == 2 and block[0, 1]:
            parts.append((name, own, block))
        else:  # it mixes nothing, and so needs no cell
            parts += [
                (name, [p], np.diag([z, 1])) for p, z in zip(own, block.diagonal(), strict=True)
            ]
    return parts


def from_blocks(n: int, blocks: Iterable[tuple[Any, ArrayLike]], *, cell: str = "mzi") -> Mesh:
    """The ideal mesh that equals a list of `(ports, matrix)`, in the order that light meets them.

    Unitaries that follow one another on the same two ports become one cell, in the first column
    that is free. A phase factor on one port, or a diagonal on more than two, joins the phases.
    Any other unitary on more than two becomes a Clements mesh on them, without its idle cells.

    A Perceval circuit gives its blocks as `[(ports, part.compute_unitary()) for ports, part in
    circuit]`.
    """
    n = checks.integer("n", n, 1)
    kind = cell_named(cell)
    blocks = checks.listed("blocks", blocks, "(ports, matrix)")
    layouts.check_size(n, 0, 0)
    items = [part for i, item in enumerate(blocks) for part in _parts(f"blocks[{i}]", item, n)]
    given = np.reshape([matrix for _, _, matrix in items], (-1, 2, 2))
    matrices = nearest_unitaries(given, lambda index: items[index][0], "")
    waiting = np.ones(n, complex)
    free = np.zeros(n, int)
    columns: list[dict[tuple[int, ...], Array]] = []
    for (_, ports, _), matrix in zip(items, matrices, strict=True):
        if len(ports) == 1:
            waiting[ports] *= matrix[0, 0]
            continue
        column = free[ports].max()
        block = matrix * waiting[ports]
        waiting[ports] = 1
        last = columns[column - 1] if column else {}
        if (pair := tuple(ports)) in last:
            last[pair] = block @ last[pair]
        elif pair[::-1] in last:
            last[pair[::-1]] = block[::-1, ::-1] @ last[pair[::-1]]
        else:
            if column == len(columns):
                columns.append({})
            columns[column][pair] = block
            free[ports] = column + 1
    design = architecture(layouts.from_columns(n, map(sorted, columns)), kind)
    ordered = np.array([column[pair] for column in columns for pair in sorted(column)], complex)
    phases = ideal_phases(design, ordered.reshape(1, -1, 2, 2), waiting[None])
    return from_phases(design, wrapped(phases[0]))
