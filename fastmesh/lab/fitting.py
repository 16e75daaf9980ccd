"""Fitting a twin to a log: the attempts, the records that are kept back, and the units."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from .. import _progress
from ..engine import blas
from ..mesh import Mesh, hardware_of
from ..mesh.core import from_phases
from . import verdict as verdicts
from .model import Misfit
from .needs import check_memory, check_records, usual_records
from .records import Records, checked_heaters, checked_limits, checked_records, shares_of
from .refining import Fit
from .start import Start
from .twin import Twin
from .verdict import NOTABLE, Verdict

_KEPT_BACK, _MOST_KEPT_BACK = 0.1, 300
_DARK_HELPS = 0.95  # of the error without them, below which the dark levels are kept
_UNLIT = 0.03  # of the usual light, below which a record says nothing
_WILD_DRIVE = 20
_ROUNDS, _STEPS = 8, 40
_EFFORT, _ATTEMPTS = 400, (3, 16)  # starts times shifters; and the fewest and most starts


def _sane(drives: Array) -> Array:
    """For each record, whether no drive lies far beyond the others, as an overflow code would."""
    usual = np.percentile(abs(drives), 90, axis=0)
    return np.asarray(((abs(drives) <= _WILD_DRIVE * usual) | (usual == 0)).all(axis=1))


class _Problem:
    """The usable records, in the units of `model`."""

    def __init__(self, design: Mesh, heaters: Array, records: Records, rng: Any) -> None:
        light = (records.powers - np.percentile(records.powers, 2, axis=0).clip(None, 0)).sum(
            axis=1
        )
        if np.median(records.powers.sum(axis=1)) < 0:
            raise ValueError(
                "powers are mostly negative; if they are in dB, pass 10 ** (powers / 10)"
            )
        usable = np.flatnonzero((light > _UNLIT * np.percentile(light, 75)) & _sane(records.drives))
        check_records(design, len(usable), f"there are {len(usable)}")
        squares, ports = records.drives[usable] ** 2, records.ports[usable]
        self.power_unit = np.median(light[usable])
        powers = records.powers[usable] / self.power_unit
        self.ranges, self.middle = np.ptp(squares, axis=0), squares.mean(axis=0)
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
        arrays = heat, heat**2 - self.skew * heat - self.level, ports, powers
        count = int(np.clip(_KEPT_BACK * len(usable), 4, _MOST_KEPT_BACK))
        back, rest = np.split(rng.permutation(len(usable)), [count])
        self.rows = usable[np.concatenate([rest, back])]
        """The places among the records of those that are fitted, and then of those kept back."""
        self.kept_back, self.fitted, self.all = (
            Misfit(design, *(array[rows] for array in arrays)) for rows in (back, rest, slice(None))
        )
        self.start = Start(design, heaters, heat[rest], ports[rest], powers[rest])
        if self.start.alive.sum() < 2:
            raise ValueError("only one detector's readings change, and its share is always 1")

    def in_drives(self, fit: Fit) -> tuple[Array, Array, Array]:
        """The offsets, `C` and `β` of `phases = offsets + C·(d² + β·d⁴)`."""
        bends, centre = fit.model.bends, self.middle / self.units
        linear = 1 - bends * (self.skew + 2 * centre)
        constant = bends * (centre**2 + self.skew * centre - self.level) - centre
        offsets = (fit.model.offsets + fit.model.coupling @ constant) % (2 * np.pi)
        return offsets, fit.model.coupling * linear / self.units, bends / linear / self.units


def _refined(problem: _Problem, fit: Fit, bar: Any) -> Verdict:
    fit.round(problem.fitted, _STEPS // 3, with_links=False)
    for done in range(_ROUNDS):
        before = fit.variance
        fit.round(problem.fitted, _STEPS if done > 1 else _STEPS // 2, with_links=True)
        bar.set_postfix_str(f"{fit.links.chosen.sum() - len(fit.heaters)} links of crosstalk")
        if done and fit.variance > 0.85 * before:  # each round measures what the last one left
            break
    return verdicts.judged(fit, problem.fitted, problem.kept_back)


def _best_fit(
    problem: _Problem, design: Mesh, heaters: Array, rng: Any, bar: Any
) -> tuple[Fit, Verdict]:
    """A poor fit is mended while that helps, and then tried afresh."""
    usual, best = problem.start.common_gains(problem.ranges), None
    for attempt in range(int(np.clip(_EFFORT / design.phases.size, *_ATTEMPTS))):
        bar.set_postfix_str("finding the offsets")
        gains, scatter = usual[attempt % len(usual)], 0.01 if attempt < len(usual) else 1.0
        if attempt >= len(usual) and gains.max() < np.pi:  # too weak to show in a periodogram
            gains = gains * rng.uniform(0.4, 1.5)
        for guess in problem.start.guesses(gains, scatter, rng):
            verdict = _refined(problem, fit := Fit(design, heaters, guess), bar)
            bar.update()
            again = best and abs(verdict.error / best[1].error - 1) < 0.05
            best = (fit, verdict) if best is None or verdict.error < best[1].error else best
            if best[1].is_settled or (again and attempt and verdict.error < NOTABLE):
                return best
    assert best is not None
    return best


def _twin_of(problem: _Problem, fit: Fit, limits: Array, records: Records) -> Twin:
    """The fit as it stands, in the units of the records. It is not judged yet."""
    design, model = problem.all.design, fit.model
    offsets, gains, bends = problem.in_drives(fit)
    chip = from_phases(hardware_of(design).architecture, 0 * offsets)
    errors = model.errors.reshape(design.splitter_error.shape)
    chip = chip.with_hardware(errors, design.loss_db, offsets)
    transmission = model.efficiency.clip(0) / model.efficiency.max()
    transmission[verdicts.dead_detectors(fit)] = 0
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
    return np.asarray(abs(twin.powers(drives, ports) - shares_of(powers)).sum(axis=1) / 2)


def _stated_error(problem: _Problem, twin: Twin, verdict: Verdict) -> tuple[float, bool]:
    """The error of `twin.powers` on the records kept back, and whether the dark levels stay."""
    tame, kept_back = verdict.tame, np.arange(len(problem.rows)) >= problem.fitted.count
    whole, bare = (_distances(each, problem.rows) for each in (twin, _without_dark_levels(twin)))
    has_dark = bool(whole[tame].mean() < _DARK_HELPS * bare[tame].mean())
    counted = tame & kept_back if (tame & kept_back).any() else kept_back
    return float((whole if has_dark else bare)[counted].mean()), has_dark


def _advice(twin: Twin, verdict: Verdict) -> str:
    design, ports = twin.design, twin.records.ports
    advice = verdicts.advice(verdict, len(ports) < 2 * usual_records(design))
    if twin.dark_levels.any() and not 0.5 < twin.error / (verdict.error + 1e-300) < 2:
        advice += (
            " The detectors have dark levels, whose share depends on the laser's power; the light "
            f"alone is {verdict.error:.2%} off."
        )
    if left_out := len(ports) - verdict.tame.sum():
        advice += f" Left out as dark or wild: {left_out} of {len(ports)} records."
    if unlit := sorted({*range(design.n)} - {*ports.tolist()}):
        advice += f" These inputs were never lit, and the twin may be wrong for them: {unlit}."
    dead = np.flatnonzero(twin.transmission == 0)
    return advice + "".join(f" The detector of output {port} is dead." for port in dead)


def fitted(
    design: Mesh, heaters: Array, limits: Array, records: Records, rng: Any, shown: bool
) -> tuple[Twin, Verdict]:
    """The twin is judged on the records that were kept back, and then learns from those too."""
    with blas.limited(1), _progress.bar(shown, unit="attempt") as bar:  # our threads call BLAS
        problem = _Problem(design, heaters, records, rng)
        fit, verdict = _best_fit(problem, design, heaters, rng, bar)
        error, has_dark = _stated_error(problem, _twin_of(problem, fit, limits, records), verdict)
        fit.round(problem.all, _STEPS, with_links=False)  # the links stay those that were judged
        twin = _twin_of(problem, fit, limits, records)
    twin = replace(twin if has_dark else _without_dark_levels(twin), error=error)
    own_gains = twin.gains[heaters, np.arange(len(heaters))]
    suspects = verdicts.suspects(fit, problem.ranges, own_gains)
    return replace(twin, advice=_advice(twin, verdict), suspects=suspects), verdict


def warn_if_poor(twin: Twin, verdict: Verdict) -> None:
    """Large dark levels would flatter `twin.error`, so that of the light counts too."""
    if not (twin.error < NOTABLE and verdict.error < NOTABLE):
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
    and a few wild ones, are left out, and a tenth is kept back for the `error`. Of the crosstalk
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
        seed: Of the start, and of which records are kept back.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
    """
    places = checked_heaters(design, heaters)
    records = checked_records(design.n, len(places), drives, ports, powers)
    check_records(design, len(records.ports), f"there are {len(records.ports)}")
    check_memory(design, len(places), len(records.ports))
    if limits is None:
        sane = records.drives[_sane(records.drives)]
        limits = sane.min(axis=0, initial=1e30), sane.max(axis=0, initial=-1e30)
    bounds, rng = checked_limits(limits, len(places)), checks.generator(seed)
    twin, verdict = fitted(design, places, bounds, records, rng, _progress.wanted(progress))
    warn_if_poor(twin, verdict)
    return twin
