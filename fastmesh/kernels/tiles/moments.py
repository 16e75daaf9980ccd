"""The sums over a batch on which TRIM's readings of one tile depend. Here a lane holds a sample.

The tile gets the real inputs `x` and the real adjoints `δ`. With the attenuators' amplitudes `a`,
its second mesh gets the input `P x`, where `P = diag(a)·V`, and its first gets the adjoint `Q δ`,
where `Q = diag(a)·Uᵀ`. Pulses are scaled by the lengths of these fields, so the second moments of
`x` and `δ` are needed with several weights. Each squared length is a quadratic form in `x` or `δ`.
"""

from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import (
    add_sums,
    broadcast_at,
    get_real,
    lanes_of,
    load,
    put_real,
    zeros_of,
)
from ...simd.jit import inline, routine
from ...simd.vector import Vec, compose, is_single, mul_add, real, select

CHUNK_VECTORS = 16
"""The vectors of samples that are taken at a time. For small tiles they stay in the L1 cache."""

FORMS = 4
"""The quadratic forms `|P x|²`, `|Q δ|²`, `|Uᵀδ|²` and `|Wᵀδ|²`. They lie side by side for each
pair of ports `j ≤ i`, with a lane for each tile. Those off the diagonal are doubled."""

MOMENTS = 8
"""The sums for each pair of ports `j ≤ i`, of which one is spare. The names below number them."""
X_FIRST = 0
"""`Σ |Q δ|² x xᵀ`."""
X_SECOND = 1
"""`Σ |δ|² x xᵀ`."""
DELTA_FIRST = 2
"""`Σ δ δᵀ / |Q δ|²`."""
DELTA_SECOND = 3
"""`Σ δ δᵀ / |δ|²`."""
DELTA_BY_X = 4
"""`Σ |x|² δ δᵀ`."""
CROSS = 5
"""`Σ x δᵀ`. It is not symmetric, so the next sum has the entries above its diagonal."""

WEIGHTS = 5
"""The first so many moments have a weight for each sample."""

PEAKS = 4
"""The largest values over the batch. The first mesh and then the second each have that of the
product of their input's and their adjoint's power, and that of the share of the adjoint's power
that comes out."""


class TileBatch(NamedTuple):
    """The samples of a layer, which may have several matrices side by side, as groups."""

    x: Array
    """(matrices, inputs, samples)."""
    delta: Array
    """(matrices, outputs, samples)."""
    x_scale: float
    delta_scale: float
    """These bring the largest values to about 1, so that their squares are in range."""


@inline
def darkness(like: Vec) -> float:
    """A power below this counts as no light. Its inverse can still be summed."""
    return 1e-30 if is_single(like) else 1e-200


