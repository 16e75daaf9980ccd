"""Three ways to measure `d Re Σ δ·(W x) / d phases`. Each also gives `Wᵀδ`.

The chip's phases are already set, and fields are complex128 of shape (pulses, n).
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from .rig import Rig, norms, rescaled

_LOCK_IN_STEPS = 3  # the fewest that sample a sine


class _Beams(NamedTuple):
    """The two fields that interfere, scaled so that together they stay within the budget."""

    x: Array
    time_reversed: Array
    gamma: Array
    background: Array | float
    """The power of `time_reversed` at each shifter, inferred from the backward pass."""
    scale: Array | float
    """What turns `Re Σ A_x·conj(A_tr)` into the gradient."""


def _reverse(rig: Rig, x: Array, delta: Array, read_powers: bool) -> _Beams:
    """Send δ backward, and prepare both beams.

    Each δ goes in at the same power, however small it is, and its x takes over its weight.
    Every example's fringe then has the same factor, so the monitors can sum over the batch.
    """
    half = rig.amplitude / 2
    x_lengths, delta_lengths = norms(x), norms(delta)
    sent = rescaled(delta, delta_lengths, rig.amplitude)
    rig.chip.send_backward(sent)
    powers = rig.powers() if read_powers else 0.0
    returned = rig.ports(sent) * (delta_lengths > 0)

    weights = x_lengths * delta_lengths
    heaviest = weights.max(initial=0) or 1.0
    gain = half / (norms(returned).max(initial=0) or 1.0)
    tau = rig.transmission  # the time-reversed field is gain·τ·conj(A_adj)
    return _Beams(
        x=rescaled(x, x_lengths, half * weights / heaviest),
        time_reversed=returned.conj() * (-1j * gain),
        gamma=returned * (delta_lengths / rig.amplitude),
        background=(gain * tau) ** 2 * powers,
        scale=weights.max(initial=0) / (half * rig.amplitude * gain * tau),
    )


def _powers_of(rig: Rig, fields: Array) -> Array:
    rig.chip.send_forward(fields)
    return rig.powers()


def trim(rig: Rig, phases: Array, x: Array, delta: Array) -> tuple[Array, Array]:
    """Three pulses per example: `(I_sum − I_x − τ²·I_δ) / 2τ`."""
    beams = _reverse(rig, x, delta, read_powers=True)
    fringe = _powers_of(rig, beams.x + beams.time_reversed) - _powers_of(rig, beams.x)
    return (fringe - beams.background) * (beams.scale / 2), beams.gamma


def lock_in(rig: Rig, phases: Array, x: Array, delta: Array) -> tuple[Array, Array]:
    """Four pulses per example. Turning the time-reversed beam's phase cancels the backgrounds."""
    beams = _reverse(rig, x, delta, read_powers=False)
    signal = np.zeros(rig.shifters)
    for step in range(_LOCK_IN_STEPS):
        turn = cmath.exp(2j * math.pi * step / _LOCK_IN_STEPS)
        signal += turn.real * _powers_of(rig, beams.x + turn * beams.time_reversed)
    return signal * (beams.scale / _LOCK_IN_STEPS), beams.gamma


def brute_force(rig: Rig, phases: Array, x: Array, delta: Array) -> tuple[Array, Array]:
    """Two pulses per example and shifter, and no monitors.

    The objective is a sine in each phase, so half its change from −π/2 to +π/2 is the slope.
    """
    gradient = np.zeros(rig.shifters)
    for shifter in range(rig.shifters):
        for sign in (1, -1):
            nudged = phases.copy()
            nudged[shifter] += sign * math.pi / 2
            rig.chip.set_phases(nudged)
            gradient[shifter] += sign * np.sum(delta * rig.transmit(x)).real / 2
    rig.chip.set_phases(phases)
    return gradient, rig.transmit(delta, backward=True)


METHODS: dict[str, Callable[[Rig, Array, Array, Array], tuple[Array, Array]]] = {
    "trim": trim,
    "lock-in": lock_in,
    "brute-force": brute_force,
}
