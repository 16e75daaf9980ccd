"""From the sums that a sweep of shears took over a panel, to values at the phase shifters.

The panel is folded once more, which costs less than keeping its scales.
"""

from ..simd.access import LANES, load, load_split, load_woven, store, store_split
from ..simd.jit import inline
from ..simd.vector import conj, imag, mul_add, power, real, select
from .circuit import Array, Circuit, column_of, place, shifters_of, splitter
from .fold import (
    CARRIED,
    CROSSED,
    RATIO,
    SCALE,
    SHEAR_A,
    SHEAR_B,
    SUM_A,
    SUM_B,
    begin_panel,
    fold_column,
    strip_of,
)


@inline
def _gather(
    circuit: Circuit, start: int, step: int, cursors: Array, sums: Array, work: Array
) -> None:
    """Copy one column's sums from the order of the sweep to the work array."""
    plane = circuit.plane
    for strip in range(cursors.size):
        low, high = strip_of(circuit, start, step, strip)
        slot = cursors[strip] - low - circuit.offsets[start]
        cursors[strip] += high - low
        for k in range(low, high, LANES):
            sum_a, sum_b = load_woven(sums, 4 * (slot + k), high - k)
            store_split(work, SUM_A * plane + k, plane, LANES, sum_a)
            store_split(work, SUM_B * plane + k, plane, LANES, sum_b)


@inline
def gradients(
    circuit: Circuit, start: int, stop: int, products: Array, sums: Array, gradient: Array
) -> None:
    """Turn the sums that a backward sweep took over one panel into its phase gradients.

    `products` holds `q = Σ field·adjoint` per port at the panel's first column; scales cancel
    in it. `sums` holds `Σ adjoint_u·v` and `Σ adjoint_v'·u'` per MZI, which are the
    derivatives by `a` and `b`. From these, `q` follows at each MZI's outputs, and

        dφ = −Im q₁ at the output,
        dθ = −Im(c²q₁ + s²q₂) − cs·Re Σ(adjoint₁·field₂ − adjoint₂·field₁) at the input,

    where `c` and `s` belong to the first splitter.
    """
    plane = circuit.plane
    work, cursors = begin_panel(circuit, start, stop)
    for port in range(circuit.n):
        if start == 0:
            gradient[port] = -products[port, 1]
        for part in range(2):
            work[CARRIED + part, place(circuit, port)] = products[port, part]
    for step in range(start, min(stop, circuit.offsets.size - 2)):
        fold_column(circuit, step, work)
        first, size, top, bottom = column_of(circuit, step)
        _gather(circuit, start, step, cursors, sums, work)
        for k in range(0, size, LANES):
            count = size - k
            a, b = (
                load_split(work, SHEAR_A * plane + k, plane),
                load_split(work, SHEAR_B * plane + k, plane),
            )
            sum_a = load_split(work, SUM_A * plane + k, plane)
            sum_b = load_split(work, SUM_B * plane + k, plane)
            ratio = load_split(work, RATIO * plane + k, plane)
            crossed = load(work, CROSSED * plane + k, LANES) > 0.5
            q1 = load_split(work, CARRIED * plane + top + k, plane)
            q2 = load_split(work, CARRIED * plane + bottom + k, plane)
            q_u, q_v = select(crossed, q2, q1), select(crossed, q1, q2)
            moved = a * sum_a
            adjoint_v_times_u = mul_add(a, q_u - q_v + moved, sum_b)
            twist = real(sum_a * ratio) - real(adjoint_v_times_u * conj(ratio)) / power(ratio)
            c, s = splitter(circuit, 0, first + k, count)
            d_theta = c * s * select(crossed, twist, -twist) - c * c * imag(q1) - s * s * imag(q2)
            moved = mul_add(-b, sum_b, moved)
            q1, q2 = q_u + moved, q_v - moved
            store_split(work, CARRIED * plane + top + k, plane, count, q1)
            store_split(work, CARRIED * plane + bottom + k, plane, count, q2)
            theta, phi = shifters_of(circuit, first + k)
            store(gradient, theta, count, d_theta)
            store(gradient, phi, count, -imag(q1))


@inline
def powers(
    circuit: Circuit, start: int, stop: int, backward: bool, sums: Array, out: Array
) -> None:
    """The power at each θ and φ, from `Σ u·conj(v)`, `Σ|u|²` and `Σ|v|²` at each MZI's input side.

    The conjugate of a backward field crosses an MZI as a forward field does, so one formula
    serves both once the scales are removed.
    """
    plane = circuit.plane
    work, cursors = begin_panel(circuit, start, stop)
    for step in range(start, min(stop, circuit.offsets.size - 2)):
        for at in range(0, plane, LANES):
            scale = load_split(work, SCALE * plane + at, plane)
            store(work, CARRIED * plane + at, plane - at, power(scale))
        fold_column(circuit, step, work)
        _gather(circuit, start, step, cursors, sums, work)
        first, size, top, bottom = column_of(circuit, step)
        for k in range(0, size, LANES):
            count = size - k
            crossed = load(work, CROSSED * plane + k, LANES) > 0.5
            upper = load(work, CARRIED * plane + top + k, LANES)
            lower = load(work, CARRIED * plane + bottom + k, LANES)
            gain_u, gain_v = select(crossed, lower, upper), select(crossed, upper, lower)
            ratio = load_split(work, RATIO * plane + k, plane)
            mixed = load_split(work, SUM_A * plane + k, plane)
            if backward:
                gain_u, gain_v = 1.0 / gain_u, 1.0 / gain_v
                mixed = conj(mixed * ratio) * gain_v
            else:
                mixed = mixed * conj(ratio) * gain_u
            p_u = gain_u * load(work, SUM_B * plane + k, LANES)
            p_v = gain_v * load(work, (SUM_B + 1) * plane + k, LANES)
            c, s = splitter(circuit, 0, first + k, count)
            beat = 2 * c * s * imag(mixed)
            inner = select(
                crossed, c * c * p_v + s * s * p_u - beat, c * c * p_u + s * s * p_v + beat
            )
            a = load_split(work, SHEAR_A * plane + k, plane) * conj(ratio) * (1.0 / power(ratio))
            outer = (p_u + power(a) * p_v + 2 * real(conj(a) * mixed)) / (1.0 + power(a))
            theta, phi = shifters_of(circuit, first + k)
            store(out, theta, count, inner)
            store(out, phi, count, outer)
