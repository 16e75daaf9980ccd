"""From a first guess to the most probable model, with as many parameters as the records support.

The cost is minus the log-likelihood of `model.py`, plus a Gaussian prior on every parameter. Each
*round* of the fit does four things.

1. It estimates the noise from the residuals, and the cost's curvature by Gauss and Newton's rule.
2. If asked, it chooses the entries of crosstalk (`crosstalk.py`).
3. It descends by L-BFGS, in coordinates in which the curvature is about 1. Heat has mean 0 and is
   uncorrelated between channels, so the curvature is nearly block diagonal, and cheap to invert.
4. It estimates the mean and the width of the priors of splitter errors and bends from the fitted
   values. What the records cannot show then stays at what is usual on this chip.
"""

import itertools
from typing import NamedTuple

import numpy as np

from _fastmesh import Array
from ...mesh import Mesh
from ...programming.descent import descend
from .crosstalk import CrosstalkPattern
from .first_guess import Guess
from .model import Model, PowerMisfit

_FIRST_WIDTHS = {"offsets": 30.0, "errors": 0.04, "efficiency": 0.3, "dark": 0.03, "bends": 0.1}
"""The standard deviations of the priors, in the order of `Model`. An offset's is so wide as to be
none. Dark levels are in units of the usual light."""

_GAIN_WIDTH = 0.5
"""The same for a heater's gain, as a share of the usual gain."""

_CROSSTALK_WIDTH = 0.04
"""The same for an entry of crosstalk."""

_REACH = 0.3
"""The radians by which a unit step may move an offset on which little depends. Its small curvature
would allow whole turns, over which a sine is no parabola."""

_ROUNDING = 1e-6
"""The least noise, as a share of the light, since phases are held in single precision."""


def _whitening(curvature: Array) -> Array:
    """A matrix `M` such that `M Mᵀ` is the inverse of this one, or a stack of such matrices."""
    return np.linalg.inv(np.linalg.cholesky(curvature)).swapaxes(-1, -2)


class _Packing:
    """A `Model` as one vector: its first five arrays, and then the chosen entries of the coupling.

    Those entries have a row for each channel. All rows are as long as the longest, and what pads
    them stays 0.
    """

    def __init__(self, model: Model, crosstalk: CrosstalkPattern) -> None:
        longest = crosstalk.chosen.sum(axis=0).max()
        self.shifters = np.argsort(~crosstalk.chosen.T, axis=1, kind="stable")[:, :longest]
        """(channels, longest): the shifter of each entry."""
        self._index = self.shifters, np.arange(len(self.shifters))[:, None]
        self._shape = model.coupling.shape
        self.is_used = crosstalk.chosen[self._index]
        self.is_own = crosstalk.own[self._index]
        self.cuts = [*itertools.accumulate(part.size for part in model[:5])]
        """Where each of the first five arrays ends."""

    def vector(self, arrays: tuple[Array, ...], coupling: Array) -> Array:
        return np.concatenate([*arrays, coupling[self._index] * self.is_used], axis=None)

    def model(self, vector: Array) -> Model:
        *arrays, entries = np.split(vector, self.cuts)
        coupling = np.zeros(self._shape)
        coupling[self._index] = entries.reshape(self.shifters.shape) * self.is_used
        return Model._make([*arrays, coupling])


class _Whitening(NamedTuple):
    """The block-diagonal map `M` from a descent's coordinates to changes of a packed model."""

    shared: Array
    """One matrix for the offsets, errors, efficiencies and dark levels."""
    bends: Array
    """One number for each channel."""
    coupling: Array
    """One matrix for each channel's entries."""

    def times(self, vector: Array) -> Array:
        cuts = len(self.shared), len(self.shared) + len(self.bends)
        shared, bends, entries = np.split(vector, cuts)
        columns = entries.reshape(len(self.coupling), -1, 1)
        parts = self.shared @ shared, self.bends * bends, self.coupling @ columns
        return np.concatenate(parts, axis=None)

    def transposed(self) -> "_Whitening":
        return _Whitening(self.shared.T, self.bends, self.coupling.swapaxes(1, 2))

    def variances(self) -> Array:
        """The diagonal of `M Mᵀ`, which is how uncertain each parameter remains."""
        parts = np.sum(self.shared**2, 1), self.bends**2, np.sum(self.coupling**2, 2)
        return np.concatenate(parts, axis=None)


