"""TRIM on a noiseless chip with even loss, for compiled training.

TRIM sends `δ` backward, and forms the time-reversed field `x_tr = conj(Wᵀδ)`. With `I(x)` the power
at a shifter when `x` is sent in, and τ the whole mesh's power transmission, the gradient is

    (I(x − i·x_tr) − I(x) − I(x_tr)) / 2τ.

With even loss, the last term equals the reading of `δ` that a real chip takes.

Each reading is one backward pass of `single.py`, which adds up `−Im Σ field·adjoint` at each
shifter. If the adjoint at the outputs is `i·conj(field)`, then `field·adjoint` is `i` times a
power: that at the shifter, as it would be after the remaining loss.
"""

import math

from _fastmesh import Array
from ...simd.access import lanes_of, load_complex, store_interleaved
from ...simd.jit import inline, routine
from ...simd.vector import conj, times_i
from ...simd.views import window
from . import single

BEAMS = 5
"""Arrays of the size of the fields that `measure` needs."""


@inline
def _largest(fields: Array, row: int) -> float:
    """The largest real or imaginary part of one sample."""
    size = 0.0
    for part in range(fields.shape[1]):
        size = max(size, abs(fields[row, part]))
    return size


@routine
def _add_powers(
    mesh: single.BlockMesh, sent: Array, arrived: Array, weight: float, probe: Array
) -> None:
    """Add `weight` times the power of some light to each shifter's gradient. That light was `sent`
    in and has `arrived` at the outputs, and `probe` is a spare array of its shape.
    """
    for at in range(0, sent.size, 2 * lanes_of(sent)):
        count = (sent.size - at) >> 1
        store_interleaved(
            probe, at, count, (times_i(conj(load_complex(arrived, at, count))) * -weight,)
        )
    single.backward(mesh, sent, arrived, probe, window(probe, (0, 0, 0)))


@routine
def measure(
    mesh: single.BlockMesh, tau: float, x: Array, y: Array, delta: Array, gamma: Array, beams: Array
) -> None:
    """As `single.backward`, but from powers alone. `beams` is scratch, `BEAMS` times the size of
    `x`.
    """
    rows, width = x.shape
    size = x.size
    signal = window(beams, (0, rows, width))
    signal_out = window(beams, (size, rows, width))
    time_reversed = window(beams, (2 * size, rows, width))
    time_reversed_out = window(beams, (3 * size, rows, width))
    probe = window(beams, (4 * size, rows, width))
    single.transpose(mesh, delta, gamma, probe)
    for row in range(rows):  # beams of equal strength lose the least to rounding
        own = math.sqrt(_largest(x, row))
        other = math.sqrt(_largest(gamma, row))
        up, down = (other / own, own / other) if own and other else (0.0, 0.0)
        for part in range(width):
            signal[row, part] = up * x[row, part]
            signal_out[row, part] = up * y[row, part]
            time_reversed[row, part] = -down * gamma[row, part ^ 1]  # −i·conj(Wᵀδ)
    single.forward(mesh, time_reversed, time_reversed_out)
    _add_powers(mesh, signal, signal_out, -0.5 / tau, probe)
    _add_powers(mesh, time_reversed, time_reversed_out, -0.5 / tau, probe)
    for at in range(2 * size):  # both beams at once, as they enter and as they leave
        beams[at] += beams[2 * size + at]
    _add_powers(mesh, signal, signal_out, 0.5 / tau, probe)
