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
        checked = self.checked_targets("targets", targets, array.shape)
        value, gamma = self.evaluate(array.reshape(-1, array.shape[-1]), checked)
        return value, gamma.reshape(array.shape)

    @abstractmethod
    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        """As `value_and_adjoint`, for an (examples, ports) output and checked targets."""

    def checked_targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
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

    def checked_targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = _checks.finite(name, _checks.numeric(name, targets))
        if (*array.shape, 1) != shape:
            _checks.shaped(name, array, shape, "the output")
        return array.reshape(-1, shape[-1])


class Classification(Loss):
    """A loss on real class scores and integer labels. The highest score is the prediction."""

    def checked_targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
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
            self.checked_targets("targets", targets, scores.shape)  # the kernel checks nothing
        gamma = np.empty_like(scores)
        return softmax_entropy(scores, labels, gamma), gamma


@dataclass(frozen=True, kw_only=True)
class PowerCrossEntropy(Classification):
    """`−log(output[label] / Σ output)`, where the outputs are powers.

    The powers are first raised to `exponent`. Above 1, a clear lead then costs as little as a
    total one, which optics cannot give. These ratios ignore how much light there is, so
    `light_weight·log(Σ output)` is taken off to reward it.

    The label's share is raised by 1e-12, so a dark port gives a large loss and not an infinite
    one. An example whose light is below the range of its floats counts as a uniform guess, and
    passes no gradient.
    """

    exponent: float = 1.0
    light_weight: float = 0.0

    def __post_init__(self) -> None:
        if _checks.number("exponent", self.exponent) < 1:
            raise ValueError(f"exponent must be at least 1, got {self.exponent}")
        _checks.not_negative("light_weight", self.light_weight)

    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        # Classes first, since NumPy reduces a short last axis slowly.
        output = self._scores(output)
        powers = np.array(output.T, np.float64, order="C")
        if powers.min() < 0:
            raise ValueError(
                f"PowerCrossEntropy needs powers, got the negative output {powers.min()}; "
                "end the network with AbsSquared()"
            )
        count = powers.shape[1]
        labelled = targets * count + np.arange(count)
        total, least = powers.sum(axis=0), np.finfo(output.dtype).tiny
        t, floor = self.exponent, 1e-12
        dark = total < least
        powers[:, dark] = 1
        peak = powers.max(axis=0)
        powers /= peak
        slopes, right = powers ** (t - 1), powers.take(labelled)
        powers.put(labelled, 0)  # the others are summed apart, since 1 − share would cancel
        wrong, wrong_t, right_t = powers.sum(axis=0), (powers * slopes).sum(axis=0), right**t
        both, extra = right_t + wrong_t, floor * (right + wrong)
        logarithm = np.where(right == 1, np.log1p(extra), np.log(right + extra))
        values = np.log1p(right_t - 1 + wrong_t) - t * logarithm
        values -= self.light_weight * np.log(np.maximum(total, least))
        gamma = slopes * (right + extra) - floor * both
        gamma.put(labelled, floor * slopes.take(labelled) * wrong - (1 + floor) * wrong_t)
        gamma = gamma * (t / (both * (right + extra))) - self.light_weight / (right + wrong)
        gamma *= ~dark / peak / count
        return float(values.mean()), gamma.T.astype(output.dtype, copy=False)
