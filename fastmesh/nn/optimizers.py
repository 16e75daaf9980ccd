"""Optimizers. They hold settings only, so one can serve many runs; `fit` keeps the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np

from .. import _checks
from .._checks import Array

Moments: TypeAlias = tuple[Array, ...]


@dataclass(frozen=True)
class Optimizer(ABC):
    rate: float | Callable[[int], float]
    """The step size, or a function that gives it from the step's number, counted from 0."""

    def __post_init__(self) -> None:
        if not callable(self.rate):
            _checks.positive("rate", self.rate)

    def rate_at(self, step: int) -> float:
        if not callable(self.rate):
            return self.rate
        return _checks.not_negative(f"rate({step})", self.rate(step))

    @abstractmethod
    def start(self, size: int) -> Moments:
        """The state before the first step."""

    @abstractmethod
    def change(self, gradient: Array, moments: Moments, step: int) -> tuple[Array, Moments]:
        """What to add to the parameters, and the next state."""


@dataclass(frozen=True)
class GradientDescent(Optimizer):
    """Steepest descent: `parameters −= rate·gradient`."""

    def start(self, size: int) -> Moments:
        return ()

    def change(self, gradient: Array, moments: Moments, step: int) -> tuple[Array, Moments]:
        return -self.rate_at(step) * gradient, ()


@dataclass(frozen=True)
class Adam(Optimizer):
    """Adam (Kingma and Ba, arXiv:1412.6980)."""

    rate: float | Callable[[int], float] = 0.01
    _: KW_ONLY
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.fraction("beta1", self.beta1)
        _checks.fraction("beta2", self.beta2)
        _checks.positive("epsilon", self.epsilon)

    def start(self, size: int) -> Moments:
        return np.zeros(size), np.zeros(size)

    def change(self, gradient: Array, moments: Moments, step: int) -> tuple[Array, Moments]:
        mean = self.beta1 * moments[0] + (1 - self.beta1) * gradient
        square = self.beta2 * moments[1] + (1 - self.beta2) * gradient**2
        spread = np.sqrt(square / (1 - self.beta2 ** (step + 1))) + self.epsilon
        rate = self.rate_at(step) / (1 - self.beta1 ** (step + 1))
        return -rate * mean / spread, (mean, square)
