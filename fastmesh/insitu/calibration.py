"""Learning a model of a chip through the chip protocol, and checking it on other pulses."""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np

from _fastmesh import Array, Seed, checks
from .. import _progress
from ..mesh import Mesh
from .chip import Chip
from .rig import Rig
from .twin import Pulses, as_mesh, first_guess, misfit_of, parameters_of, refined

_PER_PORT, _FEWEST = 6, 32  # pulses in the first fit
_CHECKS = 16  # pulses that are kept out of the fit; each is sent twice
_MOST_GROWTH = 64
_FRUITLESS_FITS = 2


class _Verdict(NamedTuple):
    error: float
    """The twin's expected relative error at fresh phases."""
    is_noise: bool
    """Whether the readings' noise explains it."""


def _measured(rig: Rig, phases: Array, sent: Array, bar: Any) -> Pulses:
    received, powers = np.empty_like(sent), np.empty_like(phases)
    for k, light in enumerate(rig.amplitude * sent[:, None]):
        rig.chip.set_phases(phases[k].copy())
        rig.chip.send_forward(light)
        powers[k] = checks.finite("chip.read_powers()", rig.powers())
        received[k] = checks.finite("chip.read_ports()", rig.ports(light))[0]
        bar.update()
    return Pulses(phases, sent, received / rig.amplitude, powers)


def _random_pulses(rig: Rig, count: int, rng: np.random.Generator, bar: Any) -> Pulses:
    n = rig.chip.n
    sent = np.exp(2j * np.pi * rng.random((count, n))) / math.sqrt(n)
    return _measured(rig, rng.uniform(0, 2 * np.pi, (count, rig.shifters)), sent, bar)


def _verdict(twin: Mesh, fitted: int, check: Pulses, again: Pulses) -> _Verdict:
    """The two readings of each check tell the noise from what the twin gets wrong."""
    mean, parameters = (check.received + again.received) / 2, parameters_of(twin)
    light = np.sum(abs(mean) ** 2)
    noise = np.sum(abs(check.received - mean) ** 2) / light  # that is left in the mean
    misfit = misfit_of(twin, check._replace(received=mean))
    excess = 2 * misfit(parameters, False, True)[0] / light - noise
    expected = 2 * noise * len(parameters) / max(2 * twin.n * fitted - len(parameters), 1)
    doubt = 3 * noise * math.sqrt(2 / mean.size)
    square = excess if excess > max(expected, doubt) else expected
    return _Verdict(math.sqrt(square), bool(excess < 4 * expected + doubt))


def _learned(
    rig: Rig,
    design: Mesh,
    count: int,
    most: int,
    tolerance: float,
    rng: np.random.Generator,
    bar: Any,
) -> tuple[Mesh, _Verdict, int]:
    """The best twin of ever larger records, its verdict, and the size of the last record."""
    check = _random_pulses(rig, _CHECKS, rng, bar)
    if not np.sum(abs(check.received) ** 2) > 1e-200:
        raise ValueError("no light was read at the chip's ports")
    again = _measured(rig, check.phases, check.sent, bar)
    record, parameters, best, fruitless = _random_pulses(rig, 0, rng, bar), None, None, 0
    while True:
        checks.memory(80 * count * rig.shifters, "this calibration", "allow fewer pulses")
        bar.total = count + 2 * _CHECKS
        more = _random_pulses(rig, count - len(record.sent), rng, bar)
        record = Pulses(*map(np.concatenate, zip(record, more, strict=True)))
        bar.set_postfix_str("fitting")
        if parameters is None:
            parameters = first_guess(design, record, rng, bar.refresh)
        parameters = refined(design, record, parameters)
        twin = as_mesh(design, parameters)
        verdict = _verdict(twin, count, check, again)
        fruitless += bool(best and verdict.error > 0.85 * best[1].error)
        best = (twin, verdict) if best is None or verdict.error < best[1].error else best
        bar.set_postfix_str(f"error {best[1].error:.3g}")
        if best[1].error <= tolerance or count == most or fruitless == _FRUITLESS_FITS:
            return *best, count
        if verdict.is_noise:  # which falls as the root of the pulses
            growth = max(2, 1.5 * min(verdict.error / tolerance, 1e9) ** 2)
        else:  # it may be a false minimum
            growth, parameters = 2, None
        count = int(min(most, growth * count))


