"""Three ways to measure `d Re Σ δ·(W x) / d phases`. Each also gives `Wᵀδ`.

The chip's phases are already set, and fields are complex128 of shape (pulses, n).
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from .measurement import MeasurementSetup, norms, rescaled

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


def _reverse(setup: MeasurementSetup, x: Array, delta: Array, read_powers: bool) -> _Beams:
    """Send δ backward, and prepare both beams.

    Each δ goes in at the same power, however small it is, and its x takes over its weight.
    Every example's fringe then has the same factor, so the monitors can sum over the batch.
    """
    half = setup.amplitude / 2
    x_lengths = norms(x)
    delta_lengths = norms(delta)
    sent = rescaled(delta, delta_lengths, setup.amplitude)
    setup.chip.send_backward(sent)
    powers = setup.powers() if read_powers else 0.0
    returned = setup.ports(sent) * (delta_lengths > 0)

    weights = x_lengths * delta_lengths
    heaviest = weights.max(initial=0) or 1.0
    gain = half / (norms(returned).max(initial=0) or 1.0)
    tau = setup.transmission  # the time-reversed field is gain·τ·conj(A_adj)
    return _Beams(
        x=rescaled(x, x_lengths, half * weights / heaviest),
        time_reversed=returned.conj() * (-1j * gain),
        gamma=returned * (delta_lengths / setup.amplitude),
        background=(gain * tau) ** 2 * powers,
        scale=weights.max(initial=0) / (half * setup.amplitude * gain * tau),
    )


def _powers_of(setup: MeasurementSetup, fields: Array) -> Array:
    setup.chip.send_forward(fields)
    return setup.powers()


def trim(setup: MeasurementSetup, phases: Array, x: Array, delta: Array) -> tuple[Array, Array]:
    """Three pulses per example: `(I_sum − I_x − τ²·I_δ) / 2τ`."""
    beams = _reverse(setup, x, delta, read_powers=True)
    fringe = _powers_of(setup, beams.x + beams.time_reversed) - _powers_of(setup, beams.x)
    return (fringe - beams.background) * (beams.scale / 2), beams.gamma


def lock_in(setup: MeasurementSetup, phases: Array, x: Array, delta: Array) -> tuple[Array, Array]:
    """Four pulses per example. Turning the time-reversed beam's phase cancels the backgrounds."""
    beams = _reverse(setup, x, delta, read_powers=False)
    signal = np.zeros(setup.shifters)
    for step in range(_LOCK_IN_STEPS):
        phase_factor = cmath.exp(2j * math.pi * step / _LOCK_IN_STEPS)
        signal += phase_factor.real * _powers_of(
            setup, beams.x + phase_factor * beams.time_reversed
        )
    return signal * (beams.scale / _LOCK_IN_STEPS), beams.gamma


def brute_force(
    setup: MeasurementSetup, phases: Array, x: Array, delta: Array
) -> tuple[Array, Array]:
    """Two pulses per example and shifter, and no monitors.

    The objective is a sine in each phase, so half its change from −π/2 to +π/2 is the slope.
    """
    gradient = np.zeros(setup.shifters)
    for shifter in range(setup.shifters):
        for sign in (1, -1):
            nudged = phases.copy()
            nudged[shifter] += sign * math.pi / 2
            setup.chip.set_phases(nudged)
            gradient[shifter] += sign * np.sum(delta * setup.transmit(x)).real / 2
    setup.chip.set_phases(phases)
    return gradient, setup.transmit(delta, backward=True)


METHODS: dict[str, Callable[[MeasurementSetup, Array, Array, Array], tuple[Array, Array]]] = {
    "trim": trim,
    "lock-in": lock_in,
    "brute-force": brute_force,
}
