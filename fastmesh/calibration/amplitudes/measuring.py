"""Learning a model of a chip through the chip protocol, and checking it on other pulses."""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from _fastmesh import Array, Seed, checks
from ... import _progress
from ...insitu.chip import Chip
from ...insitu.measurement import MeasurementSetup
from ...mesh import Mesh
from ..diagnostics import Diagnostics, StoppingRule
from .fitting import as_mesh, first_guess, refined
from .model import PulseMisfit, Pulses, parameters_of

_PER_PORT = 6
"""The pulses for each port in the first fit. That is some four real readings for each unknown."""

_FEWEST = 32
"""The fewest pulses in the first fit, for the smallest meshes."""

_HELD_OUT = 16
"""The pulses that are kept out of the fit, to judge it by. Each is sent twice."""

_MOST_GROWTH = 64
"""By default, so many times the first pulses may be sent. That lowers the noise's part
eightfold.
"""


def _measured(setup: MeasurementSetup, phases: Array, sent: Array, bar: Any) -> Pulses:
    """Send one pulse for each row of `phases` and `sent`, and read the ports and the monitors."""
    received = np.empty_like(sent)
    powers = np.empty_like(phases)
    for k, light in enumerate(setup.amplitude * sent[:, None]):
        setup.chip.set_phases(phases[k].copy())
        setup.chip.send_forward(light)
        powers[k] = checks.finite("chip.read_powers()", setup.powers())
        received[k] = checks.finite("chip.read_ports()", setup.ports(light))[0]
        bar.update()
    return Pulses(phases, sent, received / setup.amplitude, powers)


def _random_pulses(
    setup: MeasurementSetup, count: int, rng: np.random.Generator, bar: Any
) -> Pulses:
    """Pulses with uniform phases on the shifters, and equal powers at random phases on the
    inputs.
    """
    n = setup.chip.n
    sent = np.exp(2j * np.pi * rng.random((count, n))) / math.sqrt(n)
    return _measured(setup, rng.uniform(0, 2 * np.pi, (count, setup.shifters)), sent, bar)


def _diagnose(calibrated: Mesh, fitted: int, held_out: Pulses, again: Pulses) -> Diagnostics:
    """Judge a mesh that was fitted to so many pulses, by two readings of each held-out pulse.

    Their difference measures the noise, and what their mean is off beyond that is the mesh's own
    error. Where that is too small to be seen, it is estimated as the error which the noise leaves
    in a least-squares fit. All squares here are relative to the light that was received.
    """
    mean = (held_out.received + again.received) / 2
    parameters = parameters_of(calibrated)
    light = np.sum(abs(mean) ** 2)
    noise = np.sum(abs(held_out.received - mean) ** 2) / light  # what is left in the mean
    misfit = PulseMisfit(calibrated, held_out._replace(received=mean))
    excess = 2 * misfit(parameters, at_monitors=False, at_ports=True)[0] / light - noise
    spare_readings = max(2 * calibrated.n * fitted - len(parameters), 1)
    expected = 2 * noise * len(parameters) / spare_readings
    uncertainty = 3 * noise * math.sqrt(2 / mean.size)  # three standard errors of the excess
    square = excess if excess > max(expected, uncertainty) else expected
    is_noise = excess < 4 * expected + uncertainty
    return Diagnostics(math.sqrt(square), "noise" if is_noise else "model")


def _learned(
    setup: MeasurementSetup,
    design: Mesh,
    count: int,
    most: int,
    tolerance: float,
    rng: np.random.Generator,
    bar: Any,
) -> tuple[Mesh, Diagnostics, int]:
    """Fit `count` pulses, and then ever more, up to `most`.

    It gives the best mesh, its diagnostics, and the number of pulses in the last fit.
    """
    held_out = _random_pulses(setup, _HELD_OUT, rng, bar)
    if not np.sum(abs(held_out.received) ** 2) > 1e-200:
        raise ValueError("no light was read at the chip's ports")
    again = _measured(setup, held_out.phases, held_out.sent, bar)
    pulses = _random_pulses(setup, 0, rng, bar)
    rule = StoppingRule(tolerance, most)
    parameters = None
    best = None
    while True:
        checks.memory(80 * count * setup.shifters, "this calibration", "allow fewer pulses")
        bar.total = count + 2 * _HELD_OUT
        more = _random_pulses(setup, count - len(pulses.sent), rng, bar)
        pulses = Pulses(*map(np.concatenate, zip(pulses, more, strict=True)))
        bar.set_postfix_str("fitting")
        if parameters is None:
            parameters = first_guess(design, pulses, rng, bar.refresh)
        parameters = refined(design, pulses, parameters)
        calibrated = as_mesh(design, parameters)
        diagnostics = _diagnose(calibrated, count, held_out, again)
        if best is None or diagnostics.error < best[1].error:
            best = calibrated, diagnostics
        bar.set_postfix_str(f"error {best[1].error:.3g}")
        if rule.is_done_after(diagnostics.error, count):
            return *best, count
        if diagnostics.limit == "noise":  # which falls as the square root of the pulses
            growth = max(2, 1.5 * min(diagnostics.error / tolerance, 1e9) ** 2)
        else:  # it may be a false minimum, so start afresh
            growth = 2
            parameters = None
        count = int(min(most, growth * count))