def _warn(verdict: _Verdict, pulses: int) -> None:
    off = f"the twin is {verdict.error:.2%} off at phases that it was not fitted to"
    if verdict.is_noise:
        message = f"{off}: too noisy for {pulses:,} pulses; raise pulses or power"
    else:
        message = (
            f"the model does not explain the chip: after {pulses:,} pulses {off}, more than noise "
            "accounts for. Look for crosstalk, coarse or nonlinear phase drivers, drift, ports "
            "with gain or errors, dead monitors, or a design with another layout or cell"
        )
    warnings.warn(message, stacklevel=3)


class _Options(TypedDict, total=False):
    tolerance: float
    pulses: int | None
    power: float
    seed: Seed
    progress: bool | None


@overload
def calibrate(
    chip: Chip, design: Mesh, *, return_error: Literal[False] = ..., **options: Unpack[_Options]
) -> Mesh: ...
@overload
def calibrate(
    chip: Chip, design: Mesh, *, return_error: Literal[True], **options: Unpack[_Options]
) -> tuple[Mesh, float]: ...
@overload
def calibrate(
    chip: Chip, design: Mesh, *, return_error: bool, **options: Unpack[_Options]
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
    """A twin: `design` with the offsets, splitter errors and loss that make it act as `chip` does.

    Each pulse has random phases of its own. The chip is left at the design's phases.

    Every pulse goes forward, with a random field. The power monitors give the offsets one column at
    a time, and need no calibration. All parameters are then fitted to the amplitudes at the ports.
    Sixteen further pulses are each sent twice, and are not fitted: their difference measures the
    noise, and the rest measures the twin.

    - Offsets and splitter errors are recovered one by one. Fixed phases of the modulators and
      receivers join the offsets, except those of a 3-MZI mesh's receivers, which it cannot express.
    - Loss that both inputs of an MZI share acts as it would on both outputs, so only the loss along
      whole paths is definite. A twin has no gain: scale the readings so that the chip has none.

    Args:
        design: Gives the layout and the cell. Its hardware is the first guess.
        tolerance: The relative error of the matrix that is good enough. More pulses are sent
            while they bring it nearer, and a warning says if it is missed.
        pulses: The most that may be sent. By default, 64 times as many as the first fit takes.
        power: Of each pulse.
        seed: Of the phases and fields that are sent.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
        return_error: Give `(twin, error)`, with the error on pulses that were not fitted.
    """
    checks.instance("chip", chip, Chip, "SimulatedChip(mesh)")
    checks.instance("design", design, Mesh, "clements(n)")
    if chip.n != design.n:
        raise ValueError(f"chip has {chip.n} ports, but design has {design.n}")
    tolerance, rng = checks.positive("tolerance", tolerance), checks.generator(seed)
    rig = Rig(chip, design.phases.size, checks.positive("power", power))
    checks.flag("return_error", return_error)
    unknowns = len(parameters_of(design))
    count = max(_PER_PORT * design.n, 4 * unknowns // (2 * design.n), _FEWEST)
    most = _MOST_GROWTH * count
    if pulses is not None:
        fewest = 2 * _CHECKS + unknowns // (2 * design.n) + 2
        most = checks.integer("pulses", pulses, fewest) - 2 * _CHECKS
    with _progress.bar(_progress.wanted(progress), total=2 * _CHECKS, unit="pulse") as bar:
        twin, verdict, count = _learned(rig, design, min(count, most), most, tolerance, rng, bar)
    chip.set_phases(design.phases.copy())
    if verdict.error > tolerance:
        _warn(verdict, count + 2 * _CHECKS)
    return (twin, verdict.error) if return_error else twin
