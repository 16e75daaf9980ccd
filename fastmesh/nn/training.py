"""The training loop."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Seed
from ..insitu.gradients import METHODS
from . import light
from .layer import Dropout, Layer
from .losses import Classification, Loss, MeanSquaredError, PowerCrossEntropy
from .network import Network, leaves, map_leaves, on_chip, training_vjp
from .optimizers import Adam, Optimizer
from .result import FitResult, Progress, TrainingDiverged, TrainingInterrupted, progress_of

Callback: TypeAlias = Callable[[FitResult], bool | None]
Examples: TypeAlias = tuple[Array, Array]

_LOSS, _OPTIMIZER = MeanSquaredError(), Adam()
_LIGHT_EXAMPLES = 1000  # enough for a median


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

    Args:
        network: The start, which is left unchanged. Given an earlier result, that run goes on
            until it has `epochs` epochs in all.
        targets: Values for `MeanSquaredError`; integer labels for the cross-entropies.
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

    A network that ends up passing too little light for any detector gives a `RuntimeWarning`.
    """
    from tqdm import tqdm

    _checks.instance("loss", loss, Loss, "MeanSquaredError()")
    _checks.instance("optimizer", optimizer, Optimizer, "Adam(0.01)")
    epochs = _checks.integer("epochs", epochs, 0)
    if batch_size is not None:
        batch_size = _checks.integer("batch_size", batch_size, 1)
    _checks.choice("gradient", gradient, ("adjoint", *METHODS))
    hooks = _checked_callbacks(callbacks)
    hidden = None if progress is None else not _checks.flag("progress", progress)

    run = _Run(_start(network, optimizer, seed), loss, optimizer, gradient)
    training = run.training = run.examples("x", x, "targets", targets)
    held_out = None
    if validation is not None:
        if not isinstance(validation, (tuple, list)) or len(validation) != 2:
            raise TypeError(f"validation must be a pair (x, targets), got {type(validation)}")
        held_out = run.examples("validation[0]", validation[0], "validation[1]", validation[1])

    try:
        with tqdm(
            total=epochs, initial=run.epochs, unit="epoch", disable=hidden, leave=False
        ) as bar:
            while run.epochs < epochs:
                scores = run.epoch(training, batch_size, held_out)
                if not bar.disable:
                    bar.set_postfix(scores, refresh=False)
                    bar.update()
                if hooks and _call_back(hooks, run.result(run.confirmed())):
                    break
        result = run.result(run.confirmed())
        if shortage := run.shortage():
            light.warn(shortage, stacklevel=2)
        return result
    except KeyboardInterrupt:
        message = f"stopped after {run.epochs} epochs; the network is in this exception's .result"
        raise TrainingInterrupted(message, run.result(run.good)) from None


def _checked_callbacks(callbacks: Any) -> tuple[Callback, ...]:
    if not np.iterable(callbacks) or not all(map(callable, hooks := tuple(callbacks))):
        raise TypeError(f"callbacks must be a list of functions, got {callbacks!r}")
    return hooks


def _call_back(hooks: tuple[Callback, ...], result: FitResult) -> bool:
    """Call every hook, and tell whether one asks to stop."""
    answers = [hook(result) for hook in hooks]
    return any(answer is True or answer is np.True_ for answer in answers)


def _start(network: Any, optimizer: Optimizer, seed: Seed) -> FitResult:
    if isinstance(network, FitResult):
        if len(progress_of(network).moments) != len(optimizer.start(0)):
            raise ValueError(
                f"optimizer must be of the kind that began this run, got {optimizer!r}; "
                "to change it, pass result.network"
            )
        return network
    if not isinstance(network, Network):
        _checks.instance("network", network, Layer, "Network([...])")
        network = Network([network])
    parameters = network.parameters
    entropy = _checks.entropy(seed)
    progress = Progress(parameters, optimizer.start(parameters.size), 0, entropy)
    return FitResult(network, {"loss": []}, progress)


