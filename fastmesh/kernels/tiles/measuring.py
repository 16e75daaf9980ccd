"""The gradient that TRIM measures on one mesh of each tile, drawn without sending a single pulse.

Each mesh of a tile is measured by itself, as `trim` in `insitu/gradients.py` does it, since light
cannot be reversed through the attenuators. For a mesh with the inputs `f` and the adjoints `d`:

1. Each `d` is sent backward with power 1. The monitors sum to `I_d`, and the ports give `r`.
2. Each `f` is sent as `f·|d|/2h`, where `h` is the largest `|f|·|d|`. The monitors sum to `I_f`.
3. That is sent again together with `−i·g·conj(r)`, where `1/2g` is the largest `|r|`, for `I_sum`.

The gradient is taken as `(I_sum − I_f − (gτ)²·I_d)·h/gτ`, where `τ` is the power at the shifter
when each input is lit in turn. It is biased where the loss is uneven. Every `I` follows from a
coherence matrix (`monitors.py`), and those follow from the moments of the batch (`moments.py`).

A pulse of power 1 has `N` photons. Each `I` then has the variance `I/N`. Each `r` is read with a
variance of `1/N` at each port, and that noise is sent back in step 3, where it adds to both the
mean and the variance. A sum over a batch counts many photons, so the result is drawn from a normal
distribution, for each shifter independently.

The fields between the meshes are read with noise too, which is an error of the second mesh's input
and of the first one's adjoint. That adds a small part to the variance. For it, the other field is
taken to be spread over the shifters as it is in steps 1 and 2.
"""

import math
from typing import NamedTuple

from _fastmesh import Array
from ...simd.access import get_real, lanes_of, put_real, zeros_of
from ...simd.buffers import clear
from ...simd.jit import allocating, inline, routine
from ...simd.vector import Vec, conj, like, mul_add, real, select, square_root, times_i
from ..stacks.tables import GroupTables, MeshStack, new_vectors
from . import monitors
from .moments import darkness
from .squares import (
    entry,
    set_entry,
    set_mirrored,
)


class _Coherences(NamedTuple):
    """What is sent through one mesh. The matrices are used up."""

    inputs: Array
    """`Σ |d|² f f†`."""
    adjoints: Array
    """`Σ conj(d) dᵀ / |d|²`."""
    cross: Array
    """`Σ f γᵀ`, where `γ` is what `d` becomes at the inputs."""


class TrimLight(NamedTuple):
    """What both meshes of a tile share."""

    per_photon: float
    """`1/N`."""
    has_even_loss: bool
    pulses: Vec
    """Their number in each of the three steps."""
    weight: Vec
    """`Σ |x|²·|δ|²`."""
    scale: Vec
    """A factor for the gradient."""


class TrimWork(NamedTuple):
    """One thread's arrays. All but the last two are matrices, as in `squares.py`."""

    v: Array
    u: Array
    p: Array
    """`diag(a)·V`."""
    q: Array
    """`diag(a)·U†`, which is the conjugate of `Q`."""
    pulses: _Coherences
    spare: Array
    work: Array
    amplitudes: Array
    """`a`."""
    powers: tuple[Array, Array, Array, Array, Array]
    """Each has a vector for every shifter."""


@allocating
def new_work(stack: MeshStack, model: Array) -> TrimWork:
    squares = [new_vectors(2 * stack.n * stack.n, model) for _ in range(9)]
    rows = [new_vectors(stack.parameters.phases.length, model) for _ in range(5)]
    return TrimWork(
        squares[0],
        squares[1],
        squares[2],
        squares[3],
        _Coherences(squares[4], squares[5], squares[6]),
        squares[7],
        squares[8],
        new_vectors(stack.n, model),
        (rows[0], rows[1], rows[2], rows[3], rows[4]),
    )


@inline
def positive(x: Vec) -> Vec:
    return select(-x > 0.0, 0.0, x)


@inline
def _inverse(x: Vec) -> Vec:
    """0 where there is no light. NaN stays."""
    return select(like(x, darkness(x)) > x, 0.0, 1.0 / x)


