"""Taking epochs: their order, their steps, their history, and the last good parameters."""

import math
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ...kernels.entries.from_python import update
from ...kernels.network.steps import MEAN, PARAMETERS, PREVIOUS, Learner
from ..layer import Dropout
from ..losses import Classification
from ..optimizers import Optimizer
from ..result import FitResult, Progress, TrainingDiverged, progress_of
from .compiled import CompiledLayers
from .darkness import shortage
from .objective import Examples, Objective

_ADVICE = "try a smaller rate or smaller inputs"
_WORK_PER_CALL = 1e8
"""Epochs are grouped into calls of about this much work, some tens of milliseconds, so that the
progress bar moves.
"""

_MOST_WORK = 2e9
"""An epoch with more work than this, most of a second, is taken step by step."""

_STEP_WORK = 5000
"""The least work that a step counts as, which is a microsecond or two."""


class Run:
    def __init__(
        self, start: FitResult, optimizer: Optimizer, objective: Objective, data: list[Examples]
    ) -> None:
        """`data` holds the examples to train on, and perhaps others to score after each epoch."""
        self.optimizer = optimizer
        self.objective = objective
        self.template = start.network
        self.training = data[0]
        self.held_out = data[1:]
        self.size = objective.batch
        self.history = {key: list(values) for key, values in start.history.items()}
        # Replaced in one assignment, so that Ctrl-C cannot leave the two out of step.
        self.done = start.epochs, progress_of(start)
        self.has_dropout = any(Dropout in type(layer).__mro__ for layer in objective.layers)
        self.good = self.done[1].parameters
        """The last parameters whose loss was seen to be finite."""
        self.unconfirmed = False
        """Whether a step has been taken since, whose result has not been scored."""
        self.last_rows = np.arange(0)
        self.seen = objective.first
        """The latest inputs that were scored, and the outputs that they gave."""

    @property
    def epochs(self) -> int:
        return self.done[0]

    def result(self) -> FitResult:
        history = {key: values[: self.epochs] for key, values in self.history.items()}
        return FitResult(self.template.with_parameters(self.good), history, self.done[1])

    @np.errstate(all="ignore")  # overflow is reported once, as TrainingDiverged
    def advance(self, most: int) -> None:
        """Train for at least one epoch, and at most this many."""
        compiled_layers = self.objective.whole
        count = len(self.training.x)
        size = self.size
        if compiled_layers is not None and len(compiled_layers.shares(size)) == 1:
            work = (
                -(-count // size) * (compiled_layers.fixed_work + _STEP_WORK)
                + count * compiled_layers.work
            )
            epochs = 1 if self.held_out else max(1, min(most, int(_WORK_PER_CALL / work)))
            if work < _MOST_WORK and self._in_one_call(compiled_layers, epochs):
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

    def _in_one_call(self, compiled_layers: CompiledLayers, epochs: int) -> bool:
        """False means that something went wrong, and that no epoch was taken.

        The epochs before a failure are done again, so that `_step_by_step` meets it in the next.
        """
        count = len(self.training.x)
        first = self.done[1].steps
        lengths = np.minimum(self.size, count - np.arange(0, count, self.size))
        values, trouble = self.optimizer.rates(first, epochs * len(lengths))
        if epochs := len(values) // len(lengths):
            orders = []
            noise = []
            state = self._state()
            for epoch in range(epochs if len(lengths) > 1 or self.has_dropout else 0):
                rng, order = self._draws(self.epochs + epoch)
                orders += [] if order is None else [order]
                noise += (
                    [rng.random(count * compiled_layers.draws)] if compiled_layers.draws else []
                )
            values = values[: epochs * len(lengths)]
            settings = self.optimizer.settings
            learner = Learner(state, np.empty(compiled_layers.size), values, settings, first)
            assert self.training.reals is not None
            if not compiled_layers.epochs(self.training.reals, orders, noise, learner):
                return epochs > 1 and self._in_one_call(compiled_layers, epochs // 2)
            self.good = state[PREVIOUS]
            self.unconfirmed = True
            self.last_rows = orders[-1][-lengths[-1] :] if orders else np.arange(count)
            means = (values.reshape(epochs, -1) * (lengths / count)).cumsum(axis=1)[:, -1]
            self._record(means.tolist(), state, len(values))
        if trouble is not None:
            raise trouble
        return True

    def _step_by_step(self) -> None:
        count = len(self.training.x)
        size = self.size
        first = self.done[1].steps
        rng, order = self._draws(self.epochs)
        state = self._state()
        mean = 0.0
        for step, start in enumerate(range(0, count, size), first):
            rows = None if order is None else order[start : start + size]
            # A layer may keep what it is given.
            parameters = checks.frozen(state[PARAMETERS].copy())
            value, gradient = self.objective.slope(parameters, self.training, rows, rng)
            self._require_finite(value, "loss")
            self.good = parameters
            self.unconfirmed = True
            rate = self.optimizer.rate_at(step)
            if not update(self.optimizer.settings, rate, step, gradient(), state):
                raise self._diverged("the gradient step is not finite")
            mean += value * (min(size, count - start) / count)
        self.last_rows = np.arange(count) if rows is None else rows
        self._record([mean], state, -(-count // size))

    def _record(self, losses: list[float], state: Array, steps: int) -> None:
        """Add some epochs' `losses` to the history, score any validation data, and take the
        optimizer's `state` after so many more `steps`.
        """
        epoch, before = self.done
        scores = {"loss": losses}
        taken = before.steps + steps
        progress = Progress(state[PARAMETERS], tuple(state[MEAN:]), taken, before.entropy)
        for held_out in self.held_out:
            value, output = self.objective.score(progress.parameters, held_out, None)
            scores["validation_loss"] = [self._require_finite(value, "validation loss")]
            if isinstance(self.objective.loss, Classification):
                right = output.argmax(axis=1) == held_out.targets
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
            newest = self.done[1].parameters
            rows = self.last_rows
            value, output = self.objective.score(newest, self.training, rows)
            self._require_finite(value, "loss")
            self.good = newest
            self.unconfirmed = False
            self.seen = self.training.x[rows], output

    def _require_finite(self, value: float, what: str) -> float:
        if not math.isfinite(value):
            raise self._diverged(f"the {what} is not finite ({value})")
        return value

    def _diverged(self, cause: str) -> TrainingDiverged:
        advice = shortage(self.objective, self.training, self.good, None)
        return TrainingDiverged(
            f"{cause} after {self.epochs} epochs; {advice or _ADVICE}. "
            "The last good network is in this exception's .result.network",
            self.result(),
        )
