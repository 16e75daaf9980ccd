"""Filling in a smooth, resonant function from few samples, and choosing those samples.

The fit is the AAA algorithm of Nakatsukasa, Sète and Trefethen, with one denominator for all
entries, since the entries of an S-matrix share their poles. That takes about half the samples of
SciPy's `AAA`, which fits one entry at a time.

A resonance between two samples shows in them through its tails, and the fit then has a pole
there. Each round asks for the points where successive fits differ most, the peak of a pole that
no sample has come near, and the middle of the widest gap. The work ends when whole rounds have
been predicted before they were solved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastmesh import Array

_FIRST = 8
"""The samples of the first round."""

_ROUND = 4
"""Those of each later one. Both are fixed, so that the result does not depend on the number of
workers.
"""

_MARGIN = 0.3  # of the tolerance, for the points that are never solved
_FIT = 0.01  # of the tolerance: what a fit may leave at the samples
_MOST_SAMPLES = 96  # of one fit; a band that needs more is halved
_MOST_ENTRIES = 16  # combinations of the entries that choose the denominator


class _Barycentric(NamedTuple):
    """`Σ w·f/(z − nodes)` over `Σ w/(z − nodes)`."""

    nodes: Array
    values: Array
    weights: Array

    @np.errstate(all="ignore")
    def __call__(self, z: Array) -> Array:
        terms = self.weights / (z[:, None] - self.nodes)
        found = terms @ self.values / terms.sum(axis=1, keepdims=True)
        at, node = np.nonzero(z[:, None] == self.nodes)
        found[at] = self.values[node]
        return np.asarray(found)

    @np.errstate(all="ignore")
    def peaks(self) -> tuple[Array, Array]:
        """The poles, and the largest residue of each."""
        from scipy import linalg

        arrow = np.diag(np.append(0j, self.nodes))
        unit = np.eye(len(self.nodes) + 1)
        arrow[0, 1:] = self.weights
        arrow[1:, 0] = 1
        unit[0, 0] = 0
        poles = linalg.eigvals(arrow, unit)
        poles = poles[np.isfinite(poles)]
        inverse = 1 / (poles[:, None] - self.nodes)
        tops = np.abs(inverse * self.weights @ self.values).max(axis=1, initial=0)
        return poles, np.nan_to_num(tops / np.abs(inverse**2 @ self.weights))


def _fit(z: Array, f: Array, tolerance: float) -> _Barycentric:
    """The AAA fit of the rows `f` at the points `z`.

    It makes the worst point a node, takes the weights that minimize the linearized error at all
    other points, and repeats.
    """
    left, sizes, _ = np.linalg.svd(f, full_matrices=False)
    rank = int(np.clip(np.sum(sizes > tolerance), 1, _MOST_ENTRIES))
    parts = left[:, :rank] * sizes[:rank]
    used = np.zeros(len(z), bool)
    errors = np.abs(f - f.mean(axis=0)).max(axis=1)
    while True:
        used[np.where(used, -1, errors).argmax()] = True
        differences = parts[~used].T[:, :, None] - parts[used].T[:, None, :]
        loewner = (differences / (z[~used, None] - z[used])).reshape(-1, used.sum())
        weights = np.linalg.svd(np.linalg.qr(loewner, "r"))[2][-1].conj()
        fit = _Barycentric(z[used], f[used], weights)
        errors = np.nan_to_num(np.abs(fit(z) - f).max(axis=1), nan=np.inf)
        # One more node would leave fewer equations than weights.
        if errors.max() <= tolerance or rank * (len(z) - used.sum() - 1) < used.sum():
            return fit


def _next_points(z: Array, known: Array, spread: Array, peaks: list[int]) -> list[int]:
    """Points to solve, each in another gap between the samples while there are enough gaps."""
    taken = known.copy()
    chosen = []
    spread = spread.copy()
    for turn in range(min(_ROUND, int(np.sum(~known)))):
        solved = np.flatnonzero(taken)
        gap = np.searchsorted(solved, np.arange(len(z))).clip(1, len(solved) - 1)
        clearance = np.minimum(z - z[solved[gap - 1]], z[solved[gap]] - z)
        waiting = [peak for peak in peaks if not taken[peak]]
        if turn == _ROUND - 1 or not (waiting or spread[~taken].any()):
            point = int(clearance.argmax())
        else:
            point = waiting[0] if waiting else int(np.where(taken, -1, spread).argmax())
        chosen.append(point)
        taken[point] = True
        spread[gap == gap[point]] = 0
    return chosen


def _unvisited(fit: _Barycentric, z: Array, known: Array, tolerance: float) -> list[int]:
    """The point nearest to each narrow pole that matters there, if it is far from all samples."""
    found = []
    for pole, residue in zip(*fit.peaks(), strict=True):
        distances = np.abs(z - pole)
        point = int(distances.argmin())
        if residue > tolerance * distances[point] and distances[known].min() > 3 * distances[point]:
            found.append(point)
    return found


def _band(
    z: Array, values: Array, known: Array, solve: Callable[[Array], Array], tolerance: float
) -> None:
    """Fill `values`. All three arrays are views, and `z` rises."""

    def learn(points: Array) -> None:
        points = np.unique(points[~known[points]])
        values[points] = solve(z[points])
        known[points] = True

    if len(z) <= 2 * _FIRST:
        return learn(np.arange(len(z)))
    wanted = z[0] + (z[-1] - z[0]) * (1 - np.cos(np.linspace(0, np.pi, _FIRST))) / 2
    nearest = np.abs(z[:, None] - wanted).argmin(axis=0)
    learn(nearest if known.sum() < _FIRST else nearest[[0, -1]])
    earlier = np.zeros_like(values)
    passed = 0
    while not known.all():
        if known.sum() > _MOST_SAMPLES:
            for half in (slice(len(z) // 2), slice(len(z) // 2, None)):
                _band(z[half], values[half], known[half], solve, tolerance)
            return None
        fit = _fit(z[known], values[known], _FIT * tolerance)
        guess = fit(z)
        spread = np.nan_to_num(np.abs(guess - earlier).max(axis=1), nan=np.inf)
        peaks = _unvisited(fit, z, known, _MARGIN * tolerance)
        if passed and not peaks and spread[~known].max() <= _MARGIN * tolerance:
            values[~known] = guess[~known]
            return None
        points = np.array(_next_points(z, known, spread, peaks if passed else peaks[:1]))
        learn(points)
        passed = np.abs(guess[points] - values[points]).max() <= _MARGIN * tolerance
        earlier = guess
    return None


def fill(z: Array, size: int, solve: Callable[[Array], Array], tolerance: float) -> Array:
    """A function with `size` entries at the rising points `z`, each within `tolerance`.

    `solve` gives its exact rows at some of those points.
    """
    values = np.zeros((len(z), size), complex)
    _band(z, values, np.zeros(len(z), bool), solve, tolerance)
    return values
