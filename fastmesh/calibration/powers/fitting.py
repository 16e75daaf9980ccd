"""Fitting a twin to a log: which records are used, in which units, and how often the fit starts
anew.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from ... import _progress
from ...engine import blas
from ...mesh import Mesh, hardware_of
from ...mesh.core import from_phases
from ..diagnostics import PROGRESS
from . import assessment
from .assessment import NOTABLE, PowerDiagnostics
from .first_guess import OffsetSearch
from .model import PowerMisfit
from .needs import check_memory, check_records, usual_records
from .records import Records, checked_heaters, checked_limits, checked_records, fractions_of
from .refining import Fit
from .twin import Twin

_HELD_OUT = 0.1
"""The share of the records that is held out of the fit, to judge it by."""

_MOST_HELD_OUT = 300
"""This many already give the error to a few per cent of itself."""

_DARK_HELPS = 0.95
"""The dark levels are kept only if they bring the error below this share of what it is without
them.
"""

_UNLIT = 0.03
"""A record with less than this share of the usual light says nothing, and is left out."""

_OUTLIER_DRIVE = 20
"""So is one with a drive of over this many times its channel's 90th percentile."""

_ROUNDS = 8
"""The most rounds of refining for one first guess."""

_STEPS = 40
"""The most steps of the descent in a round. The first rounds get fewer, as their curvature is soon
out of date.
"""

_EFFORT = 400
"""The number of attempts is this over the number of shifters, since small chips are quick
to fit.
"""

_ATTEMPTS = 3, 16
"""The fewest and the most attempts."""


def _has_plausible_drives(drives: Array) -> Array:
    """For each record, whether no drive lies far beyond the others, as an overflow code would."""
    usual = np.percentile(abs(drives), 90, axis=0)
    return np.asarray(((abs(drives) <= _OUTLIER_DRIVE * usual) | (usual == 0)).all(axis=1))


class _Problem:
    """The usable records, in the units of `model.py`, and split into those to fit and those to hold
    out.
    """

    def __init__(self, design: Mesh, heaters: Array, records: Records, rng: Any) -> None:
        negative_dark = np.percentile(records.powers, 2, axis=0).clip(None, 0)
        light = (records.powers - negative_dark).sum(axis=1)
        if np.median(records.powers.sum(axis=1)) < 0:
            raise ValueError(
                "powers are mostly negative; if they are in dB, pass 10 ** (powers / 10)"
            )
        usable = np.flatnonzero(
            (light > _UNLIT * np.percentile(light, 75)) & _has_plausible_drives(records.drives)
        )
        check_records(design, len(usable), f"there are {len(usable)}")
        squares = records.drives[usable] ** 2
        ports = records.ports[usable]
        self.power_unit = np.median(light[usable])
        powers = records.powers[usable] / self.power_unit
        self.ranges = np.ptp(squares, axis=0)
        self.middle = squares.mean(axis=0)
        if not self.ranges.any():
            raise ValueError("drives are the same in every record; set them at random")
        if not np.ptp(powers, axis=0).any():
            raise ValueError("powers are the same in every record; are the detectors connected?")
        if not 1e-60 < self.ranges.max() < 1e60:
            raise ValueError(
                "drives are too large or too small for their fourth powers; rescale them"
            )
        self.units = np.where(self.ranges > 0, self.ranges, self.ranges.max())
        heat = (squares - self.middle) / self.units * (self.ranges > 0)
        self.level = np.mean(heat**2, axis=0)
        self.skew = np.mean(heat**3, axis=0) / (self.level + 1e-300)
        curve = heat**2 - self.skew * heat - self.level
        arrays = heat, curve, ports, powers
        count = int(np.clip(_HELD_OUT * len(usable), 4, _MOST_HELD_OUT))
        held, rest = np.split(rng.permutation(len(usable)), [count])
        self.rows = usable[np.concatenate([rest, held])]
        """The places among the records of those that are fitted, and then of those held out."""
        self.held_out, self.fitted, self.all = (
            PowerMisfit(design, *(array[rows] for array in arrays))
            for rows in (held, rest, slice(None))
        )
        self.search = OffsetSearch(design, heaters, heat[rest], ports[rest], powers[rest])
        if self.search.alive.sum() < 2:
            raise ValueError("only one detector's readings change, and its share is always 1")

    def in_drives(self, fit: Fit) -> tuple[Array, Array, Array]:
        """The offsets, `C` and `β` of `phases = offsets + C·(d² + β·d⁴)`, for the drives `d` as
        they were given.

        They come from multiplying out `heat + bends·curve` in powers of `d²`.
        """
        bends = fit.model.bends
        centre = self.middle / self.units
        linear = 1 - bends * (self.skew + 2 * centre)
        constant = bends * (centre**2 + self.skew * centre - self.level) - centre
        offsets = (fit.model.offsets + fit.model.coupling @ constant) % (2 * np.pi)
        return offsets, fit.model.coupling * linear / self.units, bends / linear / self.units