class _Run:
    """The changing state of one call of `fit`."""

    def __init__(self, start: FitResult, loss: Loss, optimizer: Optimizer, gradient: str) -> None:
        self.loss, self.optimizer = loss, optimizer
        self.history = {key: list(values) for key, values in start.history.items()}
        # Replaced in one assignment, so that Ctrl-C cannot leave the two out of step.
        self.done = start.epochs, progress_of(start)
        self.template = start.network
        self.has_dropout = any(isinstance(layer, Dropout) for layer in leaves(start.network))
        trained = start.network
        if gradient != "adjoint":
            trained = map_leaves(trained, lambda layer: on_chip(layer, gradient))
        self.current = trained.with_parameters(progress_of(start).parameters)
        self.good = self.current
        """The last network whose loss was seen to be finite."""
        self.last_batch: Examples | None = None
        self.training: Examples
        self.seen: tuple[Array, Array] | None = None
        """The latest inputs, and the outputs that they gave."""

    @property
    def epochs(self) -> int:
        return self.done[0]

    def result(self, network: Network) -> FitResult:
        history = {key: values[: self.epochs] for key, values in self.history.items()}
        return FitResult(self.template.with_parameters(network.parameters), history, self.done[1])

    def examples(self, x_name: str, x: ArrayLike, name: str, targets: ArrayLike) -> Examples:
        """Check examples against the network and the loss, before any training."""
        fields = _checks.finite(x_name, _checks.numeric(x_name, x))
        if fields.ndim != 2 or len(fields) == 0:
            raise ValueError(
                f"{x_name} must have shape (examples, ports), with at least one example, "
                f"got {fields.shape}"
            )
        try:
            with np.errstate(all="ignore"):
                ports = self.current(fields[:1]).shape[-1]
        except ValueError as error:
            message = f"{x_name}, of shape {fields.shape}, does not pass the network: {error}"
            raise ValueError(message) from error
        return fields, self.loss.checked_targets(name, targets, (len(fields), ports))

    @np.errstate(all="ignore")  # overflow is reported once, as TrainingDiverged
    def epoch(
        self, data: Examples, size: int | None, held_out: Examples | None
    ) -> dict[str, float]:
        epoch, (parameters, moments, steps, entropy) = self.done
        count = len(data[0])
        rng = np.random.default_rng([entropy, epoch]) if size or self.has_dropout else None
        batches: Iterable[Any] = [slice(None)]
        if rng is not None and size is not None and size < count:
            batches = np.split(rng.permutation(count), range(size, count, size))
        mean = 0.0
        for batch in batches:
            x, targets = self.last_batch = data[0][batch], data[1][batch]
            output, pullback = training_vjp(self.current, x, rng)
            value, gamma = self._evaluate(output, targets)
            if self.seen is None:
                self._require_light(output)
            self.seen = x, output
            self.good = self.current
            change, moments = self.optimizer.change(pullback(gamma)[0], moments, steps)
            parameters, steps = parameters + change, steps + 1
            if not np.isfinite(parameters).all():
                raise self._diverged("the gradient step is not finite")
            self.current = self.current.with_parameters(parameters)
            mean += value * len(x) / count
        scores = {"loss": mean, **(self._validate(*held_out) if held_out else {})}
        for key in [*(self.history | scores)]:
            row = self.history.setdefault(key, [math.nan] * epoch)
            row.append(scores.get(key, math.nan))
        self.done = epoch + 1, Progress(parameters, moments, steps, entropy)
        return scores

    @np.errstate(all="ignore")
    def confirmed(self) -> Network:
        """The newest network, once its loss is seen to be finite too."""
        if self.last_batch is not None and self.good is not self.current:
            x, targets = self.last_batch
            self._evaluate(output := self.current(x), targets)
            self.good, self.seen = self.current, (x, output)
        return self.current

    @np.errstate(all="ignore")
    def shortage(self) -> str | None:
        """What to say if the last good network passes no usable light.

        Further examples are sent only if the latest ones were dim, since a chip counts pulses.
        """
        if self.seen is None or self._share(*self.seen) >= light.USABLE:
            return None
        x = self._some_inputs()
        share = self._share(x, self.good(x))
        return f"{light.shortage(share)}; {light.ADVICE}" if share < light.USABLE else None

    def _some_inputs(self) -> Array:
        return self.training[0][:: -(-len(self.training[0]) // _LIGHT_EXAMPLES)]

    def _share(self, x: Array, output: Array) -> float:
        """Of the input power, for a typical example. Other losses may want some examples dark."""
        shares = light.shares(x, light.output_power(leaves(self.good), output))
        if isinstance(self.loss, Classification):
            return float(np.median(shares)) if shares.size else 0.0
        return float(shares.max()) if shares.size and self.training[1].any() else math.inf

    def _require_light(self, output: Array) -> None:
        """Ratios of powers have no gradient in the dark, so training would only pass the time."""
        if not isinstance(self.loss, PowerCrossEntropy) or not light.is_dark(output).all():
            return
        if light.is_dark(self.current(self._some_inputs())).all():
            message = f"{light.shortage(0)} in {output.dtype}; {light.ADVICE}"
            raise TrainingDiverged(message, self.result(self.good))

    def _validate(self, x: Array, targets: Array) -> dict[str, float]:
        output = self.current(x)
        scores = {"validation_loss": self._evaluate(output, targets, "validation loss")[0]}
        if isinstance(self.loss, Classification):
            scores["validation_accuracy"] = float(np.mean(output.argmax(axis=1) == targets))
        return scores

    def _evaluate(self, output: Array, targets: Array, what: str = "loss") -> tuple[float, Array]:
        value, gamma = self.loss.evaluate(output, targets)
        if not math.isfinite(value):
            raise self._diverged(f"the {what} is not finite ({value})")
        return float(value), gamma

    def _diverged(self, cause: str) -> TrainingDiverged:
        advice = self.shortage() or "try a smaller rate or smaller inputs"
        return TrainingDiverged(
            f"{cause} after {self.epochs} epochs; {advice}. "
            "The last good network is in this exception's .result.network",
            self.result(self.good),
        )
