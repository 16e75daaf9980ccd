"""The two tasks of Hughes et al. (arXiv:1805.09943): XOR and the oblong ring."""

import numpy as np

from .._checks import Array, Seed, generator

RING_POWER = 10.0


def xor() -> tuple[Array, Array]:
    """Four inputs, whose third port carries a constant 1, and their targets."""
    x = np.array([[0, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]], float)
    return x, np.array([0.0, 1.0, 1.0, 0.0])


def ring_fields(points: Array) -> Array:
    """`[x₁, x₂, P, 0]`, where `P` gives every example the same power."""
    rest = np.sqrt(RING_POWER - (points**2).sum(axis=1))
    return np.column_stack([points, rest, np.zeros(len(points))]).astype(complex)


def ring(count: int = 1000, seed: Seed = 0) -> tuple[Array, Array]:
    """Fields and noisy labels. The paper gives no distribution: ours is uniform on [−1, 1]²."""
    rng = generator(seed)
    points = rng.uniform(-1, 1, (count, 2))
    radius, angle = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    bump = np.exp(-((radius - 0.6 - 0.15 * np.sin(2 * angle)) ** 2) / (2 * 0.2**2))
    return ring_fields(points), (bump + 0.1 * rng.random(count) > 0.5).astype(np.intp)
