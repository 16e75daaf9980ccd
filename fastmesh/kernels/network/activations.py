"""The built-in activations and their pullbacks. Layers and compiled training both run these.

| `kind` | `f(z)` | `settings` |
| --- | --- | --- |
| `SQUARE`, `ABS`, `ABS_SQUARED` | `z²`, `abs(z)`, `abs(z)²` | |
| `MOD_RELU` | `max(abs(z) − b, 0)·z/abs(z)` | `b` |
| `KERR` | `z·exp(i·g·abs(z)²)` | `g` |
| `ELECTRO_OPTIC` | `−t·exp(−iw)·sin(w)·z`, with `w = g·abs(z)²/2 + w₀` | `g`, `t`, `w₀` |

`w₀` comes as the sum of the last two settings, which together are more exact than one float.

Arrays are flat, with real and imaginary parts in turn, and of one precision. `kept` carries one
complex number for each amplitude to the pullback, and needs a spare vector at its end.
"""

from typing import TypeAlias

from _fastmesh import Array
from ...simd.access import (
    lane_sum,
    lanes_of,
    load_complex,
    load_split,
    store_interleaved,
    store_split,
    zeros_of,
)
from ...simd.jit import inline, routine
from ...simd.trig import power_phasor
from ...simd.vector import (
    Vec,
    compose,
    conj,
    imag,
    is_single,
    like,
    mul_add,
    power,
    real,
    select,
    square_root,
)

ActivationSettings: TypeAlias = tuple[float, float, float, float]

SQUARE, ABS, ABS_SQUARED, MOD_RELU, KERR, ELECTRO_OPTIC = range(6)


@inline
def _polar(z: Vec) -> tuple[Vec, Vec]:
    """`|z|`, and `conj(z)/|z|`, which is 0 at `z = 0`. It scales `z` to keep squares in range."""
    square = power(z)
    threshold, up = (1e30, 2.0**80) if is_single(z) else (1e290, 2.0**600)
    large = square > threshold
    normal = square > 1 / threshold
    scaled = z * select(large, 1 / up, select(normal, 1.0, up))
    size = square_root(power(scaled))
    modulus = size * select(large, up, select(normal, 1.0, 1 / up))
    return modulus, conj(scaled) * select(size > 0.0, 1.0 / size, 0.0)


@inline
def _value(kind: int, settings: ActivationSettings, z: Vec) -> tuple[Vec, Vec]:
    """`f(z)`, and what its pullback needs."""
    if kind == SQUARE:
        return z * z, z
    if kind == ABS_SQUARED:
        return compose(power(z), like(z, 0.0)), z
    if kind <= MOD_RELU:
        modulus, slope = _polar(z)
        if kind == ABS:
            return compose(modulus, like(z, 0.0)), slope
        return conj(slope) * select(
            like(z, settings[0]) > modulus, 0.0, modulus - settings[0]
        ), slope
    # With w = u − π/2 the electro-optic factor is −√(1 − tap)·exp(−iw)·sin(w). For a weak field at
    # bias π, w is tiny and exact, where u would have rounded to π/2.
    gain = settings[0] if kind == KERR else settings[0] / 2
    phase_factor = power_phasor(z, gain, settings[2], settings[3])
    if kind == KERR:
        return z * phase_factor, phase_factor
    return (conj(phase_factor) * (imag(phase_factor) * -settings[1])) * z, conj(phase_factor)


@inline
def _adjoint(
    kind: int, settings: ActivationSettings, z: Vec, kept: Vec, gamma: Vec
) -> tuple[Vec, Vec]:
    """The adjoint of `z` from the adjoint `gamma` of `f(z)`, and twice the derivative by the
    electro-optic gain.
    """
    none = like(z, 0.0)
    if kind == SQUARE:
        return gamma * (z + z), none
    if kind == ABS_SQUARED:
        return conj(z + z) * real(gamma), none
    if kind == ABS:
        return kept * real(gamma), none
    if kind == MOD_RELU:
        modulus = real(z * kept)
        rotated = gamma * conj(kept)  # its real part acts on |z|, and the rest on the phase
        passed_share = select(modulus > 0.0, (modulus - settings[0]) / modulus, 0.0)
        passed = compose(real(rotated), imag(rotated) * passed_share) * kept
        return passed * select(modulus > settings[0], 1.0, 0.0), none
    direct = gamma * kept
    if kind == KERR:
        return mul_add(conj(z), imag(direct * z) * (-2 * settings[0]), direct), none
    by_w = real(direct * z * kept) * -settings[1]  # d factor/dw = −√(1 − tap)·exp(−2iw)
    delta = mul_add(conj(z), by_w * settings[0], direct * (imag(kept) * settings[1]))
    return delta, by_w * power(z)


@routine
def activate(kind: int, settings: ActivationSettings, z: Array, y: Array, kept: Array) -> None:
    """Set `y = f(z)`, and fill `kept`."""
    for at in range(0, z.size, 2 * lanes_of(z)):
        count = (z.size - at) >> 1
        value, memory = _value(kind, settings, load_complex(z, at, count))
        store_interleaved(y, at, count, (value,))
        if kind != SQUARE and kind != ABS_SQUARED:
            store_split(kept, at, lanes_of(z), lanes_of(z), memory)


@routine
def pull_back(
    kind: int, settings: ActivationSettings, z: Array, kept: Array, adjoint: Array
) -> float:
    """Carry `adjoint` back in place, and give the derivative by an electro-optic gain."""
    total = real(zeros_of(z))
    for at in range(0, z.size, 2 * lanes_of(z)):
        count = (z.size - at) >> 1
        field = load_complex(z, at, count)
        gamma = load_complex(adjoint, at, count)
        memory = load_split(kept, at, lanes_of(z))
        delta, slope = _adjoint(kind, settings, field, memory, gamma)
        store_interleaved(adjoint, at, count, (delta,))
        total = total + slope
    return 0.5 * lane_sum(total)
