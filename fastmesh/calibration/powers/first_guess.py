"""A first guess of every offset and gain, from records at random drives.

Powers depend on all offsets at once, and a descent on them ends in a false minimum. So each unknown
`exp(i·offset)` is replaced by its mean `z`, which may lie anywhere inside the unit circle (see
`phase_averaged.py`).

1. At `z = 0` no two paths interfere, and light takes a random walk. To first order in `z`, each MZI
   then changes the output powers by a sine of its own phase, and so can be learnt alone.
2. That also gives the gains. The misfit's slope by one `z`, plotted record by record against that
   heater's heat, swings at the true gain, and a periodogram finds that frequency. It is first taken
   for all heaters together.
3. A descent lets the `z` grow. Longer paths then interfere, and teach the remaining offsets. A
   penalty on `|z|`, which falls by stages, keeps to that order.
4. What is still wrong lies in a few places on the chip. Each *repair* either forgets the offsets
   around such a place, or takes a new gain from the periodogram of a heater whose `z` stayed small.
   It then descends again, and is kept if it lowers the cost.

In some cells only both shifters together move any light. The means for their sum and their
difference are then free too.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...mesh import Mesh, hardware_of
from ...programming.descent import descend
from .phase_averaged import PhaseAveragedMisfit

_PENALTIES = 10, 3, 1
"""The weight of `|free|²/2` in each stage of the descent."""

_STEPS = 60
"""The most steps in one stage."""

_GAINS = np.arange(0, 40, 0.25)
"""The gains that a periodogram tries, in radians over the range of the drives. A peak is about 2π
wide, so this grid cannot miss one.
"""

_GAIN_SPREAD = 0.15
"""The width of each gain's prior, as a share of the usual gain."""

_RESOLVED = 1.5
"""In radians. A periodogram's peak that is nearer than this to the present gain is left to the
descent.
"""

_UNSEEN = 0.01
"""Slopes whose norm is below this are rounding errors, and must not be scaled up."""

_MOST_REPAIRS = 60
"""The most repairs in one call of `_repaired`."""

_PATIENCE = 12
"""It also ends after this many in a row have failed."""

_WEAK = 0.85
"""A heater's gain may be wrong if the size of its mean is below this."""

_SHIFTERS_PER_CENTRE = 50
"""One repair forgets the offsets around one more centre for every so many shifters of the chip."""

_LARGEST_RADIUS = 3
"""How far from a centre they may be forgotten, in columns and ports."""

_ODD_MEAN = 0.12
"""A shifter is suspect if the size of its mean is below the usual one by this share."""

_ODD_GAIN = 0.35
"""A shifter is also suspect if its gain differs from the usual one by this share."""

_CERTAIN = 2
"""The size of `free` for an offset that is set by force. Its mean then has the size 0.89."""

_EVIDENCE = 3
"""The least height of a periodogram's peak that counts, in units of its mean without a signal."""

_IMPROVED = 0.97
"""A repair has succeeded if it leaves less than this share of the cost."""

_FLAT = 0.04
"""A detector is dead if its readings swing by less than this share of what is usual."""


class Guess(NamedTuple):
    """The parameters with which the full model starts, in the units of `model.py`."""

    offsets: Array
    """At the mean drives."""
    gains: Array
    efficiency: Array
    dark: Array


def _into_unit_circle(free: Array) -> Array:
    """`free/√(1 + |free|²)`, which lets a descent without bounds move the means."""
    return np.asarray(free / np.sqrt(1 + abs(free) ** 2))


def _periodogram(waves: Array, heat: Array, top: float) -> Array:
    """`|Σ wave·exp(i·gain·heat)|²` over the records, for each of `_GAINS` up to `top`.

    `waves` and `heat` have the shape (records, count), and the result (gains, count). Each wave is
    first scaled to length 1, so that noise alone gives about 1.
    """
    waves = waves / (np.linalg.norm(waves, axis=0) + _UNSEEN)
    found = []
    step = np.exp(1j * np.float32(_GAINS[1]) * heat)
    for _ in _GAINS[top >= _GAINS]:
        found.append(abs(waves.sum(axis=0)) ** 2)
        waves *= step
    return np.array(found)


class _Candidate(NamedTuple):
    """One point of the search."""

    cost: float
    free: Array
    """Complex, with one entry for each mean. `_means` turns it into those."""
    gains: Array
    usual: Array
    """The centres of the gains' priors."""


