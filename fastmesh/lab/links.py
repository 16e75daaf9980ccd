"""Which heaters the records show to warm which shifters.

Drives are set at random, so each channel's column of the coupling matrix is nearly a linear
regression of its own. All are solved side by side, by forward selection. Pairs are grouped by their
distance on the chip, and in each group the threshold is that of Benjamini and Hochberg: high where
links are rare, and low where they are the rule.
"""

from statistics import NormalDist

import numpy as np

from _fastmesh import Array
from ..mesh import Mesh, hardware_of

_FALSE_SHARE = 0.2  # of the links that are taken
_NEAREST = 3  # shifters in the first group; each further one has twice as many
_MOST_WORK = 4e9


class Links:
    def __init__(self, design: Mesh, heaters: Array) -> None:
        along, across = hardware_of(design).architecture.places
        distance = np.hypot(
            2 * (along[:, None] - along[heaters]), across[:, None] - across[heaters]
        )
        ranks = distance.argsort(axis=0, kind="stable").argsort(axis=0)
        self.groups = np.log2(1 + ranks / (_NEAREST + 1)).astype(int)
        self.heaters, self.own = heaters, np.arange(len(along))[:, None] == heaters
        self.chosen = self.own
        """(shifters, channels): whether the model has that entry."""
        self._shares = 0.5 / 4.0 ** np.arange(self.groups.max() + 1)

    def choose(
        self, curvature: Array, spreads: Array, pull: Array, prior: float, most: int
    ) -> None:
        """Column `k` has the cost `spreads[k]·cᵀ·curvature·c/2 − pull[:, k]·c + prior·|c|²/2`.

        At most `most` links are taken, the clearest of each channel first.
        """
        limits = np.square([*map(NormalDist().inv_cdf, _FALSE_SHARE * self._shares / 2)])[
            self.groups.T
        ]
        (count, size), pull = limits.shape, pull.T.copy()
        left = spreads[:, None] * curvature.diagonal() + prior
        steps = min(size, max(int(np.sqrt(_MOST_WORK / limits.size)), 2))
        chosen, factors = np.zeros(limits.shape, bool), np.empty((count, steps, size), "f")
        channels, picks = np.arange(count), self.heaters
        for step in range(steps):
            at = np.arange(len(channels)), picks
            earlier = factors[channels, :step]
            row = spreads[channels, None] * curvature[picks]
            row -= (earlier[at[0], :, picks][:, None] @ earlier)[:, 0]
            pivot = np.sqrt(left[channels, picks])[:, None]
            factors[channels, step] = row = row / pivot
            pull[channels] -= row * pull[channels, picks, None] / pivot
            left[channels] = np.maximum(left[channels] - row**2, prior)
            chosen[channels, picks] = True
            merit = np.where(chosen, -1, pull**2 / left - limits)[channels]
            going = merit.max(axis=1) > 0
            channels, picks = channels[going], merit.argmax(axis=1)[going]
            if not going.any() or chosen.sum() + len(channels) > count + most:
                break
        self.chosen = chosen.T
        sizes = np.bincount(self.groups[~self.own], minlength=len(self._shares)) + 1
        taken = np.bincount(self.groups[self.chosen & ~self.own], minlength=len(sizes))
        self._shares = (taken + 0.3) / sizes
