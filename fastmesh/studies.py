"""Studies made of many independent runs, which any `concurrent.futures.Executor` can share out."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from .engine.tasks import run_tasks
from .mesh import Imperfections, Mesh, copies_of, hardware_of
from .mesh.imperfections import combined, fabricate, reached, standard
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


def _standard_numbers(
    meshes: list[Mesh], imperfections: Imperfections, rngs: list[np.random.Generator]
) -> list[dict[str, Array]]:
    """For each mesh, the random numbers of each kind, with a row from each generator.

    A generator serves all kinds in a fixed order. A kind that is off is drawn all the same if a
    later one is on, so that it does not matter to the later one.
    """
    rounds = [("splitter_error", "loss_db"), ("noise",), ("gains",)]
    needed = 3 if imperfections.gain_std else 2 if imperfections.phase_noise else 1
    drawn: list[dict[str, Array]] = [{} for _ in meshes]
    for kinds in rounds[:needed]:
        for mesh, own in zip(meshes, drawn, strict=True):
            design = hardware_of(mesh).architecture
            for kind in kinds:
                own[kind] = np.concatenate([standard(kind, design, rng) for rng in rngs])
    return drawn


def _fabricated(
    mesh: Mesh, imperfections: Imperfections, drawn: dict[str, Array]
) -> Iterator[Mesh]:
    """A chip for each row of random numbers. They are made together, and share their checks."""
    design = hardware_of(mesh).architecture
    errors, loss_db, gains = fabricate(imperfections, design, drawn.__getitem__)
    chips = len(drawn["loss_db"])

    def for_each(own: Array, further: Array | None = None) -> Array:
        return np.broadcast_to(own if further is None else own + further, (chips, *own.shape))

    noise = drawn["noise"] if imperfections.phase_noise else None
    return copies_of(
        mesh,
        reached(imperfections, design, for_each(mesh.phases), gains, noise),
        for_each(mesh.splitter_error, errors),
        None if loss_db is None else for_each(mesh.loss_db, loss_db),
    )


def _trials(
    design: Layer,
    score: Callable[[Any], Any],
    imperfections: Imperfections,
    entropy: int,
    job: range,
) -> list[Any]:
    """The scores of the chips with the numbers in `job`. Each is drawn from its own number and the
    `entropy`, so it does not matter which task has it.
    """
    rngs = [np.random.Generator(np.random.PCG64([entropy, trial])) for trial in job]
    meshes = [layer for layer in leaves(design) if isinstance(layer, Mesh)]
    drawn = iter(_standard_numbers(meshes, imperfections, rngs))
    if isinstance(design, Mesh):
        return [*map(score, _fabricated(design, imperfections, next(drawn)))]
    layers = [
        _fabricated(layer, imperfections, next(drawn))
        if isinstance(layer, Mesh)
        else [layer] * len(job)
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
    imperfections: Imperfections | None = None,
    splitter_error: float = 0.0,
    uneven_loss_db: float = 0.0,
    phase_noise: float = 0.0,
    seed: Seed = None,
    executor: Executor | None = None,
    threads: int = 1,
) -> Array:
    """`score(chip)` for each of `trials` random fabrications of a mesh or a network.

    Each chip is drawn from the `imperfections`, which add to the design's own errors and loss. Its
    meshes have the phases that their heaters reach, with one draw of the noise. A mesh has no
    detectors, so `photons` has no effect here, and gives a warning.

    Three kinds may also be given by themselves: `uneven_loss_db`, `phase_noise`, and
    `splitter_error`, which is the `splitter_std` of `Imperfections`.
    """
    if not any(isinstance(layer, Mesh) for layer in leaves(design)):
        raise TypeError(f"design must be a mesh, or a network that has one, got {design!r}")
    if not callable(score):
        raise TypeError(f"score must be a function of a mesh or network, got {score!r}")
    trials = checks.integer("trials", trials, 1)
    imperfections = combined(
        imperfections,
        splitter_std=checks.not_negative("splitter_error", splitter_error),
        uneven_loss_db=uneven_loss_db,
        phase_noise=phase_noise,
    )
    if imperfections.photons:
        message = (
            "monte_carlo ignores photons, since it reads no light; SimulatedChip has shot noise"
        )
        warnings.warn(message, stacklevel=2)
    task = functools.partial(_trials, design, score, imperfections, checks.entropy(seed))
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
