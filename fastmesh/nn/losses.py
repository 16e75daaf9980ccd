"""Losses. Each is a mean over examples, which lie along all axes but the last."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..kernels.pointwise import softmax_entropy
from .layer import as_field


class Loss(ABC):
    """The base of all losses. A subclass defines `evaluate`."""

    def __call__(self, output: ArrayLike, targets: ArrayLike) -> float:
        """The mean loss."""
        return self.value_and_adjoint(output, targets)[0]

    def value_and_adjoint(self, output: ArrayLike, targets: ArrayLike) -> tuple[float, Array]:
        """The mean loss, and the adjoint `Γ` of the output: `dL = Re Σ Γ·d output`."""
        array = as_field(_checks.numeric("output", output))
        if array.size == 0:
            raise ValueError(f"output must hold at least one example, got shape {array.shape}")
        checked = self._targets("targets", targets, array.shape)
        value, gamma = self.evaluate(array.reshape(-1, array.shape[-1]), checked)
        return value, gamma.reshape(array.shape)

    @abstractmethod
    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        """As `value_and_adjoint`, for an (examples, ports) output and checked targets."""

    def _targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
        """Check targets against an output shape, and give them one axis of examples."""
        array = _checks.finite(name, _checks.numeric(name, targets))
        if array.shape[: len(shape) - 1] != shape[:-1]:
            raise ValueError(f"{name} must match the examples, {shape[:-1]}, got {array.shape}")
        return array.reshape(-1, *array.shape[len(shape) - 1 :])


@dataclass(frozen=True)
class MeanSquaredError(Loss):
    """`½‖output − target‖²` per example. With one output port, targets may omit that axis."""

    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        error = output - targets
        return 0.5 * float(np.vdot(error, error).real) / len(error), error.conj() / len(error)

    def _targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = _checks.finite(name, _checks.numeric(name, targets))
        if (*array.shape, 1) != shape:
            _checks.shaped(name, array, shape, "the output")
        return array.reshape(-1, shape[-1])


class Classification(Loss):
    """A loss on real class scores and integer labels. The highest score is the prediction."""

    def _targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
        labels = _checks.real(name, targets)
        if labels.shape != shape[:-1]:
            raise ValueError(
                f"{name} must be one integer label per example, shape {shape[:-1]}, "
                f"got {labels.shape}"
            )
        labels = labels.reshape(-1)
        good = (labels >= 0) & (labels < shape[-1]) & (labels == np.floor(labels))
        if not good.all():
            index = int(np.argmin(good))
            raise ValueError(
                f"{name} must be integer labels from 0 to {shape[-1] - 1}, one for each of the "
                f"{shape[-1]} output ports, but {name}[{index}] is {labels[index]}"
            )
        return labels.astype(np.intp)

    def _scores(self, output: Array) -> Array:
        if output.dtype.kind == "c":
            raise TypeError(
                f"{type(self).__name__} needs a real output, got complex fields; "
                "end the network with AbsSquared()"
            )
        return as_field(output)


@dataclass(frozen=True)
class SoftmaxCrossEntropy(Classification):
    """`−log softmax(output)[label]`."""

    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        scores = np.ascontiguousarray(self._scores(output))
        labels = targets.astype(np.intp, copy=False)
        if (
            labels.shape != scores.shape[:1]
            or not 0 <= labels.min() <= labels.max() < scores.shape[1]
        ):
            self._targets("targets", targets, scores.shape)  # raises: the kernel checks nothing
        gamma = np.empty_like(scores)
        return softmax_entropy(scores, labels, gamma), gamma


@dataclass(frozen=True)
class PowerCrossEntropy(Classification):
    """`−log(output[label] / Σ output)`, where the outputs are powers.

    Each share is raised by 1e-12, so a dark port gives a large loss and not an infinite one.
    An example with no light at all counts as a uniform guess, and passes no gradient.
    """

    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        # Classes first, since NumPy reduces a short last axis slowly.
        powers = np.array(self._scores(output).T, np.float64, order="C")
        if powers.min() < 0:
            raise ValueError(
                f"PowerCrossEntropy needs powers, got the negative output {powers.min()}; "
                "end the network with AbsSquared()"
            )
        classes, count = powers.shape
        labelled = targets * count + np.arange(count)
        total = powers.sum(axis=0)
        dark = total == 0
        total[dark] = np.inf
        share = powers.take(labelled) / total + dark / classes
        raised = share + 1e-12
        weight = 1 / (raised * total * count)
        gamma = np.repeat((share * weight)[None], classes, axis=0)
        gamma.reshape(-1)[labelled] -= weight
        return float(-np.log(raised).mean()), gamma.T.astype(output.dtype, copy=False)
