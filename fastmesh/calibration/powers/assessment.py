"""How good a twin is, what limits it, and which parts of the chip look broken."""

from dataclasses import dataclass

import numpy as np

from _fastmesh import Array
from ..diagnostics import Diagnostics
from .model import PowerMisfit
from .refining import Fit

NOTABLE = 0.02
"""An error above which the caller is warned."""

LOST = 0.08
"""An error at which a twin is of no use."""


_OUTLIER = 30
"""A record is an outlier if its squared error is over this many times the usual one."""

_MOST_OUTLIERS = 0.12
"""If more than this share of the records would be outliers, the model is to blame, and none is."""

_DIM = 30
"""The noise is measured on this percentage of the readings: the dimmest, in which a wrong phase
hardly shows.
"""

_EXACT = 1e-4
"""An error below this is put down to rounding, and to where the descent stopped."""

_UNEXPLAINED = 2.5
"""The model is the limit if the variance of its own records is over this many times that of the
noise.
"""

_OVERFITTED = 2
"""The records are too few if the held-out ones have over this many times the variance of the fitted
ones.
"""

_ODD_GAIN = 0.3
"""A heater is suspect if its gain differs from the usual one by over this share."""

_DEAD = 0.1
"""A heater is dead below this share of the usual gain, and a detector below its square."""

_MANY = 1 / 3
"""It is unlikely that more than this share of the heaters are broken."""


@dataclass(frozen=True)
class PowerDiagnostics(Diagnostics):
    """Here `error` is the mean `½ Σ |p − q|` of the light alone, without the dark levels."""

    noise: float
    """The share of the error that the detectors' noise alone would give."""
    inliers: Array
    """For the fitted records and then the held-out ones, whether each counts. Outliers do not."""

    @property
    def is_settled(self) -> bool:
        """Whether another start could hardly do better."""
        return self.limit == "nothing" or (self.noise > 0.45 and self.error < LOST)


def _inliers(ports: Array, residual: Array) -> Array:
    """A mask of the records that are no outliers.

    Errors that are common, or that cling to one input, are the model's, and so make no outliers.
    """
    squares = np.sum(residual**2, axis=1)
    usual = np.full(len(ports), np.median(squares))
    for port in np.flatnonzero(np.bincount(ports) >= 5):
        usual[ports == port] = max(np.median(squares), np.percentile(squares[ports == port], 70))
    inliers = squares <= _OUTLIER * usual + 1e-10
    return np.asarray(inliers | (inliers.mean() < 1 - _MOST_OUTLIERS))


def _distance(expected: Array, residual: Array) -> float:
    """The mean `½ Σ |p − q|` between the fractions of the light that were expected and those that
    were read.
    """
    light = (expected - residual).clip(0)
    fractions = [
        part / (part.sum(axis=1, keepdims=True) + 1e-300) for part in (expected.clip(0), light)
    ]
    return float(np.mean(abs(fractions[0] - fractions[1]).sum(axis=1)) / 2)


def _noise_floor(expected: Array, residual: Array) -> float:
    """The variance of the detectors' noise.

    Where the model expects almost no light, its mistakes can only add some. So readings that fall
    short there do so by noise.
    """
    # The share of each reading's noise that fitting the laser's power leaves in the residual.
    free = 1 - expected**2 / (np.sum(expected**2, axis=1, keepdims=True) + 1e-300)
    alive = expected.mean(axis=0) > 1e-3 * expected.mean()
    expected = expected[:, alive]
    excess = (-residual / np.sqrt(free + 1e-9))[:, alive]
    low, high = np.percentile(excess[expected <= np.percentile(expected, _DIM)], [3, 30])
    return float(((high - low) / 1.356) ** 2)  # their distance in a standard normal distribution


