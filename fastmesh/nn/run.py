"""The changing state of one call of `fit`."""

import math
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ..kernels.entries.from_python import update
from . import light
from .compiled import NO_NOISE, Chain
from .layer import Dropout
from .losses import Classification, Loss, PowerCrossEntropy
from .objective import Examples, Objective
from .optimizers import Optimizer
from .result import FitResult, Progress, TrainingDiverged, progress_of

_LIGHT_EXAMPLES = 1000  # enough for a median
_WORK_PER_CALL = 1e8  # some tens of milliseconds, for the progress bar and Ctrl-C
_MOST_WORK = 2e9  # in an epoch that is still done in one call
_STEP_WORK = 5000  # what any step counts as, at least


class Run:
    def __init__(
        self, start: FitResult, loss: Loss, optimizer: Optimizer, gradient: str, size: int | None
    ) -> None:
        self.loss, self.optimizer, self.size, self.template = loss, optimizer, size, start.network
        self.history = {key: list(values) for key, values in start.history.items()}
        # Replaced in one assignment, so that Ctrl-C cannot leave the two out of step.
        self.done = start.epochs, progress_of(start)
        self.objective = Objective(start.network, loss, gradient)
        self.has_dropout = any(Dropout in type(layer).__mro__ for layer in self.objective.layers)
        self.good = self.done[1].parameters
        """The last parameters whose loss was seen to be finite."""
        self.unconfirmed, self.last_rows = False, np.arange(0)
        self.seen: tuple[Array, Array] | None = None
        """The latest inputs that were scored, and the outputs that they gave."""
        self.training: Examples
        self.held_out: Examples | None = None

    @property
    def epochs(self) -> int:
        return self.done[0]

    def result(self) -> FitResult:
        history = {key: values[: self.epochs] for key, values in self.history.items()}
        return FitResult(self.template.with_parameters(self.good), history, self.done[1])

    @np.errstate(all="ignore")
    def examples(self, x_name: str, x: Any, name: str, targets: Any) -> Examples:
        """Check examples against the network and the loss, before any training."""
        fields, objective = checks.finite(x_name, checks.numeric(x_name, x)), self.objective
        if fields.ndim != 2 or len(fields) == 0:
            raise ValueError(
                f"{x_name} must have shape (examples, ports), with at least one example, "
                f"got {fields.shape}"
            )
        try:
            if objective.stages:
                output = objective.output(self.good, fields[:1])
            else:
                self.size = min(self.size or len(fields), len(fields))
                output = objective.build(self.good, fields[:1], self.size)
                self.seen = fields[:1], output
        except ValueError as error:
            message = f"{x_name}, of shape {fields.shape}, does not pass the network: {error}"
            raise ValueError(message) from error
        checked = self.loss.checked_targets(name, targets, (len(fields), output.shape[-1]))
        return objective.examples(fields, checked)

    @np.errstate(all="ignore")  # overflow is reported once, as TrainingDiverged
    def advance(self, most: int) -> None:
        """Train for at least one epoch, and at most this many."""
        chain, count, size = self.objective.whole, len(self.training.x), self.size or 1
        if chain is not None and len(chain.shares(size)) == 1:
            work = -(-count // size) * (chain.fixed_work + _STEP_WORK) + count * chain.work
            epochs = 1 if self.held_out else max(1, min(most, int(_WORK_PER_CALL / work)))
            if work < _MOST_WORK and self._in_one_call(chain, epochs):
                return
        self._step_by_step()

    def _draws(self, epoch: int) -> tuple[Any, Array | None]:
        """An epoch's generator, and the order of its examples if they are shuffled."""
        shuffled = self.size != len(self.training.x)
        rng = (
            np.random.default_rng([self.done[1].entropy, epoch])
            if shuffled or self.has_dropout
            else None
        )
        return rng, rng.permutation(len(self.training.x)) if rng and shuffled else None

    def _state(self) -> Array:
        parameters, moments, _, _ = self.done[1]
        return np.array([parameters, self.good, *moments])

    def _in_one_call(self, chain: Chain, epochs: int) -> bool:
        """False means that something went wrong, and that no epoch was taken.

        The epochs before a failure are done again, so that `_step_by_step` meets it in the next.
        """
        count, size, first = len(self.training.x), self.size or 1, self.done[1].steps
        starts = np.arange(0, count, size)
        values, trouble = self.optimizer.rates(first, epochs * len(starts))
        if epochs := len(values) // len(starts):
            values, lengths = values[: epochs * len(starts)], np.minimum(size, count - starts)
            order, noise, batches = self._schedule(chain, epochs, starts, lengths)
            state, settings, data = self._state(), self.optimizer.settings, self.training.parts
            assert data is not None
            if not chain.steps(data, order, batches, noise, settings, first, state, values):
                return epochs > 1 and self._in_one_call(chain, epochs // 2)
            self.good, self.unconfirmed = state[1], True
            self.last_rows = order[-lengths[-1] :] if order.size else np.arange(count)
            means = (values.reshape(epochs, -1) * (lengths / count)).cumsum(axis=1)[:, -1]
            self._record(means.tolist(), state, len(values))
        if trouble is not None:
            raise trouble
        return True

    def _schedule(
        self, chain: Chain, epochs: int, starts: Array, lengths: Array
    ) -> tuple[Array, ...]:
        """The order, the noise and the batches, as `steps.run` takes them."""
        count, orders, noise = len(self.training.x), [np.empty(0, np.int64)], [NO_NOISE]
        for epoch in range(
            self.epochs, self.epochs + epochs * (len(starts) > 1 or self.has_dropout)
        ):
            rng, order = self._draws(epoch)
            orders += [] if order is None else [order]
            noise += [rng.random(count * chain.draws)] if chain.draws else []
        batches = np.zeros((epochs, len(starts), 5), np.int64)
        passed = count * np.arange(epochs)[:, None] + starts
        batches[..., 0], batches[..., 4] = passed * (len(starts) > 1), passed * chain.draws
        batches[..., 1] = batches[..., 3] = lengths
        return np.concatenate(orders), np.concatenate(noise), batches.reshape(-1, 5)

    def _step_by_step(self) -> None:
        count, size, first = len(self.training.x), self.size or 1, self.done[1].steps
        (rng, order), state, mean = self._draws(self.epochs), self._state(), 0.0
        for step, start in enumerate(range(0, count, size), first):
            rows = None if order is None else order[start : start + size]
            parameters = checks.frozen(state[0].copy())  # a layer may keep what it is given
            value, gradient = self.objective.slope(parameters, self.training, rows, rng)
            self._require_finite(value, "loss")
            self.good, self.unconfirmed = parameters, True
            if not update(
                self.optimizer.settings, self.optimizer.rate_at(step), step, gradient(), state
            ):
                raise self._diverged("the gradient step is not finite")
            mean += value * (min(size, count - start) / count)
        self.last_rows = np.arange(count) if rows is None else rows
        self._record([mean], state, -(-count // size))

    def _record(self, losses: list[float], state: Array, steps: int) -> None:
        (epoch, before), scores = self.done, {"loss": losses}
        progress = Progress(state[0], tuple(state[2:]), before.steps + steps, before.entropy)
        if self.held_out is not None:
            value, output = self.objective.score(state[0], self.held_out, None)
            scores["validation_loss"] = [self._require_finite(value, "validation loss")]
            if isinstance(self.loss, Classification):
                right = output.argmax(axis=1) == self.held_out.targets
                scores["validation_accuracy"] = [int(np.count_nonzero(right)) / len(right)]
        for key in [*(self.history | scores)]:
            if key not in self.history:
                self.history[key] = [math.nan] * epoch
            self.history[key] += scores.get(key, [math.nan] * len(losses))
        self.done = epoch + len(losses), progress

    @np.errstate(all="ignore")
    def confirm(self) -> None:
        """Take the newest parameters as good, once their loss is seen to be finite too."""
        if self.unconfirmed:
            newest, rows = self.done[1].parameters, self.last_rows
            value, output = self.objective.score(newest, self.training, rows)
            self._require_finite(value, "loss")
            self.good, self.unconfirmed, self.seen = newest, False, (self.training.x[rows], output)

    @np.errstate(all="ignore")
    def shortage(self, suspected: bool = False) -> str | None:
        """What to say if the last good network passes no usable light.

        Further examples are sent only if the latest ones were dim, since a chip counts pulses.
        """
        if not suspected and (self.seen is None or self._share(*self.seen) >= light.USABLE):
            return None
        x = self._some_inputs()
        share = self._share(x, self.objective.output(self.good, x))
        return f"{light.shortage(share)}; {light.ADVICE}" if share < light.USABLE else None

    @np.errstate(all="ignore")
    def require_light(self) -> None:
        """Ratios of powers have no gradient in the dark, so training would only pass the time."""
        if not isinstance(self.loss, PowerCrossEntropy) or self.seen is None:
            return
        output = self.seen[1]
        dark = output.dtype.kind == "f" and light.is_dark(output).all()
        if dark and light.is_dark(self.objective.output(self.good, self._some_inputs())).all():
            message = f"{light.shortage(0)} in {output.dtype}; {light.ADVICE}"
            raise TrainingDiverged(message, self.result())

    def _some_inputs(self) -> Array:
        return self.training.x[:: -(-len(self.training.x) // _LIGHT_EXAMPLES)]

    def _share(self, x: Array, output: Array) -> float:
        """Of the input power, for a typical example. Other losses may want some examples dark."""
        shares = light.shares(x, light.output_power(self.objective.layers, output))
        if isinstance(self.loss, Classification):
            return float(np.sort(shares)[len(shares) // 2]) if shares.size else 0.0
        return float(shares.max()) if shares.size and self.training.targets.any() else math.inf

    def _require_finite(self, value: float, what: str) -> float:
        if not math.isfinite(value):
            raise self._diverged(f"the {what} is not finite ({value})")
        return value

    def _diverged(self, cause: str) -> TrainingDiverged:
        advice = self.shortage(suspected=True) or "try a smaller rate or smaller inputs"
        return TrainingDiverged(
            f"{cause} after {self.epochs} epochs; {advice}. "
            "The last good network is in this exception's .result.network",
            self.result(),
        )