def _warn(diagnostics: Diagnostics, pulses: int) -> None:
    off = f"the twin is {diagnostics.error:.2%} off at phases that it was not fitted to"
    if diagnostics.limit == "noise":
        message = f"{off}: too noisy for {pulses:,} pulses; raise pulses or power"
    else:
        message = (
            f"the model does not explain the chip: after {pulses:,} pulses {off}, more than noise "
            "accounts for. Look for crosstalk, coarse or nonlinear phase drivers, drift, ports "
            "with gain or errors, dead monitors, or a design with another layout or cell"
        )
    warnings.warn(message, stacklevel=3)


class _CalibrateOptions(TypedDict, total=False):
    tolerance: float
    pulses: int | None
    power: float
    seed: Seed
    progress: bool | None


@overload
def calibrate(
    chip: Chip,
    design: Mesh,
    *,
    return_error: Literal[False] = ...,
    **options: Unpack[_CalibrateOptions],
) -> Mesh: ...
@overload
def calibrate(
    chip: Chip, design: Mesh, *, return_error: Literal[True], **options: Unpack[_CalibrateOptions]
) -> tuple[Mesh, float]: ...
@overload
def calibrate(
    chip: Chip, design: Mesh, *, return_error: bool, **options: Unpack[_CalibrateOptions]
) -> Mesh | tuple[Mesh, float]: ...
def calibrate(
    chip: Chip,
    design: Mesh,
    *,
    tolerance: float = 0.01,
    pulses: int | None = None,
    power: float = 1.0,
    seed: Seed = 0,
    progress: bool | None = None,
    return_error: bool = False,
) -> Mesh | tuple[Mesh, float]:
    """A copy of `design` with the offsets, splitter errors and loss that make it act as `chip`
    does.

    Each pulse has random phases of its own. The chip is left at the design's phases.

    Every pulse goes forward, with a random field. The power monitors give the offsets one column at
    a time, and need no calibration. All parameters are then fitted to the amplitudes at the ports.
    Sixteen further pulses are each sent twice, and are not fitted: their difference measures the
    noise, and the rest measures the result.

    - Offsets and splitter errors are recovered one by one. Fixed phases of the modulators and
      receivers join the offsets, except those of a 3-MZI mesh's receivers, which it cannot express.
    - Loss that both inputs of an MZI share acts as it would on both outputs, so only the loss along
      whole paths is definite. The result has no gain: scale the readings so that the chip has none.

    Args:
        design: Gives the layout and the cell. Its hardware is the first guess.
        tolerance: The relative error of the matrix that is good enough. More pulses are sent while
            they bring it nearer, and a warning says if it is missed.
        pulses: The most that may be sent. By default, 64 times as many as the first fit takes.
        power: Of each pulse.
        seed: Of the phases and fields that are sent.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
        return_error: Give `(mesh, error)`, with the error on pulses that were not fitted.
    """
    checks.instance("chip", chip, Chip, "SimulatedChip(mesh)")
    checks.instance("design", design, Mesh, "clements(n)")
    if chip.n != design.n:
        raise ValueError(f"chip has {chip.n} ports, but design has {design.n}")
    tolerance = checks.positive("tolerance", tolerance)
    rng = checks.generator(seed)
    setup = MeasurementSetup(chip, design.phases.size, checks.positive("power", power))
    checks.flag("return_error", return_error)
    unknowns = len(parameters_of(design))
    count = max(_PER_PORT * design.n, 4 * unknowns // (2 * design.n), _FEWEST)
    most = _MOST_GROWTH * count
    if pulses is not None:
        fewest = 2 * _HELD_OUT + unknowns // (2 * design.n) + 2
        most = checks.integer("pulses", pulses, fewest) - 2 * _HELD_OUT
    with _progress.bar(_progress.wanted(progress), total=2 * _HELD_OUT, unit="pulse") as bar:
        calibrated, diagnostics, count = _learned(
            setup, design, min(count, most), most, tolerance, rng, bar
        )
    chip.set_phases(design.phases.copy())
    if diagnostics.error > tolerance:
        _warn(diagnostics, count + 2 * _HELD_OUT)
    return (calibrated, diagnostics.error) if return_error else calibrated
