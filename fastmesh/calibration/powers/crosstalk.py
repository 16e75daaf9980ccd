"""Choosing which entries of the coupling matrix the records show to be more than 0.

The drives are set at random, so those of different channels are nearly uncorrelated. Each channel's
column `c` of the coupling matrix is then a linear regression of its own, whose cost is

    cᵀ·A·c/2 − b·c,    with A = spread·curvature + prior.

All columns are solved side by side, by *forward selection*. Each starts with the heater's own
entry, and then takes the entry that lowers the cost most, for as long as that gain is significant.
After the entries so far have been eliminated, the gain of entry `j` is `bⱼ²/Aⱼⱼ/2`, and `bⱼ/√Aⱼⱼ`
is its size in standard errors. The elimination is a Cholesky factorization of `A`, one row at a
time.

Crosstalk is common between neighbours and rare far away. So the entries are put in *distance
classes*, and each class has the threshold of Benjamini and Hochberg: an entry is significant if its
p-value is below `_FALSE_DISCOVERIES` times the share of its class that is taken.
"""

from statistics import NormalDist

import numpy as np

from _fastmesh import Array
from ...mesh import Mesh, hardware_of

_FALSE_DISCOVERIES = 0.2
"""The share of the chosen entries that may be noise. It is generous, because a false entry is small
and does little harm, while a missing one biases all others."""

_NEAREST = 3
"""The first class has a heater's own shifter and so many others. Each further one is twice as
large.
"""

_MOST_WORK = 4e9
"""The multiply-adds of one selection, which limit the entries of each channel on a large chip."""


class CrosstalkPattern:
    """Which entries of the coupling matrix, of shape (shifters, channels), the model has."""

    def __init__(self, design: Mesh, heaters: Array) -> None:
        along, across = hardware_of(design).architecture.places
        lengthwise = 2 * (along[:, None] - along[heaters])  # a column counts as two ports
        distance = np.hypot(lengthwise, across[:, None] - across[heaters])
        ranks = distance.argsort(axis=0, kind="stable").argsort(axis=0)
        self._classes = np.log2(1 + ranks / (_NEAREST + 1)).astype(int)
        self._taken_shares = 0.5 / 4.0 ** np.arange(self._classes.max() + 1)
        """For each class, the share of its entries that was taken last time. This is a
        first guess.
        """
        self._heaters = heaters
        self.own = np.arange(len(along))[:, None] == heaters
        """A mask of each heater's own entry."""
        self.chosen = self.own
        """A mask of all entries that the model has."""

    def choose(self, curvature: Array, spreads: Array, b: Array, prior: float, most: int) -> None:
        """Choose the entries afresh.

        Args:
            curvature: (shifters, shifters): that of one record's cost by the phases, on average.
            spreads: For each channel, the sum over the records of its squared heat.
            b: (shifters, channels): minus the cost's slope where the coupling is 0.
            prior: The inverse of the variance of each entry's prior.
            most: A limit on the entries of crosstalk. The clearest of each channel come first.
        """
        tails = _FALSE_DISCOVERIES * self._taken_shares / 2
        thresholds = np.square([*map(NormalDist().inv_cdf, tails)])[self._classes.T]
        channels, shifters = thresholds.shape
        steps = min(shifters, max(int(np.sqrt(_MOST_WORK / thresholds.size)), 2))

        # These have a row for each channel. `b` and `diagonal` are what the elimination leaves.
        b = b.T.copy()
        diagonal = spreads[:, None] * curvature.diagonal() + prior
        chosen = np.zeros(thresholds.shape, bool)
        cholesky = np.empty((channels, steps, shifters), np.float32)
        active = np.arange(channels)  # those that are still taking entries
        picks = self._heaters  # the entry that each of them takes next
        for step in range(steps):
            earlier = cholesky[active, :step]
            earlier_at_picks = earlier[np.arange(len(active)), :, picks]
            row = spreads[active, None] * curvature[picks]
            row -= (earlier_at_picks[:, None] @ earlier)[:, 0]
            pivot = np.sqrt(diagonal[active, picks])[:, None]
            row = row / pivot
            cholesky[active, step] = row
            b[active] -= row * b[active, picks, None] / pivot
            diagonal[active] = np.maximum(diagonal[active] - row**2, prior)
            chosen[active, picks] = True

            excess = np.where(chosen, -1, b**2 / diagonal - thresholds)[active]
            goes_on = excess.max(axis=1) > 0
            active = active[goes_on]
            picks = excess.argmax(axis=1)[goes_on]
            if not goes_on.any() or chosen.sum() + len(active) > channels + most:
                break
        self.chosen = chosen.T

        sizes = np.bincount(self._classes[~self.own], minlength=len(self._taken_shares)) + 1
        taken = np.bincount(self._classes[self.chosen & ~self.own], minlength=len(sizes))
        self._taken_shares = (taken + 0.3) / sizes  # never 0, so that a class can always gain one
