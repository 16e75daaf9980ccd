"""Singular value decompositions whose meshes train well."""

import numpy as np

from _fastmesh import Array

_FAR_BELOW_ROUNDING = 1e-30
"""Noise of this size turns exact zeros into random numbers, and changes no matrix."""


def _random_rotations(labels: Array, like: Array, rng: np.random.Generator) -> Array:
    """For each row of `labels`, a random unitary that mixes only neighbours with the same label.

    It is real if the array `like` is. QR keeps the blocks of a block-diagonal matrix apart.
    """
    count, size = labels.shape
    is_complex = like.dtype.kind == "c"
    entries = rng.standard_normal((count, size, size * (1 + is_complex))).view(like.dtype)
    return np.linalg.qr(entries * (labels[:, :, None] == labels[:, None, :]))[0]


def mixed_svd(matrices: Array) -> tuple[Array, Array, Array]:
    """The SVD of a float64 or complex128 stack, with the singular vectors rotated at random
    wherever that leaves the matrix as it is. Every call draws the same numbers.

    Those of the null spaces are free, and those of equal singular values are free together. LAPACK
    tends to give unit vectors there. Their meshes have every MZI in the bar or the cross state,
    where the light does not mix, most gradients are 0, and training stalls.
    """
    left, values, right = np.linalg.svd(matrices)
    rng = np.random.default_rng(0)
    shorter = values.shape[1]
    rounding = 8 * np.finfo(float).eps * values[:, :1]
    is_tied = -np.diff(values) <= rounding
    tied = np.flatnonzero(is_tied.any(axis=1))
    labels = np.cumsum(np.insert(~is_tied[tied], 0, False, axis=1), axis=1)
    turn = _random_rotations(labels, left, rng)
    left[tied, :, :shorter] = left[tied, :, :shorter] @ turn.conj().swapaxes(1, 2)
    right[tied, :shorter] = turn @ right[tied, :shorter]
    ranks = np.count_nonzero(values > rounding, axis=1)
    for vectors in (left.swapaxes(1, 2), right):
        size = vectors.shape[1]
        short = np.flatnonzero(ranks < size)
        labels = np.minimum(np.arange(size), ranks[short, None])  # the null space shares one
        is_null = labels[:, :, None] == ranks[short, None, None]
        mixed = _random_rotations(labels, vectors, rng) @ vectors[short]
        vectors[short] = np.where(is_null, mixed, vectors[short])
        # An MZI that has only exact zeros to act on is free too, and would stay in the bar state.
        vectors += _FAR_BELOW_ROUNDING * rng.standard_normal((size, size))
    return left, values, right
