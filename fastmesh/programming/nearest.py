"""The phases that bring known hardware nearest to a matrix."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from typing import Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from .. import _progress
from ..engine import blas
from ..mesh import Hardware, Mesh, assemble, hardware_of
from ..mesh import layout as layouts
from ..mesh.haar import haar_phases
from .cell_phases import ideal_phases, wrapped
from .correction import corrected
from .decomposition import factors
from .peeling import peeled
from .search import Search

_NOTABLE = 0.01
"""Without a tolerance, an error above this gets a warning."""

_EXACT = 1e-13
"""An error below this is rounding."""


class _Enough(Exception):
    """The tolerance is met, or the time is up."""


def _decomposed(model: Mesh, target: Array) -> Array | None:
    """Phases for the nearest unitary, with splitter errors corrected, if the cell allows."""
    design = hardware_of(model).architecture
    n = model.n
    name = model.layout
    with blas.on_our_threads():
        left, _, right = np.linalg.svd(target / np.abs(target).max())
        left[:, : len(right)] = left[:, : len(right)] @ right  # the other columns complete it
        if name in layouts.NAMES and model.depth >= layouts.full_depth(name, n):
            blocks, after = factors(layouts.full(name, n), left[None])
        else:
            checks.memory(n * model.n_mzi, "programming", "use a smaller mesh")
            blocks, after = peeled(design.layout, left)
    idle = np.broadcast_to(np.eye(2), (1, model.n_mzi - blocks.shape[1], 2, 2))
    try:
        phases = wrapped(ideal_phases(design, np.concatenate([blocks, idle], axis=1), after))
    except ValueError:  # this cell has too few shifters here
        return None
    found, exact = corrected(design, phases, model.splitter_error[None])
    return np.asarray((found if exact else phases)[0])


class _Options(TypedDict, total=False):
    steps: int
    seconds: float | None
    tolerance: float | None
    seed: Seed
    progress: bool | None


@overload
def program(
    mesh: Mesh,
    target: ArrayLike,
    *,
    return_error: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Mesh: ...
@overload
def program(
    mesh: Mesh, target: ArrayLike, *, return_error: Literal[True], **options: Unpack[_Options]
) -> tuple[Mesh, float]: ...
@overload
def program(
    mesh: Mesh, target: ArrayLike, *, return_error: bool, **options: Unpack[_Options]
) -> Mesh | tuple[Mesh, float]: ...
def program(
    mesh: Mesh,
    target: ArrayLike,
    *,
    steps: int = 1400,
    seconds: float | None = None,
    tolerance: float | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    return_error: bool = False,
) -> Mesh | tuple[Mesh, float]:
    """The same hardware, with the phases in [0, 2π) that come nearest to `target`.

    A `target` of shape (n, k) is for the first `k` inputs, and leaves the others free. The error is
    `‖c·W[:, :k] − target‖ / ‖target‖`, for the best positive `c`. A warning gives it if it stays
    above `tolerance`, or without one above 1%. After Ctrl-C, the exception's `result` is the best
    mesh so far.

    It starts from the corrected decomposition or from the mesh's own phases, whichever is nearer,
    so a second call goes on from the first. L-BFGS then finds a local minimum. A matrix that an
    ideal FFT butterfly, tree or shallow mesh can make is found directly. It takes one mesh, so loop
    over an ensemble.

    Args:
        steps: The budget. A step costs about 1.5 vjps of `k` samples.
        seconds: A further limit on the time.
        tolerance: An error at which to stop.
        seed: Of the random starts, which use what the first descent leaves of the budget.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
        return_error: Give `(mesh, error)`.
    """
    checks.instance("mesh", mesh, Mesh, "clements(n)")
    wanted = checks.numeric("target", target)
    if wanted.ndim != 2 or not 1 <= wanted.shape[1] <= len(wanted) == mesh.n:
        raise ValueError(
            f"target must have the shape of the mesh's matrix, {(mesh.n, mesh.n)}, or only its "
            f"first columns, got {wanted.shape}"
        )
    checks.memory(200 * mesh.n**2 + 200 * mesh.phases.size, "programming", "use a smaller mesh")
    if not checks.finite("target", wanted).any():
        raise ValueError("target must not be all zeros")
    wanted = wanted.astype(complex)
    steps = checks.integer("steps", steps, 0)
    deadline = time.monotonic() + (
        math.inf if seconds is None else checks.positive("seconds", seconds)
    )
    goal = _EXACT if tolerance is None else checks.not_negative("tolerance", tolerance)
    rng = checks.generator(seed)
    shown = _progress.wanted(progress)
    checks.flag("return_error", return_error)

    # Loss that all of a column shares is part of the factor, and could make the matrix underflow.
    design = hardware_of(mesh).architecture
    uneven = mesh.loss_db - mesh.loss_db.min(axis=1)[:, None]
    hardware = Hardware(design, mesh.splitter_error, uneven)
    model = assemble(hardware, mesh.phases + mesh.phase_offset, np.dtype(complex))

    def each_step() -> None:
        bar.set_postfix_str(f"error {search.error:.3g}", refresh=False)
        bar.update()
        if search.error <= goal or time.monotonic() > deadline:
            raise _Enough

    def result() -> Mesh:
        return mesh.with_phases(wrapped((search.best or model).phases - mesh.phase_offset))

    search = Search(wanted, each_step)
    try:
        with _progress.bar(shown, total=steps, unit="step") as bar, contextlib.suppress(_Enough):
            search.consider(model)
            if (phases := _decomposed(model, wanted)) is not None:
                search.consider(model.with_phases(phases))
            bar.set_postfix_str(f"error {search.error:.3g}")
            start = search.best or model
            while search.steps < steps and search.error > goal:
                search.descend(start, steps)
                start = model.with_phases(haar_phases(design, rng))
    except KeyboardInterrupt as interrupt:
        interrupt.result = result()  # type: ignore[attr-defined]
        interrupt.add_note(
            f"Its .result is the best mesh so far, with an error of {search.error:.3g}."
        )
        raise
    if search.error > (_NOTABLE if tolerance is None else max(goal, _EXACT)):
        warnings.warn(
            f"program came no nearer to target than a relative error of {search.error:.3g}, in "
            f"{search.steps} steps. Either the hardware cannot do better, or it needs more steps",
            stacklevel=2,
        )
    return (result(), search.error) if return_error else result()
