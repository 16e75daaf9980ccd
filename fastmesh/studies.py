"""Studies made of many independent runs, which any `concurrent.futures.Executor` can share out."""

import copy
import functools
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array, Seed
from .engine.tasks import run_tasks
from .mesh import Mesh
from .nn.layer import Layer
from .nn.network import leaves, map_leaves
from .nn.result import FitResult, TrainingDiverged
from .nn.training import fit

_MOST_TASKS = 256


def _fabricate(sigma: float, loss_db: float, rng: np.random.Generator, layer: Layer) -> Layer:
    if not isinstance(layer, Mesh):
        return layer
    errors = layer.splitter_error + rng.normal(0, sigma, layer.splitter_error.shape)
    return layer.with_hardware(errors, layer.loss_db + rng.uniform(0, loss_db, layer.loss_db.shape))


def _trials(
    design: Layer, score: Callable[[Any], Any], flaws: tuple[float, float], entropy: int, job: range
) -> list[Any]:
    rngs = (np.random.default_rng([entropy, trial]) for trial in job)
    return [score(map_leaves(design, functools.partial(_fabricate, *flaws, rng))) for rng in rngs]


def monte_carlo(
    design: Layer,
    score: Callable[[Any], ArrayLike],
    trials: int,
    *,
    splitter_error: float = 0.0,
    uneven_loss_db: float = 0.0,
    seed: Seed = None,
    executor: Executor | None = None,
    threads: int = 1,
) -> Array:
    """`score(chip)` for each of `trials` random fabrications of a mesh or a network.

    Each splitter gets a further normal error with the standard deviation `splitter_error`, and
    each waveguide a further loss per column, uniform from 0 to `uneven_loss_db`.
    """
    if not any(isinstance(layer, Mesh) for layer in leaves(design)):
        raise TypeError(f"design must be a mesh, or a network that has one, got {design!r}")
    if not callable(score):
        raise TypeError(f"score must be a function of a mesh or network, got {score!r}")
    trials = _checks.integer("trials", trials, 1)
    sigma = _checks.not_negative("splitter_error", splitter_error)
    flaws = sigma, _checks.not_negative("uneven_loss_db", uneven_loss_db)
    task = functools.partial(_trials, design, score, flaws, _checks.entropy(seed))
    size = -(-trials // _MOST_TASKS)
    jobs = [range(start, min(start + size, trials)) for start in range(0, trials, size)]
    scores = [value for job in run_tasks(task, jobs, executor, threads) for value in job]
    return _checks.numeric("the results of score", scores)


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
    if not np.iterable(networks):
        raise TypeError(f"networks must be a list of networks, got {networks!r}")
    starts = list(networks)
    seeds = np.random.SeedSequence(_checks.entropy(seed)).spawn(len(starts))
    data = _checks.numeric("x", x), _checks.numeric("targets", targets)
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
