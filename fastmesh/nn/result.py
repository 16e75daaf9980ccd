"""What training gives back, whether it finishes or not."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from _fastmesh import Array
from .network import Network
from .optimizers import Moments


class Progress(NamedTuple):
    """All that a run needs to go on from the end of an epoch."""

    parameters: Array
    moments: Moments
    steps: int
    entropy: int
    """With the epoch's number, it seeds that epoch's shuffle and dropout."""


@dataclass(frozen=True, eq=False)
class FitResult:
    """What `fit` gives. It is also a checkpoint, with the optimizer's state and the seed.

    An epoch's `loss` is the mean over its batches, each taken before its step.
    """

    network: Network
    history: dict[str, list[float]]
    """One entry per epoch: `loss`, and with validation data `validation_loss` and, for a
    classifier, `validation_accuracy`."""
    _progress: Progress = field(repr=False)

    @property
    def epochs(self) -> int:
        """The number of epochs that were completed."""
        return len(self.history["loss"])

    def __repr__(self) -> str:
        last = "".join(f", {key}={row[-1]:.4g}" for key, row in self.history.items() if row)
        return f"<FitResult epochs={self.epochs}{last}>"


def progress_of(result: FitResult) -> Progress:
    return result._progress


class _Stopped(BaseException):
    def __init__(self, message: str, result: FitResult) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)


class TrainingDiverged(_Stopped, FloatingPointError):
    """A value is not finite, or there is no light. `result.network` is the last good network."""


class TrainingInterrupted(_Stopped, KeyboardInterrupt):
    """Ctrl-C stopped `fit`. `result.network` is the last good network."""
