"""Studies made of many independent runs, which any `concurrent.futures.Executor` can share out."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from .engine.tasks import run_tasks
from .mesh import Mesh, copies_of
from .nn.layer import Layer
from .nn.network import leaves, map_leaves
from .nn.result import FitResult, TrainingDiverged
from .nn.training.front import fit

_MOST_TASKS = 256
"""An executor gets about this many tasks, which is enough to balance its workers."""

_MOST_TRIALS = 256
"""The most trials in one task without an executor."""

_MOST_DRAWN = 2**17
"""The most parameters in one task, whose chips are all held at once."""


class _Spreads(NamedTuple):
    splitter_error: float
    uneven_loss_db: float
    phase_noise: float


def _fabricated(mesh: Mesh, spreads: _Spreads, rngs: list[np.random.Generator]) -> Iterator[Mesh]:
    """A chip from each generator. They are drawn together, so that they share their checks."""
    errors, loss, phases = (
        np.empty((len(rngs), *own.shape))
        for own in (mesh.splitter_error, mesh.loss_db, mesh.phases)
    )
    for trial, rng in enumerate(rngs):
        rng.standard_normal(out=errors[trial])
        rng.random(out=loss[trial])
        if spreads.phase_noise:
            rng.standard_normal(out=phases[trial])
    return copies_of(
        mesh,
        mesh.phases + spreads.phase_noise * phases if spreads.phase_noise else None,
        mesh.splitter_error + spreads.splitter_error * errors,
        mesh.loss_db + spreads.uneven_loss_db * loss if spreads.uneven_loss_db else None,
    )


def _trials(
    design: Layer, score: Callable[[Any], Any], spreads: _Spreads, entropy: int, job: range
) -> list[Any]:
    """The scores of the chips with the numbers in `job`. Each is drawn from its own number and the
    `entropy`, so it does not matter which task has it.
    """
    rngs = [np.random.Generator(np.random.PCG64([entropy, trial])) for trial in job]
    if isinstance(design, Mesh):
        return [*map(score, _fabricated(design, spreads, rngs))]
    layers = [
        _fabricated(layer, spreads, rngs) if isinstance(layer, Mesh) else [layer] * len(job)
        for layer in leaves(design)
    ]
    return [score(_rebuilt(design, iter(chosen))) for chosen in zip(*layers, strict=True)]


def _rebuilt(design: Layer, layers: Iterator[Any]) -> Layer:
    rebuilt: Layer = map_leaves(design, lambda _: next(layers))
    return rebuilt


def monte_carlo(
    design: Layer,
    score: Callable[[Any], ArrayLike],
    trials: int,
    *,
    splitter_error: float = 0.0,
    uneven_loss_db: float = 0.0,
    phase_noise: float = 0.0,
    seed: Seed = None,
    executor: Executor | None = None,
    threads: int = 1,
) -> Array:
    """`score(chip)` for each of `trials` random fabrications of a mesh or a network.

    Each splitter gets a further normal error with the standard deviation `splitter_error`, each
    waveguide a further loss per column, uniform from 0 to `uneven_loss_db`, and each phase a
    normal error with the standard deviation `phase_noise`.
    """
    if not any(isinstance(layer, Mesh) for layer in leaves(design)):
        raise TypeError(f"design must be a mesh, or a network that has one, got {design!r}")
    if not callable(score):
        raise TypeError(f"score must be a function of a mesh or network, got {score!r}")
    trials = checks.integer("trials", trials, 1)
    given = zip(_Spreads._fields, (splitter_error, uneven_loss_db, phase_noise), strict=True)
    spreads = _Spreads(*(checks.not_negative(name, value) for name, value in given))
    task = functools.partial(_trials, design, score, spreads, checks.entropy(seed))
    size = _MOST_DRAWN // design.parameters.size  # of a task, whose chips are held together
    size = max(1, min(size, _MOST_TRIALS if executor is None else -(-trials // _MOST_TASKS)))
    jobs = [range(start, min(start + size, trials)) for start in range(0, trials, size)]
    scores = [value for job in run_tasks(task, jobs, executor, threads) for value in job]
    return checks.numeric("the results of score", scores)


def _one_start(
    x: Array, targets: Array, options: dict[str, Any], job: tuple[Layer, np.random.SeedSequence]
) -> FitResult | TrainingDiverged:
    try:
        # As on a remote worker, each start gets its own copy of any simulated chip.
        return fit(copy.deepcopy(job[0]), x, targets, seed=job[1], **options)
    except TrainingDiverged as error:
        return error.with_traceback(None)


def fit_many(
    networks: Iterable[Layer],
    x: ArrayLike,
    targets: ArrayLike,
    *,
    seed: Seed = None,
    executor: Executor | None = None,
    threads: int = 1,
    **options: Any,
) -> list[FitResult]:
    """`fit` from each start, with these options. The results come in the order of the starts.

    A start that diverges gives a warning and its last good result, so the others are not lost.
    """
    starts = checks.listed("networks", networks, "networks")
    seeds = np.random.SeedSequence(checks.entropy(seed)).spawn(len(starts))
    data = checks.numeric("x", x), checks.numeric("targets", targets)
    task = functools.partial(_one_start, *data, {"progress": False, **options})
    results = []
    for index, outcome in enumerate(
        run_tasks(task, [*zip(starts, seeds, strict=True)], executor, threads)
    ):
        if isinstance(outcome, TrainingDiverged):
            cause = str(outcome).partition(". The last good")[0]
            warnings.warn(f"start {index} diverged: {cause}", RuntimeWarning, stacklevel=2)
            outcome = outcome.result
        results.append(outcome)
    return results
