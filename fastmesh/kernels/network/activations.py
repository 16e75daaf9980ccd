"""The built-in activations and their pullbacks. Layers and compiled training both run these.

Arrays are flat, with real and imaginary parts in turn, and of one precision. `kept` carries one
complex number per element to the pullback, and needs a spare vector at its end. Four numbers set an
activation.
"""

from typing import TypeAlias

from _fastmesh import Array
from ...simd.access import (
    lane_sum,
    lanes_of,
    load_complex,
    load_split,
    store_split,
    store_woven,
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

Settings: TypeAlias = tuple[float, float, float, float]

SQUARE, ABS, ABS_SQUARED, MOD_RELU, KERR, ELECTRO_OPTIC = range(6)


@inline
def _polar(z: Vec) -> tuple[Vec, Vec]:
    """`|z|`, and `conj(z)/|z|`, which is 0 at `z = 0`. It scales `z` to keep squares in range."""
    rough, (limit, up) = power(z), (1e30, 2.0**80) if is_single(z) else (1e290, 2.0**600)
    large, normal = rough > limit, rough > 1 / limit
    scaled = z * select(large, 1 / up, select(normal, 1.0, up))
    size = square_root(power(scaled))
    modulus = size * select(large, up, select(normal, 1.0, 1 / up))
    return modulus, conj(scaled) * select(size > 0.0, 1.0 / size, 0.0)


@inline
def _value(kind: int, settings: Settings, z: Vec) -> tuple[Vec, Vec]:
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
    # With w = u − π/2 the electro-optic gate is −√(1 − tap)·exp(−iw)·sin(w). For a weak field at
    # bias π, w is tiny and exact, where u would have rounded to π/2.
    gain = settings[0] if kind == KERR else settings[0] / 2
    turn = power_phasor(z, gain, settings[2], settings[3])
    if kind == KERR:
        return z * turn, turn
    return (conj(turn) * (imag(turn) * -settings[1])) * z, conj(turn)


@inline
def _adjoint(kind: int, settings: Settings, z: Vec, kept: Vec, gamma: Vec) -> tuple[Vec, Vec]:
    """The adjoint of `z`, and twice the derivative by the electro-optic gain."""
    none = like(z, 0.0)
    if kind == SQUARE:
        return gamma * (z + z), none
    if kind == ABS_SQUARED:
        return conj(z + z) * real(gamma), none
    if kind == ABS:
        return kept * real(gamma), none
    if kind == MOD_RELU:
        modulus, turned = real(z * kept), gamma * conj(kept)  # its real part lies along z
        gate = select(modulus > 0.0, (modulus - settings[0]) / modulus, 0.0)
        passed = compose(real(turned), imag(turned) * gate) * kept
        return passed * select(modulus > settings[0], 1.0, 0.0), none
    direct = gamma * kept
    if kind == KERR:
        return mul_add(conj(z), imag(direct * z) * (-2 * settings[0]), direct), none
    by_w = real(direct * z * kept) * -settings[1]  # d gate/dw = −√(1 − tap)·exp(−2iw)
    delta = mul_add(conj(z), by_w * settings[0], direct * (imag(kept) * settings[1]))
    return delta, by_w * power(z)


@routine
def activate(kind: int, settings: Settings, z: Array, y: Array, kept: Array) -> None:
    for at in range(0, z.size, 2 * lanes_of(z)):
        count = (z.size - at) >> 1
        value, memory = _value(kind, settings, load_complex(z, at, count))
        store_woven(y, at, count, (value,))
        if kind != SQUARE and kind != ABS_SQUARED:
            store_split(kept, at, lanes_of(z), lanes_of(z), memory)


@routine
def pull_back(kind: int, settings: Settings, z: Array, kept: Array, adjoint: Array) -> float:
    """Carry `adjoint` back in place, and give the derivative by an electro-optic gain."""
    total = real(zeros_of(z))
    for at in range(0, z.size, 2 * lanes_of(z)):
        count = (z.size - at) >> 1
        field, gamma = load_complex(z, at, count), load_complex(adjoint, at, count)
        memory = load_split(kept, at, lanes_of(z))
        delta, slope = _adjoint(kind, settings, field, memory, gamma)
        store_woven(adjoint, at, count, (delta,))
        total = total + slope
    return 0.5 * lane_sum(total)
