"""A first guess of every offset and gain, from records at random drives.

Powers depend on all offsets at once, and a descent on them ends in a false minimum. So each unknown
`exp(i·offset)` is replaced by its mean `z`, anywhere inside the unit circle. At `z = 0` light takes
a random walk, in which each MZI can be learnt alone. As those `z` grow, longer paths interfere, and
teach the rest. A penalty on `|z|`, which falls by stages, keeps that order.

In some cells only both shifters together move any light. The means for their sum and difference
are then free too.

The slopes by a `z`, record by record, swing at its heater's true gain, and a periodogram finds
that: first for all heaters, and later for any whose `z` stayed small. What is still wrong then lies
in a few places on the chip, and is mended by forgetting the offsets there.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ..mesh import Mesh, hardware_of
from ..programming.descent import descend
from .blur import BlurredMisfit

_PENALTIES, _STEPS = (10, 3, 1), 60
_GAINS = np.arange(0, 40, 0.25)  # radians over the range of the drives
_GAIN_SPREAD = 0.15
_RESOLVED = 1.5  # gains that are nearer to each other are left to the descent
_UNSEEN = 0.01  # slopes below this are rounding errors
_MOST_REPAIRS, _PATIENCE, _WEAK = 60, 12, 0.85
_SHIFTERS_PER_SHAKE, _WIDEST_SHAKE = 50, 3  # in columns and ports
_ODD_MEAN, _ODD_GAIN = 0.12, 0.35  # shares by which they differ from the usual
_SURE = 2  # the size of a `free` that is known
_EVIDENCE = 3  # a periodogram's peak, in units of its mean without a signal
_FLAT = 0.04  # of the usual swing, below which a detector is dead


class Guess(NamedTuple):
    offsets: Array
    """At the mean drives."""
    gains: Array
    efficiency: Array
    dark: Array


def _squashed(free: Array) -> Array:
    return np.asarray(free / np.sqrt(1 + abs(free) ** 2))


def _periodogram(waves: Array, heat: Array, top: float) -> Array:
    """For each of `_GAINS` up to `top` and each column, how much the waves swing with that gain."""
    waves, found = waves / (np.linalg.norm(waves, axis=0) + _UNSEEN), []
    step = np.exp(1j * np.float32(_GAINS[1]) * heat)
    for _ in _GAINS[top >= _GAINS]:
        found.append(abs(waves.sum(axis=0)) ** 2)
        waves *= step
    return np.array(found)


class _State(NamedTuple):
    cost: float
    free: Array
    """A mean is `free/√(1 + |free|²)`."""
    gains: Array
    usual: Array
    """What the gains are drawn towards."""


class Start:
    def __init__(
        self, design: Mesh, heaters: Array, heat: Array, ports: Array, powers: Array
    ) -> None:
        """`heat` is the square of the drives, about its mean, and with a range of up to 1."""
        self.misfit, n = BlurredMisfit(design, heaters, heat, ports), design.n
        self.places = hardware_of(design).architecture.places
        walked = self.misfit.walked()
        (low, middle, high), expected = (
            np.percentile(powers, [5, 50, 95], axis=0),
            walked.mean(axis=0),
        )
        swing = (high - low) / (expected + 0.01 / n)
        self.alive = (swing > _FLAT * np.percentile(swing, 75)) | (expected < 0.1 / n)
        self.dark = np.where(self.alive, 0.0, middle)
        shares = powers.clip(0) * self.alive
        shares /= shares.sum(axis=1, keepdims=True) + 1e-30
        self.misfit.read(shares, n / (walked + 0.3 / n), self.alive)

    def common_gains(self, ranges: Array) -> list[Array]:
        """The likeliest first. Heaters may be alike over their ranges, or per unit of drive."""
        misfit, found = self.misfit, []
        theta, phi, total, difference = misfit.cells
        slopes = misfit.waves(np.zeros(misfit.size), 0 * ranges, np.arange(misfit.size))
        used = np.flatnonzero(slopes.any(axis=0))
        for relative in [ranges > 0, ranges / ranges.max()][
            : 1 + (ranges.min() < 0.9 * ranges.max())
        ]:
            heat = np.zeros(slopes.shape, "f")
            heat[:, misfit.heaters] = misfit.heat * relative
            heat[:, total], heat[:, difference] = (
                heat[:, theta] + heat[:, phi],
                heat[:, theta] - heat[:, phi],
            )
            waves = slopes[:, used] - slopes[:, used].mean(axis=0)
            scores = _periodogram(waves, heat[:, used], _GAINS[-1]).sum(axis=1) * (_GAINS >= 2)
            found.append((scores.max(), _GAINS[scores.argmax()] * relative))
        return [gains for _, gains in sorted(found, key=lambda pair: -pair[0])]

    def _means(self, free: Array) -> Array:
        means, (theta, phi, total, difference) = _squashed(free), self.misfit.cells
        means[total] += means[theta] * means[phi]
        means[difference] += means[theta] * means[phi].conj()
        return means

    def _descended(self, state: _State, penalty: float) -> _State:
        """Gains stay positive: with offset and gain both negated, an MZI splits light as before."""
        _, free, gains, usual = state
        spread, size = np.maximum(_GAIN_SPREAD * np.median(usual), 0.7), 2 * len(free)
        spread /= 1 + 3 * (penalty == _PENALTIES[0])  # while little is known, gains would wander
        theta, phi, total, difference = self.misfit.cells

        def objective(place: Array) -> tuple[float, Array]:
            free, moved = place[:size].view(complex), place[size:]
            means, gains = _squashed(free), usual + spread * moved
            value, slope, by_gain = self.misfit(self._means(free), abs(gains))
            slope[theta] += slope[total] * means[phi].conj() + slope[difference] * means[phi]
            slope[phi] += (
                slope[total] * means[theta].conj() + slope[difference].conj() * means[theta]
            )
            slope = (slope - means * (slope * means.conj()).real) / np.sqrt(1 + abs(free) ** 2)
            slope[self.misfit.shifters :] *= self.misfit.needs_pairs
            value += 0.5 * (penalty * np.sum(abs(free) ** 2) + moved @ moved)
            slopes = (slope + penalty * free).view(float), spread * np.sign(gains) * by_gain + moved
            return value, np.concatenate(slopes)

        start = np.concatenate([free.view(float), (gains - usual) / spread])
        place = descend(objective, start, _STEPS, 2e-3)[0]
        gains = abs(usual + spread * place[size:])
        return _State(objective(place)[0], place[:size].view(complex), gains, usual)

    def _offsets(self, means: Array) -> Array:
        """For each cell, the two that agree best with all its four means."""
        offsets, (theta, phi, total, difference) = np.angle(means), self.misfit.cells
        tried = np.exp(-2j * np.pi * np.arange(128) / 128)[:, None]
        by_phi = means[phi] + means[total] * tried + (means[difference] * tried).conj()
        best = (abs(by_phi) + (means[theta] * tried).real).argmax(axis=0)
        offsets[theta], offsets[phi] = (
            -np.angle(tried[best, 0]),
            np.angle(by_phi[best, np.arange(len(best))]),
        )
        return offsets[: self.misfit.shifters]

    def _retuned(self, state: _State, most: int) -> _State:
        """With the gains that the periodogram shows, for at `most` so many heaters."""
        misfit, means = self.misfit, self._means(state.free)
        free, gains, usual = (array.copy() for array in state[1:])
        weak = np.flatnonzero((abs(means[misfit.heaters]) < _WEAK) & misfit.heat.any(axis=0))
        waves, heat = misfit.waves(means, gains, misfit.heaters[weak]), misfit.heat[:, weak]
        waves *= np.exp(-1j * gains[weak].astype("f") * heat)
        spectra = _periodogram(waves, heat, 2.5 * np.median(usual) + np.pi)
        best = _GAINS[spectra.argmax(axis=0)]
        evidence = spectra.max(axis=0) * (abs(best - gains[weak]) > _RESOLVED)
        wrong = np.argsort(-evidence * (1 - abs(means[misfit.heaters[weak]])))[:most]
        wrong = wrong[evidence[wrong] > _EVIDENCE * most**0.5]
        gains[weak[wrong]] = usual[weak[wrong]] = best[wrong]
        free[misfit.heaters[weak[wrong]]] = 0
        return _State(state.cost, free, gains, usual)

    def _suspects(self, state: _State) -> Array:
        """The shifters with small means, or with gains far from the usual."""
        size = abs(_squashed(state.free[: self.misfit.shifters]))
        doubt = np.where(size > 0.03, 1 - size / (np.percentile(size, 70) + 1e-9), 0) / _ODD_MEAN
        doubt[self.misfit.heaters] += abs(state.gains - state.usual) / (state.usual + 1) / _ODD_GAIN
        return np.flatnonzero(doubt > 1)

    def _shaken(self, state: _State, centres: Array, rng: np.random.Generator) -> _State:
        """With the offsets forgotten around these shifters."""
        misfit = self.misfit
        gaps = self.places[:, :, None] - self.places[:, None, centres]
        if rng.random() < 0.6:  # along an edge, all cells to one side can be wrong together
            gaps[0] *= gaps[0] * rng.choice([-1, 1]) > 0
        near = np.hypot(*gaps).min(axis=1) < rng.uniform(0, _WIDEST_SHAKE)
        free = state.free * ~np.concatenate([near, *[near[misfit.cells[0]]] * 2])
        if rng.random() < 0.5:  # from 0, a descent may only find the same again
            free[: len(near)][near] = _SURE * np.exp(2j * np.pi * rng.random(near.sum()))
        gains = np.where(near[misfit.heaters], state.usual, state.gains)
        return state._replace(free=free, gains=gains)

    def _mended(self, best: _State, thorough: bool, rng: np.random.Generator) -> _State:
        """Unless it is `thorough`, only where something looks wrong."""
        most, idle = 1 + self.misfit.shifters // _SHIFTERS_PER_SHAKE, 0
        for turn in range(_MOST_REPAIRS):
            centres = self._suspects(best)
            if idle == _PATIENCE or not (thorough or centres.size):
                break
            if thorough and (not centres.size or rng.random() < 0.5):
                centres = np.arange(self.misfit.shifters)
            if turn % 3 == 1:
                trial = self._retuned(best, 1 if turn % 2 else 8)
            else:
                trial = self._shaken(best, rng.permutation(centres)[:most], rng)
            if not np.array_equal(trial.free, best.free):
                trial = functools.reduce(self._descended, _PENALTIES[-2:], trial)
            idle = 0 if trial.cost < 0.97 * best.cost else idle + 1
            best = min(best, trial, key=lambda state: state.cost)
        return best

    def guesses(self, gains: Array, scatter: float, rng: np.random.Generator) -> Iterator[Guess]:
        """Ever better ones, from these gains and means of this size. The later mend the first."""
        free = rng.normal(0, scatter, 2 * self.misfit.size).view(complex)
        free[self.misfit.shifters :] = 0
        first = functools.reduce(self._descended, _PENALTIES, _State(np.inf, free, gains, gains))
        before, best = np.inf, self._mended(first, False, rng)
        while best.cost < 0.97 * before:
            offsets = self._offsets(self._means(best.free))
            yield Guess(offsets, best.gains, 1.0 * self.alive, self.dark)
            before, best = best.cost, self._mended(best, True, rng)
