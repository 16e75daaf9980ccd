"""Finding the phases for a wanted matrix, on ideal or imperfect splitters."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _memory
from .._checks import Array
from ..kernels import givens
from ..mesh import Mesh, from_phases, hardware_of
from ..mesh.layout import Kind, Layout


def _direction(z: Array) -> Array:
    """`z/|z|`, and 1 where z is too small to have a direction that matters."""
    size = np.abs(z)
    return np.asarray(np.where(size > 1e-140, z / np.maximum(size, 1e-140), 1))


def _wrapped(phases: Array) -> Array:
    turns = phases % (2 * np.pi)
    return np.asarray(np.where(turns < 2 * np.pi, turns, 0))  # a tiny negative angle rounds to 2π


def _realize(
    layout: Layout, errors: Array, p: Array, q: Array, after: Array, screen: Array
) -> Array:
    """Phases for MZIs that should each act as `diag(after)·[[p, q], [−conj q, conj p]]`.

    `screen` is a diagonal after the last column. θ sets each splitting ratio as nearly as the
    errors allow, and φ the phase between the outputs. The two phases that are then still
    wrong are put at the MZI's inputs, where the column before takes them on, and at last γ.
    """
    plus, minus = errors[:, 0] + errors[:, 1], errors[:, 0] - errors[:, 1]
    sense = np.sign(np.cos(plus + minus) * np.cos(plus - minus))
    bar = np.sqrt(np.maximum(sense * (np.abs(p) ** 2 - np.sin(plus) ** 2), 0))
    cross = np.sqrt(np.maximum(sense * (np.abs(q) ** 2 - np.sin(minus) ** 2), 0))
    # Of the two solutions, keep the one on the side where an ideal MZI with this q is.
    half = np.arctan2(bar, np.where((q.real == 0) & (q.imag < 0), -cross, cross))
    cos, sin = np.cos(half), np.sin(half)
    # B(α₂) P(θ) B(α₁) is exp(iθ/2) times a rotation. These are how its p and q are out of phase.
    u = _direction(p * (-np.sin(plus) * cos - 1j * np.cos(minus) * sin))
    v = _direction(q * (-np.sin(minus) * sin - 1j * np.cos(plus) * cos))

    pending, outer = screen.astype(complex), np.empty(layout.n_mzi, complex)
    for column in reversed(range(layout.depth)):
        mzis = slice(*layout.offsets[column : column + 2])
        pairs = pending[column % 2 :][: 2 * (mzis.stop - mzis.start)].reshape(-1, 2)
        upper, lower = (pairs * after[mzis]).T
        outer[mzis] = upper * lower.conj() * u[mzis] * v[mzis]
        common = lower / np.abs(lower) * (cos[mzis] - 1j * sin[mzis])
        pairs[:, 0], pairs[:, 1] = common * v[mzis].conj(), common * u[mzis].conj()
    return _wrapped(np.concatenate([np.angle(pending), 2 * half, np.angle(outer)]))


def decompose(unitary: ArrayLike, layout: str = "clements") -> Mesh:
    """The ideal mesh, `"clements"` or `"reck"`, with this matrix. Its phases are in [0, 2π)."""
    _checks.choice("layout", layout, ("clements", "reck"))
    given = _checks.numeric("unitary", unitary)
    advice = "fastmesh.Linear takes any matrix"
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.size == 0:
        raise ValueError(f"unitary must be a square matrix, got shape {given.shape}; {advice}")
    _memory.require(128 * given.size, "this decomposition", "use a smaller matrix")
    u = np.array(given if layout == "clements" else given.T, np.complex128, order="C")
    _checks.finite("unitary", given)
    tolerance = 1e-5 if given.dtype in (np.float32, np.complex64) else 1e-9
    with np.errstate(all="ignore"):
        deviation = np.abs(u @ u.conj().T - np.eye(len(u))).max()
    if not deviation <= tolerance:
        distance = np.abs(np.linalg.svd(u, compute_uv=False) - 1).max()
        raise ValueError(
            f"unitary is not unitary: its distance from the nearest one is {distance:.3g} "
            f"in the spectral norm; {advice}, through its SVD"
        )
    shape = Layout.full(cast(Kind, layout), len(u))
    p, q = np.empty((2, shape.n_mzi), complex)
    screen = (givens.clements if layout == "clements" else givens.reck)(u, shape.offsets, p, q)
    ideal = np.broadcast_to(0.0, (shape.n_mzi, 2))
    return from_phases(shape, _realize(shape, ideal, p, q, ideal + 1, screen))


def correct(mesh: Mesh) -> Mesh:
    """The mesh with new phases that undo its splitter errors, MZI by MZI, as far as possible.

    The aim is the matrix that the present phases give on ideal splitters, so correct only once.
    Loss is not corrected. The method is that of Bandyopadhyay et al. (arXiv:2103.04993).
    """
    _checks.instance("mesh", mesh, Mesh, "clements(n)")
    layout = hardware_of(mesh).layout
    gamma, theta, phi = np.split(np.exp(1j * mesh.phases), [mesh.n, mesh.n + mesh.n_mzi])
    half = np.exp(0.5j * (np.angle(theta) % (2 * np.pi)))
    after = np.column_stack([phi * half, half])
    p, q = 1j * half.imag, 1j * half.real
    phases = _realize(layout, mesh.splitter_error, p, q, after, np.ones(mesh.n))
    phases[: mesh.n] = _wrapped(phases[: mesh.n] + np.angle(gamma))
    return mesh.with_phases(phases)