@inline
def _logarithm(counts: Vec, work: Array) -> Vec:
    """Of numbers that are taken as at least 1."""
    put_real(work, 0, counts)
    for lane in range(lanes_of(work)):
        work[lane] = math.log(max(work[lane], 1.0))
    return get_real(work, 0)


@routine
def _set_diagonal(n: int, amplitudes: Array, is_unit: bool, out: Array) -> None:
    """The coherence matrix of light at each port in turn: with power 1, or with these
    amplitudes.
    """
    clear(out)
    for port in range(n):
        amplitude = get_real(amplitudes, port)
        power = like(amplitude, 1.0) if is_unit else amplitude * amplitude
        set_entry(n, out, port, port, zeros_of(out) + power)


@routine
def measure(
    stack: MeshStack,
    tables: GroupTables,
    own: TrimWork,
    is_first: bool,
    peaks: tuple[Vec, Vec],
    light: TrimLight,
    drawn: Array,
) -> None:
    """Turn a standard normal vector for each shifter, in `drawn`, into its measured gradient.

    Args:
        is_first: Whether this is the mesh before the attenuators.
        peaks: `h²`, and the largest `|r|²` without noise.
    """
    n = stack.n
    inputs, adjoints, cross = own.pulses
    backward, forward, fringe, passed, between = own.powers
    per_photon, has_even_loss, pulses, weight, scale = light
    # Noise lengthens every `r`, and the longest of many by some standard deviations more.
    luck = square_root(_logarithm(pulses, passed) * per_photon)
    longest = square_root(peaks[1] + n * per_photon) + luck
    g = 0.5 * square_root(_inverse(longest * longest))
    over_2h = 0.5 * square_root(_inverse(peaks[0]))
    monitors.send(stack, tables, True, adjoints, backward)
    # `adjoints` now holds `Σ conj(r) rᵀ`, and gets what step 3 adds to step 2. With even loss, the
    # reversed beam's own power cancels, and is left out so that no rounding error remains of it.
    reversed_share = like(g, 0.0) if has_even_loss else g
    sent = real(zeros_of(inputs))
    for i in range(n):
        sent = sent + real(entry(n, inputs, i, i))
        for j in range(i + 1):
            beat = times_i(entry(n, cross, i, j) - conj(entry(n, cross, j, i))) * over_2h
            added = mul_add(entry(n, adjoints, i, j), reversed_share, beat)
            set_mirrored(n, adjoints, i, j, added * g)
    monitors.send(stack, tables, False, adjoints, fringe)
    if tables.attenuation.size:
        _set_diagonal(n, own.amplitudes, True, cross)
        monitors.send(stack, tables, False, cross, passed)
    if per_photon:
        monitors.send(stack, tables, False, inputs, forward)
        _set_diagonal(n, own.amplitudes, False, cross)
        monitors.send(stack, tables, is_first, cross, between)
    heaviest = square_root(peaks[0])
    per_power = _inverse(sent if is_first else pulses) * weight * (0.5 * per_photon)
    for k in range(stack.parameters.phases.length):
        tau = get_real(passed, k) if tables.attenuation.size else like(g, 1.0)
        background = g * g * tau * tau
        i_d = get_real(backward, k)
        signal = get_real(fringe, k) - (like(g, 0.0) if has_even_loss else background * i_d)
        factor = heaviest * _inverse(g * tau)
        found = signal * factor
        if per_photon:
            i_f = get_real(forward, k) * over_2h * over_2h
            i_sum = positive(i_f + signal + background * i_d)
            echo = g * g * tau * per_photon  # the power of one pulse's noise from the ports
            counted = i_sum + pulses * echo + i_f + background * background * i_d
            variance = counted * per_photon + echo * (2.0 * i_sum + pulses * echo)
            other = (get_real(forward, k) if is_first else i_d) * get_real(between, k) * per_power
            spread = square_root(positive(variance * factor * factor + other))
            found = mul_add(spread, get_real(drawn, k), mul_add(pulses * echo, factor, found))
        put_real(drawn, k, found * scale)
