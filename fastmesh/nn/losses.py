"""Losses. Each is a mean over examples, which lie along all axes but the last."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from _fastmesh import Array, checks
from ..kernels.entries import from_python
from ..kernels.network import losses as kinds
from .layer import as_field


class Loss(ABC):
    """The base of all losses. A subclass defines `evaluate`.

    A loss is a mean over the examples. The cross-entropies take integer labels and a real output,
    so end their network with `AbsSquared`.
    """

    def __call__(self, output: ArrayLike, targets: ArrayLike) -> float:
        """The mean loss."""
        return self.value_and_adjoint(output, targets)[0]

    def value_and_adjoint(self, output: ArrayLike, targets: ArrayLike) -> tuple[float, Array]:
        """The mean loss, and the adjoint `Γ` of the output: `dL = Re Σ Γ·d output`."""
        array = as_field(checks.numeric("output", output))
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
        array = checks.finite(name, checks.numeric(name, targets))
        if array.shape[: len(shape) - 1] != shape[:-1]:
            raise ValueError(f"{name} must match the examples, {shape[:-1]}, got {array.shape}")
        return array.reshape(-1, *array.shape[len(shape) - 1 :])


def as_parts(array: Array, dtype: DTypeLike = complex) -> Array:
    """Complex rows, as the real and imaginary parts in turn that the kernels read."""
    rows = np.require(array, dtype, ["C", "A", "W"])
    return rows.view(rows.real.dtype)


class CompiledLoss(Loss):
    """A loss whose formula is in `kernels/network`. It is computed in double precision."""

    @abstractmethod
    def formula(self, dtype: np.dtype[Any]) -> tuple[int, kinds.LossSettings]:
        """For outputs of this type."""

    def checked_output(self, output: Array) -> Array:
        return output

    def evaluate(self, output: Array, targets: Array) -> tuple[float, Array]:
        output = self.checked_output(as_field(output))
        checked = self.checked_targets("targets", targets, output.shape)  # the kernel checks none
        gamma = np.empty(output.shape, complex)
        scratch = np.empty(kinds.scratch_size(output.shape[1]))
        wanted = as_parts(checked.reshape(len(output), -1))
        formula = self.formula(output.dtype)
        value = from_python.score(*formula, as_parts(output), wanted, as_parts(gamma), scratch)
        dtype = (
            output.dtype if isinstance(self, Classification) else np.result_type(output, checked)
        )
        return value, (gamma if dtype.kind == "c" else gamma.real).astype(dtype, copy=False)


def has_formula(loss: Loss) -> TypeGuard[CompiledLoss]:
    """Whether a loss computes just its formula, as a subclass need not."""
    return type(loss).evaluate is _EVALUATE


_EVALUATE = CompiledLoss.evaluate


@dataclass(frozen=True)
class MeanSquaredError(CompiledLoss):
    """`½‖output − target‖²` per example. With one output port, targets may omit that axis."""

    def formula(self, dtype: np.dtype[Any]) -> tuple[int, kinds.LossSettings]:
        return kinds.SQUARED_ERROR, (0.0, 0.0, 0.0)

    def checked_targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = checks.finite(name, checks.numeric(name, targets))
        if (*array.shape, 1) != shape:
            checks.shaped(name, array, shape, "the output")
        return array.reshape(-1, shape[-1])


class Classification(CompiledLoss):
    """A loss on real class scores and integer labels. The highest score is the prediction."""

    def checked_targets(self, name: str, targets: ArrayLike, shape: tuple[int, ...]) -> Array:
        labels = checks.real(name, targets)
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

    def checked_output(self, output: Array) -> Array:
        if output.dtype.kind == "c":
            raise TypeError(
                f"{type(self).__name__} needs a real output, got complex fields; "
                "end the network with AbsSquared()"
            )
        return output


@dataclass(frozen=True)
class SoftmaxCrossEntropy(Classification):
    """`−log softmax(output)[label]`."""

    def formula(self, dtype: np.dtype[Any]) -> tuple[int, kinds.LossSettings]:
        return kinds.SOFTMAX, (0.0, 0.0, 0.0)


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
        if checks.number("exponent", self.exponent) < 1:
            raise ValueError(f"exponent must be at least 1, got {self.exponent}")
        checks.not_negative("light_weight", self.light_weight)

    def formula(self, dtype: np.dtype[Any]) -> tuple[int, kinds.LossSettings]:
        least = float(np.finfo(dtype).tiny)
        return kinds.POWER, (float(self.exponent), float(self.light_weight), least)

    def checked_output(self, output: Array) -> Array:
        if super().checked_output(output).min() < 0:
            raise ValueError(
                f"PowerCrossEntropy needs powers, got the negative output {output.min()}; "
                "end the network with AbsSquared()"
            )
        return output