def _refined(problem: _Problem, fit: Fit, bar: Any) -> PowerDiagnostics:
    """Refine a fit in place, for as long as its residuals fall, and diagnose it."""
    fit.round(problem.fitted, _STEPS // 3, choose_crosstalk=False)
    for done in range(_ROUNDS):
        before = fit.variance
        fit.round(problem.fitted, _STEPS if done > 1 else _STEPS // 2, choose_crosstalk=True)
        bar.set_postfix_str(f"{fit.crosstalk.chosen.sum() - len(fit.heaters)} entries of crosstalk")
        if done and fit.variance > PROGRESS * before:  # each round measures what the last one left
            break
    return assessment.diagnose(fit, problem.fitted, problem.held_out)


def _best_fit(
    problem: _Problem, design: Mesh, heaters: Array, rng: Any, bar: Any
) -> tuple[Fit, PowerDiagnostics]:
    """The best fit of several attempts. In each, the first guess is repaired for as long as that
    helps.
    """
    usual = problem.search.common_gains(problem.ranges)
    best = None
    for attempt in range(int(np.clip(_EFFORT / design.phases.size, *_ATTEMPTS))):
        bar.set_postfix_str("finding the offsets")
        gains = usual[attempt % len(usual)]
        scatter = 0.01 if attempt < len(usual) else 1.0
        if attempt >= len(usual) and gains.max() < np.pi:  # too weak to show in a periodogram
            gains = gains * rng.uniform(0.4, 1.5)
        for guess in problem.search.guesses(gains, scatter, rng):
            diagnostics = _refined(problem, fit := Fit(design, heaters, guess), bar)
            bar.update()
            # Two starts that end at the same small error have probably both found the chip.
            again = best and abs(diagnostics.error / best[1].error - 1) < 0.05
            best = (fit, diagnostics) if best is None or diagnostics.error < best[1].error else best
            if best[1].is_settled or (again and attempt and diagnostics.error < NOTABLE):
                return best
    assert best is not None
    return best


def _twin_of(problem: _Problem, fit: Fit, limits: Array, records: Records) -> Twin:
    """The fit as it stands, in the units of the records. Its error and its advice are
    still blank.
    """
    design = problem.all.design
    model = fit.model
    offsets, gains, bends = problem.in_drives(fit)
    chip = from_phases(hardware_of(design).architecture, 0 * offsets)
    errors = model.errors.reshape(design.splitter_error.shape)
    chip = chip.with_hardware(errors, design.loss_db, offsets)
    transmission = model.efficiency.clip(0) / model.efficiency.max()
    transmission[assessment.dead_detectors(fit)] = 0
    lasers = abs(problem.all.laser_powers(model)) * model.efficiency.max() * problem.power_unit
    by_input = [lasers[problem.all.ports == port] for port in range(design.n)]
    inputs = np.array([np.median(own if own.size else lasers) for own in by_input])
    found = chip, fit.heaters, limits, gains, bends, transmission
    dark = {"dark_levels": model.dark * problem.power_unit, "input_powers": inputs + 1e-300}
    return Twin(*found, np.nan, "", {}, records, (), **dark)


def _without_dark_levels(twin: Twin) -> Twin:
    n = twin.design.n
    return replace(twin, dark_levels=np.zeros(n), input_powers=np.ones(n))


def _distances(twin: Twin, rows: Array) -> Array:
    """`½ Σ |p − q|` between `twin.powers` and each of these records."""
    drives, ports, powers = (part[rows] for part in twin.records)
    return np.asarray(abs(twin.powers(drives, ports) - fractions_of(powers)).sum(axis=1) / 2)


def _stated_error(
    problem: _Problem, twin: Twin, diagnostics: PowerDiagnostics
) -> tuple[float, bool]:
    """The error of `twin.powers` on the held-out records, and whether the dark levels are kept."""
    inliers = diagnostics.inliers
    held_out = np.arange(len(problem.rows)) >= problem.fitted.count
    whole, bare = (_distances(each, problem.rows) for each in (twin, _without_dark_levels(twin)))
    has_dark = bool(whole[inliers].mean() < _DARK_HELPS * bare[inliers].mean())
    counted = inliers & held_out if (inliers & held_out).any() else held_out
    return float((whole if has_dark else bare)[counted].mean()), has_dark


def _advice(twin: Twin, diagnostics: PowerDiagnostics) -> str:
    design = twin.design
    ports = twin.records.ports
    advice = assessment.advice(diagnostics, len(ports) < 2 * usual_records(design))
    if twin.dark_levels.any() and not 0.5 < twin.error / (diagnostics.error + 1e-300) < 2:
        advice += (
            " The detectors have dark levels, whose share depends on the laser's power; the light "
            f"alone is {diagnostics.error:.2%} off."
        )
    if left_out := len(ports) - diagnostics.inliers.sum():
        advice += f" Left out as dark or wild: {left_out} of {len(ports)} records."
    if unlit := sorted({*range(design.n)} - {*ports.tolist()}):
        advice += f" These inputs were never lit, and the twin may be wrong for them: {unlit}."
    dead = np.flatnonzero(twin.transmission == 0)
    return advice + "".join(f" The detector of output {port} is dead." for port in dead)


def fitted(
    design: Mesh, heaters: Array, limits: Array, records: Records, rng: Any, shown: bool
) -> tuple[Twin, PowerDiagnostics]:
    """A twin of checked records, and its diagnostics. `shown` says whether to draw a progress bar.

    The twin is judged on the records that were held out, and then learns from those too.
    """
    with blas.limited(1), _progress.bar(shown, unit="attempt") as bar:  # our threads call BLAS
        problem = _Problem(design, heaters, records, rng)
        fit, diagnostics = _best_fit(problem, design, heaters, rng, bar)
        error, has_dark = _stated_error(
            problem, _twin_of(problem, fit, limits, records), diagnostics
        )
        # Choosing the crosstalk again could make the twin worse than the error that it states.
        fit.round(problem.all, _STEPS, choose_crosstalk=False)
        twin = _twin_of(problem, fit, limits, records)
    twin = replace(twin if has_dark else _without_dark_levels(twin), error=error)
    own_gains = twin.gains[heaters, np.arange(len(heaters))]
    suspects = assessment.suspects(fit, problem.ranges, own_gains)
    return replace(twin, advice=_advice(twin, diagnostics), suspects=suspects), diagnostics


def warn_if_poor(twin: Twin, diagnostics: PowerDiagnostics) -> None:
    """Large dark levels would flatter `twin.error`, so that of the light counts too."""
    if not (twin.error < NOTABLE and diagnostics.error < NOTABLE):
        message = f"the twin is {twin.error:.1%} off on records that it was not fitted to."
        warnings.warn(f"{message} {twin.advice}", stacklevel=3)


def fit_twin(
    design: Mesh,
    drives: ArrayLike,
    ports: ArrayLike,
    powers: ArrayLike,
    *,
    heaters: ArrayLike | None = None,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Twin:
    """A model of a chip, from records of its output powers at random drives.

    A warning comes with it if its `error` is 2% or more.

    Each record may have its own laser power, and each detector a dark level. Records with no light,
    and a few outliers, are left out, and a tenth is held out for the `error`. Of the crosstalk
    and the dark levels, only what the records show clearly is kept. Under a twentieth of the usual
    number of records is refused.

    Finding the offsets is the hard part. Each `exp(i·offset)` is first replaced by a mean inside
    the unit circle, and these are grown from 0, where light takes a random walk. A poor fit is
    mended locally and started again, so a wrong design takes many times as long as the right one.

    Args:
        design: Gives the layout and the cell. Its loss is taken as known.
        drives: (records, channels), in volts or milliamperes.
        ports: (records,), the input that was lit.
        powers: (records, n), in any linear unit.
        heaters: For each channel, the place in `design.phases` that it drives. By default all.
        limits: The lowest and the highest drive that `program` may give, each a number or one per
            channel. By default the range of `drives`.
        seed: Of the start, and of which records are held out.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
    """
    places = checked_heaters(design, heaters)
    records = checked_records(design.n, len(places), drives, ports, powers)
    check_records(design, len(records.ports), f"there are {len(records.ports)}")
    check_memory(design, len(places), len(records.ports))
    if limits is None:
        sane = records.drives[_has_plausible_drives(records.drives)]
        limits = sane.min(axis=0, initial=1e30), sane.max(axis=0, initial=-1e30)
    bounds = checked_limits(limits, len(places))
    rng = checks.generator(seed)
    twin, diagnostics = fitted(design, places, bounds, records, rng, _progress.wanted(progress))
    warn_if_poor(twin, diagnostics)
    return twin
