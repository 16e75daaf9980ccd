"""New phases that undo known splitter errors."""

import numpy as np

from .. import _checks, _memory
from .._checks import Array
from ..kernels.cell import encode
from ..kernels.realize import blocks_of
from ..mesh import Architecture, Mesh, cell_named, from_phases, hardware_of
from .blocks import as_symmetric, is_symmetric, mzi_phases, wrapped

_MOST_STEPS = 100


def _corrected(design: Architecture, phases: Array, errors: Array) -> tuple[Array, bool]:
    """For stacks of phases and errors. False means that the cells cannot take these phases."""
    screen, theta, phi = (np.array(part % (2 * np.pi)) for part in design.split(phases))
    code, symmetric = design.code, is_symmetric(design)
    if symmetric:  # as plain MZIs, whose common phases commute with all that changes
        code, theta, phi = encode(cell_named("mzi").elements), (theta - phi) % (2 * np.pi), 0 * phi
    blocks = np.empty((*theta.shape, 2, 2), complex)
    blocks_of(code, theta, phi, np.empty((0, 0)), blocks)
    found = mzi_phases(design, blocks, np.ones(screen.shape), errors, np.pi - theta)
    if not symmetric:
        design.split(found)[0][...] += screen
        return wrapped(found), True
    design.split(found)[1][...] -= theta
    change, exact = as_symmetric(design, found)
    return wrapped(phases + change), exact


def _descended(design: Architecture, phases: Array, errors: Array) -> Array:
    """The nearest phases that L-BFGS finds, where the cells cannot be corrected one by one."""
    from scipy.optimize import minimize

    ideal, unit = from_phases(design, phases), np.eye(design.layout.n)
    flawed, target = ideal.with_hardware(errors), ideal(unit)

    def error(trial: Array) -> tuple[float, Array]:
        y, pullback = flawed.with_phases(trial).vjp(unit)
        return 0.5 * np.vdot(y - target, y - target).real, pullback(np.conj(y - target))[0]

    return wrapped(
        minimize(error, phases, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS}).x
    )


def correct(mesh: Mesh) -> Mesh:
    """The mesh with new phases that undo its splitter errors, MZI by MZI, as far as possible.

    The aim is the matrix that the present phases give on ideal splitters, so correct only once.
    Loss is not corrected. The method is that of Bandyopadhyay et al. (arXiv:2103.04993).
    """
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    design = hardware_of(mesh).architecture
    _memory.require(130 * mesh.phases.size, "this correction", "use a smaller mesh")
    phases = mesh.phases
    if np.abs(phases).max() > 1e3:  # whole turns of the float 2π would add up to an error
        phases = np.angle(np.exp(1j * phases))
    found, exact = _corrected(design, phases[None], mesh.splitter_error[None])
    return mesh.with_phases(found[0] if exact else _descended(design, phases, mesh.splitter_error))
