"""`fit` as its caller sees it: arguments, callbacks, the progress bar and Ctrl-C."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Seed, checks
from ... import _progress
from ...insitu.gradients import METHODS
from .. import light
from ..layer import Layer
from ..losses import Loss, MeanSquaredError
from ..network import Network
from ..optimizers import Adam, Optimizer
from ..result import FitResult, Progress, TrainingDiverged, TrainingInterrupted, progress_of
from . import darkness
from .epochs import Run
from .objective import Objective

Callback: TypeAlias = Callable[[FitResult], bool | None]

_LOSS = MeanSquaredError()
_OPTIMIZER = Adam()


def fit(
    network: Layer | FitResult,
    x: ArrayLike,
    targets: ArrayLike,
    *,
    loss: Loss = _LOSS,
    optimizer: Optimizer = _OPTIMIZER,
    epochs: int = 100,
    batch_size: int | None = None,
    gradient: str = "adjoint",
    seed: Seed = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    callbacks: Iterable[Callback] = (),
    progress: bool | None = None,
) -> FitResult:
    """Train a network on the examples `x`, of shape (examples, ports).

    Built-in layers, losses and optimizers run many whole steps in one compiled call, in single
    precision if all meshes are complex64. Parameters and losses are always in double. These parts
    run from Python, and the layers around them stay compiled:

    - your own layers and losses, `Activation`, `OnChip`, and subclasses that change what a built-in
      one computes;
    - meshes of over 128 ports or 4,096 MZIs, or with very uneven loss, which have faster or safer
      kernels;
    - `"lock-in"`, `"brute-force"`, and `"trim"` with uneven loss.

    A `RuntimeWarning` says if the trained network passes under 1e-9 of the median example's power.
    For a loss that is no cross-entropy, it does so only if every example is that dim and some
    target is not 0.

    Args:
        network: The start, which is left unchanged. Given an earlier result, that run goes on
            until it has `epochs` epochs in all.
        targets: Values for `MeanSquaredError`; integer labels for the cross-entropies.
        loss: By default `MeanSquaredError()`.
        optimizer: By default `Adam()`.
        epochs: Passes over the data.
        batch_size: Examples per step, shuffled anew in each epoch. None is the full batch.
        gradient: `"adjoint"` computes it. `"trim"`, `"lock-in"` and `"brute-force"` measure it
            on a noiseless chip for each mesh. An `OnChip` layer always measures its own.
        seed: Seeds the shuffling and the dropout.
        validation: `(x, targets)`, scored after each epoch and never trained on.
        callbacks: Each gets the result so far after each epoch. Returning True stops the run.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.

    Raises:
        TrainingDiverged: The loss or gradient is not finite, or there is no light to train on.
            `.result` has the last good network.
        TrainingInterrupted: On Ctrl-C, likewise.
    """
    checks.instance("loss", loss, Loss, "MeanSquaredError()")
    checks.instance("optimizer", optimizer, Optimizer, "Adam(0.01)")
    epochs = checks.integer("epochs", epochs, 0)
    if batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size, 1)
    checks.choice("gradient", gradient, ("adjoint", *METHODS))
    hooks = _checked_callbacks(callbacks)
    shown = _progress.wanted(progress)

    start = _start(network, optimizer, seed)
    objective = Objective(start.network, loss, gradient, batch_size)
    examples = functools.partial(objective.examples, progress_of(start).parameters)
    data = [examples("x", x, "targets", targets)]
    if validation is not None:
        if not isinstance(validation, (tuple, list)) or len(validation) != 2:
            raise TypeError(f"validation must be a pair (x, targets), got {type(validation)}")
        data.append(examples("validation[0]", validation[0], "validation[1]", validation[1]))

    run = Run(start, optimizer, objective, data)
    try:
        if run.epochs < epochs:
            if message := darkness.blackout(objective, data[0], run.good, run.seen[1]):
                raise TrainingDiverged(message, run.result())
            _train(run, epochs, hooks, shown)
            if message := darkness.shortage(objective, data[0], run.good, run.seen):
                light.warn(message, stacklevel=2)
        return run.result()
    except KeyboardInterrupt:
        message = f"stopped after {run.epochs} epochs; the network is in this exception's .result"
        raise TrainingInterrupted(message, run.result()) from None


def _train(run: Run, epochs: int, hooks: tuple[Callback, ...], shown: bool) -> None:
    """Advance a run until it has this many `epochs`, or a hook stops it. With hooks it goes epoch
    by epoch.
    """
    with _progress.bar(shown, total=epochs, initial=run.epochs, unit="epoch", leave=False) as bar:
        while run.epochs < epochs:
            run.advance(1 if hooks else epochs - run.epochs)
            if shown:
                bar.set_postfix({key: row[-1] for key, row in run.history.items()}, refresh=False)
                bar.update(run.epochs - bar.n)
            if hooks:
                run.confirm()
                if _call_back(hooks, run.result()):
                    break
    run.confirm()


def _checked_callbacks(callbacks: Any) -> tuple[Callback, ...]:
    if not np.iterable(callbacks) or not all(map(callable, hooks := tuple(callbacks))):
        raise TypeError(f"callbacks must be a list of functions, got {callbacks!r}")
    return hooks


def _call_back(hooks: tuple[Callback, ...], result: FitResult) -> bool:
    """Call every hook, and tell whether one asks to stop."""
    answers = [hook(result) for hook in hooks]
    return any(answer is True or answer is np.True_ for answer in answers)


def _start(network: Any, optimizer: Optimizer, seed: Seed) -> FitResult:
    """The result from which a run goes on: the one that was given, or a new one with no epochs."""
    if isinstance(network, FitResult):
        if len(progress_of(network).moments) != len(optimizer.start(0)):
            raise ValueError(
                f"optimizer must be of the kind that began this run, got {optimizer!r}; "
                "to change it, pass result.network"
            )
        return network
    if not isinstance(network, Network):
        checks.instance("network", network, Layer, "Network([...])")
        network = Network([network])
    parameters = network.parameters
    entropy = checks.entropy(seed)
    progress = Progress(parameters, optimizer.start(parameters.size), 0, entropy)
    return FitResult(network, {"loss": []}, progress)
