"""From a first guess to the best model, with as many parameters as the records support.

Each round measures the noise and the curvature, chooses the links of crosstalk, and descends in
coordinates in which the curvature is about 1. Splitter errors and bends have Gaussian priors, whose
mean and width are themselves estimated, so what the records cannot show stays at what is usual.
"""

import itertools

import numpy as np

from _fastmesh import Array
from ..mesh import Mesh
from ..programming.descent import descend
from .links import Links
from .model import Misfit, Model
from .start import Guess

_FIRST_WIDTHS = {"offsets": 30.0, "errors": 0.04, "efficiency": 0.3, "dark": 0.03, "bends": 0.1}
_GAIN_WIDTH, _LINK_WIDTH = 0.5, 0.04  # of the usual gain
_REACH = 0.3  # radians that a step may move an offset on which little depends
_ROUNDING = 1e-6  # of the light: phases are held in single precision


def _whitening(curvature: Array) -> Array:
    """`M` with `M Mᵀ` its inverse, for one matrix or a stack."""
    return np.linalg.inv(np.linalg.cholesky(curvature)).swapaxes(-1, -2)


class Fit:
    def __init__(self, design: Mesh, heaters: Array, guess: Guess) -> None:
        self.links, self.heaters = Links(design, heaters), heaters
        coupling, errors = self.links.own * guess.gains, design.splitter_error.ravel()
        bends = np.zeros(len(heaters))
        self.model = Model(guess.offsets, errors, guess.efficiency, guess.dark, bends, coupling)
        self.means = {name: getattr(self.model, name).copy() for name in _FIRST_WIDTHS}
        self.widths, self.gain = dict(_FIRST_WIDTHS), max(float(np.median(guess.gains)), 1.0)
        self.variance, self.unknowns = np.inf, 0.0
        """Of one reading about the model; and how many numbers the records had to settle."""
        self.gain_errors = np.full(len(heaters), np.inf)

    @property
    def gains(self) -> Array:
        return np.asarray(self.model.coupling.T[self.links.own.T])

    @property
    def seen(self) -> Array:
        """For each channel, whether its gain comes from the records more than from the prior."""
        return np.asarray(self.gain_errors < 0.5 * _GAIN_WIDTH * self.gain)

    def _measure_noise(self, misfit: Misfit) -> None:
        free = misfit.design.n - 1
        squares = np.sum(misfit.compared(self.model)[1] ** 2, axis=1)
        left = max(1 - self.unknowns / (misfit.count * free), 0.2)
        self.variance = np.median(squares) / max(free - 2 / 3, 0.45) / left + _ROUNDING**2

    def round(self, misfit: Misfit, steps: int, with_links: bool) -> None:
        self._measure_noise(misfit)
        curvature, size = misfit.curvature(self.model, self.variance), len(self.model.offsets)
        by_phase, links = curvature[:size, :size] / misfit.count, self.links
        if with_links:
            coupling, spreads = self.model.coupling, misfit.spreads[0]
            pull = by_phase @ coupling * spreads - misfit(self.model, self.variance)[3]
            prior = (_LINK_WIDTH * self.gain) ** -2
            pull += prior * links.own * coupling
            links.choose(by_phase, spreads, pull, prior, misfit.count * (misfit.design.n - 1) // 2)
        self._descend(misfit, curvature, steps)

    def _descend(self, misfit: Misfit, curvature: Array, steps: int) -> None:
        model, links, size = self.model, self.links, len(self.model.offsets)
        by_phase, channels = curvature[:size, :size] / misfit.count, np.arange(len(self.heaters))
        # Each channel's links are a row. Those that pad it stay 0.
        rows = np.argsort(~links.chosen.T, axis=1, kind="stable")[:, : links.chosen.sum(0).max()]
        at = rows, channels[:, None]
        used, own = links.chosen[at], links.own[at]
        cuts = [*itertools.accumulate(part.size for part in model[:5])]
        start = np.concatenate([*model[:5], model.coupling[at] * used], axis=None)
        mean = np.concatenate([*self.means.values(), own * self.gain], axis=None)
        widths = [np.full(self.means[name].size, width) for name, width in self.widths.items()]
        widths.append(np.where(own, _GAIN_WIDTH, _LINK_WIDTH) * self.gain)
        prior = np.concatenate(widths, axis=None) ** -2.0

        stiffness = prior[: cuts[3]] + (np.arange(cuts[3]) < size) / _REACH**2
        shared = _whitening(curvature + np.diag(stiffness + 1e-9 * curvature.diagonal()))
        reach = np.einsum("ik,ik->k", model.coupling, by_phase @ model.coupling)
        bends = (reach * misfit.spreads[1] + prior[cuts[3] : cuts[4]]) ** -0.5
        blocks = by_phase[rows[..., None], rows[:, None]] * (used[..., None] & used[:, None])
        blocks *= misfit.spreads[0][:, None, None] * (1 + 1e-9 * np.eye(rows.shape[1]))
        blocks += prior[cuts[4] :].reshape(*rows.shape, 1) * np.eye(rows.shape[1])
        blocks = _whitening(blocks)

        def scaled(vector: Array, transposed: bool) -> Array:
            first, second, third = np.split(vector, cuts[3:])
            maps = (shared.T, blocks.swapaxes(1, 2)) if transposed else (shared, blocks)
            parts = maps[0] @ first, bends * second, maps[1] @ third.reshape(*rows.shape, 1)
            return np.concatenate(parts, axis=None)

        def unpacked(values: Array) -> Model:
            *parts, entries = np.split(values, cuts)
            coupling = np.zeros(model.coupling.shape)
            coupling[at] = entries.reshape(rows.shape) * used
            return Model._make([*parts, coupling])

        def objective(place: Array) -> tuple[float, Array]:
            values = start + scaled(place, False)
            value, by_shared, by_bend, by_coupling = misfit(unpacked(values), self.variance)
            slope = np.concatenate([by_shared, by_bend, by_coupling[at] * used], axis=None)
            held = prior * (values - mean)
            return value + 0.5 * held @ (values - mean), scaled(slope + held, True)

        self.model = unpacked(start + scaled(descend(objective, 0 * start, steps, 1e-3)[0], False))
        doubts = np.concatenate([np.sum(shared**2, 1), bends**2, np.sum(blocks**2, 2)], axis=None)
        self.gain_errors = np.sqrt(doubts[cuts[4] :].reshape(rows.shape)[own])
        known = 1 - doubts * np.concatenate([stiffness, prior[cuts[3] :]])
        self.unknowns = known.sum()
        self._learn_priors(dict(zip(self.widths, np.split(known, cuts), strict=False)))

    def _learn_priors(self, known: dict[str, Array]) -> None:
        """MacKay's rule. `known` is the share of each parameter that the records settle."""
        for name in ("errors", "bends"):
            excess, count = getattr(self.model, name) - self.means[name], known[name].sum()
            shift = excess.sum() / (count + 1)
            self.means[name] += shift
            squares = np.sum((excess - shift * known[name]) ** 2) + (self.widths[name] / 2) ** 2
            self.widths[name] = float(np.sqrt(squares / (count + 1)).clip(1e-3, 0.2))
        if self.seen.any():
            self.gain = max(float(np.median(self.gains[self.seen])), 1.0)
