"""Optimizers. They hold settings only, so one can serve many runs; `fit` keeps the state.

Their formulas are in `kernels.network.steps.update`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np

from _fastmesh import Array, checks

Moments: TypeAlias = tuple[Array, ...]


@dataclass(frozen=True)
class Optimizer:
    rate: float | Callable[[int], float]
    """The step size, or a function that gives it from the step's number, counted from 0."""

    def __post_init__(self) -> None:
        if not callable(self.rate):
            checks.positive("rate", self.rate)

    def rate_at(self, step: int) -> float:
        if not callable(self.rate):
            return float(self.rate)
        rate = self.rate(step)
        plain = type(rate) is float and 0 <= rate < np.inf  # the full check outlasts a small step
        return rate if plain else checks.not_negative(f"rate({step})", rate)

    def rates(self, first: int, count: int) -> tuple[Array, BaseException | None]:
        """Those of the next steps, up to any that raises; and what it raised."""
        if not callable(self.rate):
            return np.full(count, float(self.rate)), None
        found: list[float] = []
        try:
            for step in range(first, first + count):
                found.append(self.rate_at(step))
        except BaseException as error:
            return np.array(found), error
        return np.array(found), None

    def start(self, size: int) -> Moments:
        """The state before the first step."""
        return ()

    @property
    def settings(self) -> tuple[float, float, float]:
        return 0.0, 0.0, 0.0


@dataclass(frozen=True)
class GradientDescent(Optimizer):
    """Steepest descent: `parameters −= rate·gradient`.

    `rate` may be a function of the step's number, counted from 0. It is called for a run of steps
    ahead of time, so it should depend on the step alone.
    """


@dataclass(frozen=True)
class Adam(Optimizer):
    """Adam (Kingma and Ba, arXiv:1412.6980).

    `rate` is as for `GradientDescent`.
    """

    rate: float | Callable[[int], float] = 0.01
    _: KW_ONLY
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fraction("beta1", self.beta1)
        checks.fraction("beta2", self.beta2)
        checks.positive("epsilon", self.epsilon)

    def start(self, size: int) -> Moments:
        return np.zeros(size), np.zeros(size)

    @property
    def settings(self) -> tuple[float, float, float]:
        return float(self.beta1), float(self.beta2), float(self.epsilon)
