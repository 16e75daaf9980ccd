"""TRIM on a noiseless chip with even loss, for compiled training.

The backward sweep adds up `Σ field·adjoint` at each shifter. With `i·conj(field)` as the adjoint,
that is the power there, as it would be at the outputs. So each of TRIM's three readings is one
such sweep, and the gradient is `(I(x − i·x_tr) − I(x) − I(x_tr))/2τ`, where τ is the whole
mesh's transmission. With even loss, the last term is the reading of δ that a real chip takes.
"""

import math

from _fastmesh import Array
from ...simd.access import lanes_of, load_complex, store_woven
from ...simd.jit import inline, routine
from ...simd.vector import conj, times_i
from ...simd.views import window
from . import single

BEAMS = 5
"""Arrays of the size of the fields that `measure` needs."""


@inline
def _largest(fields: Array, row: int) -> float:
    size = 0.0
    for part in range(fields.shape[1]):
        size = max(size, abs(fields[row, part]))
    return size


@routine
def _read(mesh: single.Blocks, sent: Array, arrived: Array, weight: float, probe: Array) -> None:
    """Add `weight` times the power of this light to each shifter's gradient."""
    for at in range(0, sent.size, 2 * lanes_of(sent)):
        count = (sent.size - at) >> 1
        store_woven(probe, at, count, (times_i(conj(load_complex(arrived, at, count))) * -weight,))
    single.backward(mesh, sent, arrived, probe, window(probe, (0, 0, 0)))


@routine
def measure(
    mesh: single.Blocks, tau: float, x: Array, y: Array, delta: Array, gamma: Array, beams: Array
) -> None:
    """As `blocks.backward`, from powers alone."""
    (rows, width), size = x.shape, x.size
    signal, signal_out = window(beams, (0, rows, width)), window(beams, (size, rows, width))
    turned = window(beams, (2 * size, rows, width))
    turned_out = window(beams, (3 * size, rows, width))
    probe = window(beams, (4 * size, rows, width))
    single.transpose(mesh, delta, gamma, probe)
    for row in range(rows):  # beams of equal strength lose the least to rounding
        own, other = math.sqrt(_largest(x, row)), math.sqrt(_largest(gamma, row))
        up, down = (other / own, own / other) if own and other else (0.0, 0.0)
        for part in range(width):
            signal[row, part], signal_out[row, part] = up * x[row, part], up * y[row, part]
            turned[row, part] = -down * gamma[row, part ^ 1]  # −i·conj(Wᵀδ)
    single.forward(mesh, turned, turned_out)
    _read(mesh, signal, signal_out, -0.5 / tau, probe)
    _read(mesh, turned, turned_out, -0.5 / tau, probe)
    for at in range(2 * size):  # both beams at once, as they enter and as they leave
        beams[at] += beams[2 * size + at]
    _read(mesh, signal, signal_out, 0.5 / tau, probe)
