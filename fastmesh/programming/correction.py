"""New phases that undo known splitter errors."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from _fastmesh import Array, checks
from ..kernels.cell import PLAIN
from ..kernels.entries.from_python import is_within
from ..kernels.factoring.realize import blocks_of
from ..mesh import (
    Architecture,
    Ensemble,
    Mesh,
    from_phases,
    hardware_of,
    own_arrays,
    with_own_phases,
)
from .cell_phases import as_symmetric, in_runs, is_symmetric, mzi_phases, wrapped
from .search import Search

Chips = TypeVar("Chips", Mesh, Ensemble)

_MOST_STEPS = 100
"""The most steps of the descent for cells that cannot be corrected one by one."""


def corrected(design: Architecture, phases: Array, errors: Array) -> tuple[Array, bool]:
    """For stacks of phases and errors. The result is not wrapped. False means that the cells cannot
    take these phases.
    """
    screen, theta, phi = design.split(phases)
    code = design.code
    symmetric = is_symmetric(design)
    if symmetric:  # as plain MZIs, whose common phases commute with all that changes
        code = PLAIN
        theta = theta - phi
        phi = 0 * phi
    theta, phi = wrapped(theta), np.array(phi, order="C")
    blocks = np.empty((*theta.shape, 2, 2), complex)
    blocks_of(code, theta, phi, np.empty((0, 0)), blocks)
    found = mzi_phases(design, blocks, np.ones(screen.shape, complex), errors, np.pi - theta)
    if not symmetric:
        design.split(found)[0][...] += screen
        return found, True
    design.split(found)[1][...] -= theta
    change, exact = as_symmetric(design, found)
    return phases + change, exact


def _descended(design: Architecture, phases: Array, errors: Array) -> Array:
    """The nearest phases that a descent finds, where the cells cannot be corrected one by one."""
    ideal = from_phases(design, phases)
    search = Search(ideal.matrix())
    search.descend(ideal.with_hardware(errors), _MOST_STEPS)
    return wrapped((search.best or ideal).phases)


def correct(mesh: Chips) -> Chips:
    """The mesh, or ensemble, with new phases that undo its splitter errors and offsets.

    The aim is the matrix that the present phases give on ideal hardware, so correct only once.
    Loss is not corrected. The method is that of Bandyopadhyay et al. (arXiv:2103.04993).

    It takes one MZI at a time. Symmetric cells on a layout where they are not universal may get up
    to 100 steps of L-BFGS instead, which is far slower.
    """
    first = mesh.mesh if isinstance(mesh, Ensemble) else mesh
    checks.instance("mesh", first, Mesh, "clements(n)")
    design = hardware_of(first).architecture
    phases = np.atleast_2d(mesh.phases)
    errors = mesh.splitter_error if phases.ndim == mesh.phases.ndim else mesh.splitter_error[None]
    checks.memory(130 * design.n_phases + 16 * phases.size, "this correction", "use a smaller mesh")

    def some(chips: slice) -> Array:
        start = phases[chips]
        # Whole turns of the float 2π would add up to an error.
        if not is_within(start.ravel(), 1e3):
            start = np.angle(np.exp(1j * start))
        found, exact = corrected(design, start, errors[chips])
        if exact:
            return found
        return np.array(
            [_descended(design, *pair) for pair in zip(start, errors[chips], strict=True)]
        )

    found = in_runs(some, len(phases), design)
    own: dict[str, Array] = own_arrays(mesh) if isinstance(mesh, Ensemble) else {}
    if (offsets := own.get("phase_offset", first.phase_offset)).any():
        found = wrapped(found - offsets)
    if isinstance(mesh, Ensemble):
        return with_own_phases(mesh, found)
    return mesh.with_phases(found[0])