def diagnose(fit: Fit, fitted: PowerMisfit, held_out: PowerMisfit) -> PowerDiagnostics:
    """Tell what limits a fit, by comparing three variances of one reading.

    They are that about the model on the `fitted` records, that on the `held_out` ones, and that of
    the detectors' noise.
    """
    both = zip(fitted.compared(fit.model), held_out.compared(fit.model), strict=True)
    expected, residual = map(np.concatenate, both)
    inliers = _inliers(np.concatenate([fitted.ports, held_out.ports]), residual)
    is_held_out = np.arange(len(expected)) >= fitted.count
    old = inliers & ~is_held_out
    new = inliers & is_held_out if (inliers & is_held_out).any() else is_held_out
    n = expected.shape[1]
    on_old, on_new = (np.mean(residual[rows] ** 2) * n / (n - 1) for rows in (old, new))
    of_noise = _noise_floor(expected[old], residual[old])
    error = _distance(expected[new], residual[new])
    noise_share = float(min(np.sqrt(of_noise / (on_new + 1e-300)), 1))
    if error < _EXACT:
        return PowerDiagnostics(error, "nothing", noise_share, inliers)
    if on_old > _UNEXPLAINED * of_noise:
        return PowerDiagnostics(error, "model", noise_share, inliers)
    is_overfitted = on_new > _OVERFITTED * on_old
    return PowerDiagnostics(error, "records" if is_overfitted else "noise", noise_share, inliers)


def advice(diagnostics: PowerDiagnostics, scarce: bool) -> str:
    """The records are `scarce` if they may be too few to find the offsets at all."""
    if diagnostics.limit == "nothing":
        return "The records have no noise, and the twin matches them."
    if diagnostics.limit == "noise":
        return (
            f"The detectors' noise makes {diagnostics.noise:.0%} of that error. Less noise or more "
            "light would help most; more records would help less, and another design not at all."
        )
    if diagnostics.limit == "records":
        return "The twin fits its own records much better than others. More records would help."
    causes = (
        "another design would help: check the layout, the cell, which channel drives which "
        "shifter, the order of the ports, and whether the chip drifted or had no time to settle"
    )
    if diagnostics.error < NOTABLE:
        return f"The error grows with the light. Unless the noise does so too, {causes}."
    more = "More records at random drives may find the chip. If not," if scarce else "It seems that"
    return f"The model does not explain the chip. {more} {causes}."


def _odd_gains(gains: Array, errors: Array, seen: Array) -> dict[int, float]:
    """By channel, each gain that is clearly far from the median of those that were `seen`, as a
    share of that median. `errors` are their standard errors.
    """
    gains = abs(gains)  # with its offset and its gain both negated, an MZI splits light as before
    usual = np.median(gains[seen]) if seen.any() else 0.0
    if usual <= 0:
        return {}
    is_odd = seen & (abs(gains - usual) > np.maximum(_ODD_GAIN * usual, 4 * errors))
    return {int(channel): gains[channel] / usual for channel in np.flatnonzero(is_odd)}


def suspects(fit: Fit, ranges: Array, first_gains: Array) -> dict[int, str]:
    """What is odd about each heater that is unlike the others, by channel.

    Heaters are compared by their phase per squared drive, which does not depend on how far each was
    driven. If that makes many of them odd, the channels have their own units or resistances, and
    are compared by the phase that each spans in the records instead.

    Args:
        ranges: Of each channel's squared drives in the records.
        first_gains: Each heater's phase per squared drive, near a drive of 0.
    """
    seen = fit.seen & (ranges > 0)
    units = np.where(ranges > 0, ranges, 1)
    errors = fit.gain_errors / units
    odd, at_first = (_odd_gains(gains, errors, seen) for gains in (fit.gains / units, first_gains))
    by_span = _odd_gains(fit.gains, fit.gain_errors, seen)
    if len(odd) > max(_MANY * seen.sum(), len(by_span)):
        odd = by_span
    else:
        # Equal heaters that bend have other mean gains over other ranges, but one gain near 0.
        odd = {channel: gain for channel, gain in odd.items() if channel in at_first}
    found = {c: "dead" if g < _DEAD else f"{g:.0%} of the usual gain" for c, g in odd.items()}
    for channel in np.flatnonzero(ranges == 0).tolist():
        found[channel] = "never changed in the records, so its gain is unknown"
    return dict(sorted(found.items()))


def dead_detectors(fit: Fit) -> list[int]:
    efficiency = fit.model.efficiency
    return [*np.flatnonzero(efficiency < _DEAD**2 * np.median(efficiency)).tolist()]
