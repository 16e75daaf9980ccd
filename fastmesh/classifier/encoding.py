"""Turning features into input fields of unit power."""

from dataclasses import dataclass, replace

import numpy as np

from _fastmesh import Array, checks
from ..engine import blas

_CHUNK_VALUES = 2**22  # features converted to float64 at a time
_SAMPLE = 2000  # examples that show a mean and a spread well enough


def _chunks(x: Array) -> list[Array]:
    flat = x.reshape(len(x), -1)
    step = max(1, _CHUNK_VALUES // flat.shape[1])
    return [flat[start : start + step] for start in range(0, len(flat), step)]


@dataclass(frozen=True, eq=False)
class Encoder:
    """`fields = (features − centre) @ matrix + bias`, scaled to unit power."""

    centre: Array
    matrix: Array
    bias: Array

    def __call__(self, x: Array) -> Array:
        checks.memory(56 * len(x) * self.bias.size, "the input fields", "use fewer ports")
        interleaved = np.ascontiguousarray(self.matrix).view(np.float64)
        with blas.on_our_threads():
            fields = np.concatenate([(chunk - self.centre) @ interleaved for chunk in _chunks(x)])
        fields = fields.view(np.complex128) + self.bias
        largest = np.abs(fields).max(axis=1, keepdims=True)  # so that squares cannot overflow
        fields /= np.where(largest > 0, largest, 1)
        return np.asarray(fields / np.maximum(np.linalg.norm(fields, axis=1, keepdims=True), 1))


@blas.on_our_threads()
def principal_components(x: Array, ports: int) -> Encoder:
    """Standardize the features, and put their leading components two to a port.

    The next port carries a constant. It lets the network see signs and sizes, which the
    detectors and the scaling to unit power would otherwise hide.
    """
    needed = 24 * x.size + 16 * ports * x[0].size
    checks.memory(needed, "the principal components", "use fewer examples or ports")
    x = x.reshape(len(x), -1).astype(np.float64)
    size = np.abs(x).max(axis=0)
    size[size == 0] = 1
    x /= size
    centre = x.mean(axis=0)
    spread = x.std(axis=0)
    weight = 1 / np.where(spread > 1e-14, spread, np.inf)  # a constant feature is left out
    x -= centre
    x *= weight
    if len(x) >= x.shape[1]:
        variances, axes = (part[..., ::-1] for part in np.linalg.eigh(x.T @ x))
    else:
        _, singular, rows = np.linalg.svd(x, full_matrices=False)
        variances = singular**2
        axes = rows.T
    kept = min(2 * (ports - 1), int(np.sum(variances > 1e-12 * variances[0])))
    if kept == 0:
        raise ValueError("every feature is constant, so there is nothing to learn from")
    axes = axes[:, :kept]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(kept)])  # LAPACK's sign varies
    matrix = np.zeros((len(centre), 2 * ports))
    matrix[:, :kept] = (weight / size)[:, None] * axes / np.sqrt(variances[:kept].sum() / len(x))
    bias = np.zeros(ports, complex)
    bias[(kept + 1) // 2] = 1
    return Encoder(centre * size, matrix.view(np.complex128), bias)


def low_frequencies(x: Array, ports: int) -> Encoder:
    """The lowest spatial frequencies of each image, one to a port.

    A real image's spectrum at `−k` is the conjugate of that at `k`, so only one is taken.
    """
    height, width = x.shape[1:]
    checks.memory(48 * height * width * ports, "the Fourier encoding", "use fewer ports")
    rows, columns = (axis.ravel() for axis in np.indices((height, width)))
    mirror = -rows % height * width + -columns % width
    down = np.fft.fftfreq(height)[rows]
    across = np.fft.fftfreq(width)[columns]
    half = np.flatnonzero(np.arange(mirror.size) <= mirror)
    kept = half[np.argsort(np.hypot(down, across)[half].round(12), kind="stable")[:ports]]
    matrix = np.zeros((height * width, ports), complex)
    matrix[:, : len(kept)] = np.exp(
        -2j * np.pi * (np.outer(rows, down[kept]) + np.outer(columns, across[kept]))
    )
    return Encoder(np.zeros(height * width), matrix, np.zeros(ports, complex))


@blas.on_our_threads()
def with_contrast(encoder: Encoder, x: Array) -> Encoder:
    """Take off enough of the mean example that the rest has a quarter of the power, or more.

    A network can tell faint differences on a bright ground only by throwing that light away.
    Some of the mean stays, as a reference for the others to interfere with.
    """
    sample = x[:: -(-len(x) // _SAMPLE)].reshape(-1, encoder.centre.size).astype(np.float64)
    size = np.abs(sample).max() or 1.0
    mean = (sample / size).mean(axis=0)
    common = np.linalg.norm(mean @ encoder.matrix)
    varying = np.linalg.norm((sample / size - mean) @ encoder.matrix) / np.sqrt(len(sample))
    if not common > np.sqrt(3) * varying > 0:
        return encoder
    return replace(encoder, centre=(1 - np.sqrt(3) * varying / common) * size * mean)