class OffsetSearch:
    def __init__(
        self, design: Mesh, heaters: Array, heat: Array, ports: Array, powers: Array
    ) -> None:
        """Take the records.

        Args:
            heaters: For each channel, the shifter that it drives.
            heat: (records, channels): the squares of the drives, less their means, and scaled to a
                range of 1.
            ports: (records,), the input that was lit.
            powers: (records, n), the readings.
        """
        self.misfit = PhaseAveragedMisfit(design, heaters, heat, ports)
        n = design.n
        self.places = hardware_of(design).architecture.places
        random_walk = self.misfit.random_walk()
        low, middle, high = np.percentile(powers, [5, 50, 95], axis=0)
        expected = random_walk.mean(axis=0)
        # A detector is dead if its readings hardly change, though much light should reach it.
        swing = (high - low) / (expected + 0.01 / n)
        self.alive = (swing > _FLAT * np.percentile(swing, 75)) | (expected < 0.1 / n)
        self.dark = np.where(self.alive, 0.0, middle)
        fractions = powers.clip(0) * self.alive
        fractions /= fractions.sum(axis=1, keepdims=True) + 1e-30
        # Outputs that get little light vary less, so their errors count for more.
        self.misfit.set_readings(fractions, n / (random_walk + 0.3 / n), self.alive)

    def common_gains(self, ranges: Array) -> list[Array]:
        """One or two guesses of all channels' gains, from one periodogram each. The likelier comes
        first.

        Heaters may be alike over the range through which each was driven, or alike per unit of
        squared drive. The two differ only if the `ranges` of the squared drives do.
        """
        misfit = self.misfit
        found = []
        theta, phi, total, difference = misfit.cells
        slopes = misfit.record_slopes(np.zeros(misfit.size), 0 * ranges, np.arange(misfit.size))
        used = np.flatnonzero(slopes.any(axis=0))
        patterns = [ranges > 0]
        if ranges.min() < 0.9 * ranges.max():
            patterns.append(ranges / ranges.max())
        for relative in patterns:
            heat = np.zeros(slopes.shape, "f")
            heat[:, misfit.heaters] = misfit.heat * relative
            heat[:, total] = heat[:, theta] + heat[:, phi]
            heat[:, difference] = heat[:, theta] - heat[:, phi]
            waves = slopes[:, used] - slopes[:, used].mean(axis=0)
            # Gains under 2 radians cannot be told from a slow trend.
            scores = _periodogram(waves, heat[:, used], _GAINS[-1]).sum(axis=1) * (_GAINS >= 2)
            found.append((scores.max(), _GAINS[scores.argmax()] * relative))
        return [gains for _, gains in sorted(found, key=lambda pair: -pair[0])]

    def _means(self, free: Array) -> Array:
        """All means. Those of a sum or a difference are what independent offsets would give, plus a
        free part, which stays 0 unless the cell `needs_pairs`.
        """
        means = _into_unit_circle(free)
        theta, phi, total, difference = self.misfit.cells
        means[total] += means[theta] * means[phi]
        means[difference] += means[theta] * means[phi].conj()
        return means

    def _descended(self, candidate: _Candidate, penalty: float) -> _Candidate:
        """The candidate after one stage of the descent.

        The cost is the misfit, plus `penalty·|free|²/2`, plus the gains' priors. Gains stay
        positive, since an MZI whose offset and gain are both negated splits light as before.
        """
        _, free, gains, usual = candidate
        spread = np.maximum(_GAIN_SPREAD * np.median(usual), 0.7)
        size = 2 * len(free)
        if penalty == _PENALTIES[0]:  # while little is known, the gains would wander
            spread /= 4
        theta, phi, total, difference = self.misfit.cells

        def objective(point: Array) -> tuple[float, Array]:
            free = point[:size].view(complex)
            gain_steps = point[size:]
            means = _into_unit_circle(free)
            gains = usual + spread * gain_steps
            value, slope, by_gain = self.misfit(self._means(free), abs(gains))
            # The chain rule, first through `_means` and then through `_into_unit_circle`.
            slope[theta] += slope[total] * means[phi].conj() + slope[difference] * means[phi]
            slope[phi] += (
                slope[total] * means[theta].conj() + slope[difference].conj() * means[theta]
            )
            slope = (slope - means * (slope * means.conj()).real) / np.sqrt(1 + abs(free) ** 2)
            slope[self.misfit.shifters :] *= self.misfit.needs_pairs
            value += 0.5 * (penalty * np.sum(abs(free) ** 2) + gain_steps @ gain_steps)
            slopes = (
                (slope + penalty * free).view(float),
                spread * np.sign(gains) * by_gain + gain_steps,
            )
            return value, np.concatenate(slopes)

        start = np.concatenate([free.view(float), (gains - usual) / spread])
        point = descend(objective, start, _STEPS, 2e-3)[0]
        gains = abs(usual + spread * point[size:])
        return _Candidate(objective(point)[0], point[:size].view(complex), gains, usual)

    def _offsets(self, means: Array) -> Array:
        """An offset for each shifter. Those of a cell are the two that agree best with all four of
        its means.

        The agreement is `Σ Re(mean·exp(−i·angle))`. For each θ on a grid, the best φ has a closed
        form.
        """
        offsets = np.angle(means)
        theta, phi, total, difference = self.misfit.cells
        trial_phasors = np.exp(-2j * np.pi * np.arange(128) / 128)[:, None]
        by_phi = (
            means[phi] + means[total] * trial_phasors + (means[difference] * trial_phasors).conj()
        )
        best = (abs(by_phi) + (means[theta] * trial_phasors).real).argmax(axis=0)
        offsets[theta] = -np.angle(trial_phasors[best, 0])
        offsets[phi] = np.angle(by_phi[best, np.arange(len(best))])
        return offsets[: self.misfit.shifters]

    def _retuned(self, candidate: _Candidate, most: int) -> _Candidate:
        """The candidate with the gains that their own periodograms show, for at `most` so many
        heaters. Their offsets are forgotten.
        """
        misfit = self.misfit
        means = self._means(candidate.free)
        free, gains, usual = (array.copy() for array in candidate[1:])
        weak = np.flatnonzero((abs(means[misfit.heaters]) < _WEAK) & misfit.heat.any(axis=0))
        waves = misfit.record_slopes(means, gains, misfit.heaters[weak])
        heat = misfit.heat[:, weak]
        waves *= np.exp(-1j * gains[weak].astype("f") * heat)
        spectra = _periodogram(waves, heat, 2.5 * np.median(usual) + np.pi)
        best = _GAINS[spectra.argmax(axis=0)]
        evidence = spectra.max(axis=0) * (abs(best - gains[weak]) > _RESOLVED)
        wrong = np.argsort(-evidence * (1 - abs(means[misfit.heaters[weak]])))[:most]
        wrong = wrong[evidence[wrong] > _EVIDENCE * most**0.5]
        gains[weak[wrong]] = usual[weak[wrong]] = best[wrong]
        free[misfit.heaters[weak[wrong]]] = 0
        return _Candidate(candidate.cost, free, gains, usual)

    def _suspects(self, candidate: _Candidate) -> Array:
        """The shifters with small means, or with gains far from the usual."""
        size = abs(_into_unit_circle(candidate.free[: self.misfit.shifters]))
        oddness = np.where(size > 0.03, 1 - size / (np.percentile(size, 70) + 1e-9), 0) / _ODD_MEAN
        oddness[self.misfit.heaters] += (
            abs(candidate.gains - candidate.usual) / (candidate.usual + 1) / _ODD_GAIN
        )
        return np.flatnonzero(oddness > 1)

    def _perturbed(
        self, candidate: _Candidate, centres: Array, rng: np.random.Generator
    ) -> _Candidate:
        """The candidate with the offsets forgotten, or drawn anew, within a random distance of the
        shifters `centres`.
        """
        misfit = self.misfit
        gaps = self.places[:, :, None] - self.places[:, None, centres]
        if rng.random() < 0.6:  # along an edge, all cells to one side can be wrong together
            gaps[0] *= gaps[0] * rng.choice([-1, 1]) > 0
        near = np.hypot(*gaps).min(axis=1) < rng.uniform(0, _LARGEST_RADIUS)
        free = candidate.free * ~np.concatenate([near, *[near[misfit.cells[0]]] * 2])
        if rng.random() < 0.5:  # from 0, a descent may only find the same again
            free[: len(near)][near] = _CERTAIN * np.exp(2j * np.pi * rng.random(near.sum()))
        gains = np.where(near[misfit.heaters], candidate.usual, candidate.gains)
        return candidate._replace(free=free, gains=gains)

    def _repaired(self, best: _Candidate, thorough: bool, rng: np.random.Generator) -> _Candidate:
        """The best candidate after a series of repairs. Unless it is `thorough`, they are made only
        where something looks wrong.
        """
        most = 1 + self.misfit.shifters // _SHIFTERS_PER_CENTRE
        failures = 0
        for repair in range(_MOST_REPAIRS):
            centres = self._suspects(best)
            if failures == _PATIENCE or not (thorough or centres.size):
                break
            if thorough and (not centres.size or rng.random() < 0.5):
                centres = np.arange(self.misfit.shifters)
            if repair % 3 == 1:
                trial = self._retuned(best, 1 if repair % 2 else 8)
            else:
                trial = self._perturbed(best, rng.permutation(centres)[:most], rng)
            if not np.array_equal(trial.free, best.free):
                trial = functools.reduce(self._descended, _PENALTIES[-2:], trial)
            failures = 0 if trial.cost < _IMPROVED * best.cost else failures + 1
            best = min(best, trial, key=lambda candidate: candidate.cost)
        return best

    def guesses(self, gains: Array, scatter: float, rng: np.random.Generator) -> Iterator[Guess]:
        """Ever better guesses, each a repair of the one before, for as long as repairs help.

        The search starts from these `gains`, and from random means whose `free` parts have this
        standard deviation, `scatter`.
        """
        free = rng.normal(0, scatter, 2 * self.misfit.size).view(complex)
        free[self.misfit.shifters :] = 0
        first = functools.reduce(
            self._descended, _PENALTIES, _Candidate(np.inf, free, gains, gains)
        )
        before = np.inf
        best = self._repaired(first, False, rng)
        while best.cost < _IMPROVED * before:
            offsets = self._offsets(self._means(best.free))
            yield Guess(offsets, best.gains, 1.0 * self.alive, self.dark)
            before = best.cost
            best = self._repaired(best, True, rng)
