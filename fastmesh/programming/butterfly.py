"""The 2×2 blocks of a universal butterfly, by a recursive cosine-sine decomposition.

Each level is one stack of matrices for NumPy's LAPACK, where SciPy's `cossin` would take n²/12
separate calls. The method, from two polar decompositions, is the backward stable one of Gawlik,
Nakatsukasa and Sutton (SIAM J. Matrix Anal. Appl. 39, 1448, 2018).
"""

import numpy as np

from _fastmesh import Array


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _polar(matrices: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(matrices)
    return left @ right, _adjoint(right) * values[..., None, :] @ right


def _halved(u: Array) -> tuple[Array, Array, Array]:
    """`u = diag(last)·[[C, −S], [S, C]]·diag(first)`. It gives `first`, the blocks and `last`."""
    half = u.shape[-1] // 2
    top, cosines = _polar(u[..., :half, :half])
    bottom, sines = _polar(u[..., half:, :half])
    axes = np.linalg.eigh(sines - cosines)[1]
    cos, sin = (np.sum(axes.conj() * (part @ axes), axis=-2).real for part in (cosines, sines))
    top, bottom = top @ axes, bottom @ axes
    second = cos[..., None] * (_adjoint(bottom) @ u[..., half:, half:])
    second -= sin[..., None] * (_adjoint(top) @ u[..., :half, half:])
    blocks = np.stack([cos, -sin, sin, cos], axis=-1)
    return np.stack([_adjoint(axes), second], axis=-3), blocks, np.stack([top, bottom], axis=-3)


def butterfly_blocks(unitaries: Array) -> Array:
    """(chips, n, n) to (chips, MZIs, 2, 2). `n` is a power of two, from 2."""
    chips, n = unitaries.shape[:2]
    blocks = np.empty((chips, n - 1, n // 2, 4), complex)
    stack = unitaries[:, None, None]  # by chip, run of columns, and run of ports
    stride = n // 2
    while stride > 1:
        first, middle, last = _halved(stack)
        blocks[:, stride - 1 :: 2 * stride] = middle.reshape(chips, -1, n // 2, 4)
        stack = np.stack([first, last], axis=2).reshape(chips, -1, n // stride, stride, stride)
        stride //= 2
    blocks[:, ::2] = stack.reshape(chips, n // 2, n // 2, 4)
    return blocks.reshape(chips, -1, 2, 2)