@routine
def _copy_ports(
    samples: Array, scale: float, place: tuple[int, int, int], n: int, out: Array
) -> None:
    """Copy a chunk for `n` ports, with zeros past the ends. `place` is its first index."""
    matrix, first_port, first_sample = place
    _, ports, length = samples.shape
    lanes = lanes_of(samples)
    for port in range(n):
        row = (matrix * ports + first_port + port) * length
        for k in range(min(CHUNK_VECTORS, -(-(length - first_sample) // lanes))):
            at = first_sample + k * lanes
            value = real(zeros_of(out))
            if first_port + port < ports:
                value = load(samples, row + at, length - at) * scale
            put_real(out, port * CHUNK_VECTORS + k, value)


@inline
def _raise_peak(peaks: Array, k: int, value: Vec) -> None:
    old = get_real(peaks, k)
    put_real(peaks, k, select(value > old, value, old))


@routine
def _weigh(
    n: int, forms: Array, lane: int, vectors: int, chunk: tuple[Array, Array, Array], peaks: Array
) -> None:
    """Set the weights of a chunk's samples, and raise the `peaks`, lane by lane."""
    x, delta, weights = chunk
    lanes = lanes_of(x)
    zero = real(zeros_of(x))
    for k in range(vectors):
        x_power = delta_power = px_power = qd_power = ud_power = wd_power = zero
        at = lane
        for i in range(n):
            px = qd = ud = wd = zero
            for j in range(i + 1):
                delta_j = get_real(delta, j * CHUNK_VECTORS + k)
                px = mul_add(broadcast_at(forms, at), get_real(x, j * CHUNK_VECTORS + k), px)
                qd = mul_add(broadcast_at(forms, at + lanes), delta_j, qd)
                ud = mul_add(broadcast_at(forms, at + 2 * lanes), delta_j, ud)
                wd = mul_add(broadcast_at(forms, at + 3 * lanes), delta_j, wd)
                at += FORMS * lanes
            x_i = get_real(x, i * CHUNK_VECTORS + k)
            delta_i = get_real(delta, i * CHUNK_VECTORS + k)
            x_power = mul_add(x_i, x_i, x_power)
            delta_power = mul_add(delta_i, delta_i, delta_power)
            px_power = mul_add(px, x_i, px_power)
            qd_power = mul_add(qd, delta_i, qd_power)
            ud_power = mul_add(ud, delta_i, ud_power)
            wd_power = mul_add(wd, delta_i, wd_power)
        # Where the attenuators stop a δ, its form is only a rounding error, and may be negative.
        qd_power = mul_add(delta_power, 1e-5 if is_single(zero) else 1e-13, qd_power)
        is_lit = delta_power > darkness(zero)
        over_qd = select(is_lit, 1.0 / qd_power, 0.0)
        over_delta = select(is_lit, 1.0 / delta_power, 0.0)
        put_real(weights, WEIGHTS * k + X_FIRST, qd_power)
        put_real(weights, WEIGHTS * k + X_SECOND, delta_power)
        put_real(weights, WEIGHTS * k + DELTA_FIRST, over_qd)
        put_real(weights, WEIGHTS * k + DELTA_SECOND, over_delta)
        put_real(weights, WEIGHTS * k + DELTA_BY_X, x_power)
        _raise_peak(peaks, 0, x_power * qd_power)
        _raise_peak(peaks, 1, wd_power * over_qd)
        _raise_peak(peaks, 2, px_power * delta_power)
        _raise_peak(peaks, 3, ud_power * over_delta)


@routine
def _add_moments(
    n: int, vectors: int, chunk: tuple[Array, Array, Array], moments: Array, at: int
) -> None:
    x, delta, weights = chunk
    zero = real(zeros_of(x))
    for i in range(n):
        for j in range(i + 1):
            x_first = x_second = delta_first = delta_second = delta_by_x = below = above = zero
            for k in range(vectors):
                x_i = get_real(x, i * CHUNK_VECTORS + k)
                x_j = get_real(x, j * CHUNK_VECTORS + k)
                delta_i = get_real(delta, i * CHUNK_VECTORS + k)
                delta_j = get_real(delta, j * CHUNK_VECTORS + k)
                xx, dd = x_i * x_j, delta_i * delta_j
                own = WEIGHTS * k
                x_first = mul_add(get_real(weights, own + X_FIRST), xx, x_first)
                x_second = mul_add(get_real(weights, own + X_SECOND), xx, x_second)
                delta_first = mul_add(get_real(weights, own + DELTA_FIRST), dd, delta_first)
                delta_second = mul_add(get_real(weights, own + DELTA_SECOND), dd, delta_second)
                delta_by_x = mul_add(get_real(weights, own + DELTA_BY_X), dd, delta_by_x)
                below = mul_add(x_i, delta_j, below)
                above = mul_add(x_j, delta_i, above)
            add_sums(moments, at, compose(x_first, x_second), compose(delta_first, delta_second))
            add_sums(moments, at + 4, compose(delta_by_x, below), compose(above, zero))
            at += MOMENTS


@routine
def add_chunk(
    n: int,
    batch: TileBatch,
    place: tuple[int, int, int],
    forms: Array,
    chunk: tuple[Array, Array, Array],
    sums: tuple[Array, Array],
) -> None:
    """Add one chunk of samples to one tile's sums.

    Args:
        place: The tile's number, its lane in `forms`, and the chunk's first sample. Tiles are
            numbered matrix by matrix and row by row.
        chunk: Work arrays for the inputs, the adjoints and their weights.
        sums: A row of moments for each lane, and a vector for each of this tile's peaks.
    """
    tile, lane, first = place
    moments, peaks = sums
    rows, columns = -(-batch.delta.shape[1] // n), -(-batch.x.shape[1] // n)
    matrix, row, column = tile // (rows * columns), tile // columns % rows, tile % columns
    _copy_ports(batch.x, batch.x_scale, (matrix, column * n, first), n, chunk[0])
    _copy_ports(batch.delta, batch.delta_scale, (matrix, row * n, first), n, chunk[1])
    vectors = min(CHUNK_VECTORS, -(-(batch.x.shape[2] - first) // lanes_of(forms)))
    _weigh(n, forms, lane, vectors, chunk, peaks)
    _add_moments(n, vectors, chunk, moments, lane * moments.shape[1])