class Fit:
    """A model that is being refined, with its priors and what is known of its accuracy."""

    def __init__(self, design: Mesh, heaters: Array, guess: Guess) -> None:
        self.crosstalk = CrosstalkPattern(design, heaters)
        self.heaters = heaters
        coupling = self.crosstalk.own * guess.gains
        errors = design.splitter_error.ravel()
        bends = np.zeros(len(heaters))
        self.model = Model(guess.offsets, errors, guess.efficiency, guess.dark, bends, coupling)
        self._prior_means = {name: getattr(self.model, name).copy() for name in _FIRST_WIDTHS}
        self._prior_widths = dict(_FIRST_WIDTHS)
        self._usual_gain = max(float(np.median(guess.gains)), 1.0)
        self._unknowns = 0.0
        """How many numbers the records have had to settle."""
        self.variance = np.inf
        """The variance of one reading about the model."""
        self.gain_errors = np.full(len(heaters), np.inf)
        """The standard error of each heater's gain."""

    @property
    def gains(self) -> Array:
        return np.asarray(self.model.coupling.T[self.crosstalk.own.T])

    @property
    def seen(self) -> Array:
        """For each channel, whether its gain comes from the records more than from the prior."""
        return np.asarray(self.gain_errors < 0.5 * _GAIN_WIDTH * self._usual_gain)

    def round(self, misfit: PowerMisfit, steps: int, choose_crosstalk: bool) -> None:
        """Improve the model by one round, whose descent has at most this many `steps`."""
        self._measure_noise(misfit)
        curvature = misfit.curvature(self.model, self.variance)
        shifters = len(self.model.offsets)
        by_phase = curvature[:shifters, :shifters] / misfit.count  # of one record, on average
        if choose_crosstalk:
            self._choose_crosstalk(misfit, by_phase)
        self._descend(misfit, curvature, by_phase, steps)

    def _measure_noise(self, misfit: PowerMisfit) -> None:
        """Estimate `variance` from the median record, which outliers do not move."""
        freedom = misfit.design.n - 1  # each record's laser power takes up one reading
        squares = np.sum(misfit.compared(self.model)[1] ** 2, axis=1)
        median_of_chi_squared = max(freedom - 2 / 3, 0.45)
        unfitted = max(1 - self._unknowns / (misfit.count * freedom), 0.2)  # of the noise
        self.variance = np.median(squares) / median_of_chi_squared / unfitted + _ROUNDING**2

    def _choose_crosstalk(self, misfit: PowerMisfit, by_phase: Array) -> None:
        coupling = self.model.coupling
        prior = (_CROSSTALK_WIDTH * self._usual_gain) ** -2
        # Follow the cost's parabola back to a coupling of 0. The heaters' own entries have their
        # prior around their present values, and all others around 0.
        b = by_phase @ coupling * misfit.heat_spreads - misfit(self.model, self.variance)[3]
        b += prior * self.crosstalk.own * coupling
        half_of_readings = misfit.count * (misfit.design.n - 1) // 2
        self.crosstalk.choose(by_phase, misfit.heat_spreads, b, prior, half_of_readings)

    def _prior(self, packing: _Packing) -> tuple[Array, Array]:
        """The mean of each packed parameter's prior, and the inverse of its variance."""
        means = [*self._prior_means.values(), packing.is_own * self._usual_gain]
        widths = [np.full(self._prior_means[k].size, w) for k, w in self._prior_widths.items()]
        widths.append(np.where(packing.is_own, _GAIN_WIDTH, _CROSSTALK_WIDTH) * self._usual_gain)
        return np.concatenate(means, axis=None), np.concatenate(widths, axis=None) ** -2.0

    def _whitened(
        self,
        misfit: PowerMisfit,
        packing: _Packing,
        curvature: Array,
        by_phase: Array,
        stiffness: Array,
    ) -> _Whitening:
        """The coordinates for the records' `curvature`, plus `stiffness` on its diagonal.

        A bend or an entry of the coupling moves phases in proportion to a channel's heat, so its
        curvature follows from that `by_phase`. The 1e-9 keeps the blocks positive despite rounding.
        """
        of_shared, of_bends, of_entries = np.split(stiffness, packing.cuts[3:])
        shared = curvature + np.diag(of_shared + 1e-9 * curvature.diagonal())

        coupling = self.model.coupling
        by_heat = np.einsum("ik,ik->k", coupling, by_phase @ coupling)
        bends = by_heat * misfit.curve_spreads + of_bends

        shifters = packing.shifters
        identity = np.eye(shifters.shape[1])
        both_used = packing.is_used[..., None] & packing.is_used[:, None]
        entries = by_phase[shifters[..., None], shifters[:, None]] * both_used
        entries *= misfit.heat_spreads[:, None, None] * (1 + 1e-9 * identity)
        entries += of_entries.reshape(*shifters.shape, 1) * identity
        return _Whitening(_whitening(shared), bends**-0.5, _whitening(entries))

    def _descend(self, misfit: PowerMisfit, curvature: Array, by_phase: Array, steps: int) -> None:
        """Descend to a better model, and update what is known of its accuracy."""
        packing = _Packing(self.model, self.crosstalk)
        start = packing.vector(self.model[:5], self.model.coupling)
        mean, prior = self._prior(packing)
        stiffness = prior.copy()
        stiffness[: len(self.model.offsets)] += 1 / _REACH**2
        whitening = self._whitened(misfit, packing, curvature, by_phase, stiffness)
        transposed = whitening.transposed()

        def objective(point: Array) -> tuple[float, Array]:
            values = start + whitening.times(point)
            value, by_shared, by_bend, by_coupling = misfit(packing.model(values), self.variance)
            by_prior = prior * (values - mean)
            slope = packing.vector((by_shared, by_bend), by_coupling) + by_prior
            return value + 0.5 * by_prior @ (values - mean), transposed.times(slope)

        point, _ = descend(objective, 0 * start, steps, 1e-3)
        self.model = packing.model(start + whitening.times(point))

        variances = whitening.variances()
        of_entries = variances[packing.cuts[4] :].reshape(packing.shifters.shape)
        self.gain_errors = np.sqrt(of_entries[packing.is_own])
        settled = 1 - variances * stiffness
        self._unknowns = settled.sum()
        by_name = zip(self._prior_widths, np.split(settled, packing.cuts), strict=False)
        self._learn_priors(dict(by_name))

    def _learn_priors(self, settled: dict[str, Array]) -> None:
        """Estimate the priors from the fit, by MacKay's rule.

        `settled` is, for each parameter, the share of its prior's variance that the records have
        removed. The new variance is the sum of the squared deviations over the sum of those shares.
        One imagined parameter, half a width from the mean, keeps it from collapsing to 0.
        """
        for name in ("errors", "bends"):
            excess = getattr(self.model, name) - self._prior_means[name]
            count = settled[name].sum()
            shift = excess.sum() / (count + 1)
            self._prior_means[name] += shift
            squares = np.sum((excess - shift * settled[name]) ** 2)
            squares += (self._prior_widths[name] / 2) ** 2
            self._prior_widths[name] = float(np.sqrt(squares / (count + 1)).clip(1e-3, 0.2))
        if self.seen.any():
            self._usual_gain = max(float(np.median(self.gains[self.seen])), 1.0)
