"""How good a model is, what limits it, and which parts of the chip look broken."""

from typing import Literal, NamedTuple

import numpy as np

from _fastmesh import Array
from .model import Misfit
from .refining import Fit

NOTABLE = 0.02
"""An error above which the caller is warned."""

LOST = 0.08
"""One at which a twin is of no use."""

_WILD, _MOST_WILD = 30, 0.12  # times the usual squared error; and the share of such records
_DIM = 30  # per cent of the readings, in which a wrong phase hardly shows
_EXACT = 1e-4
_ODD_GAIN, _DEAD = 0.3, 0.1  # of the usual gain or efficiency
_MANY = 1 / 3  # of the heaters: more are unlikely to be broken


class Verdict(NamedTuple):
    error: float
    """Of the light alone, without the dark levels, on the records that were kept back."""
    limit: Literal["nothing", "noise", "records", "model"]
    noise: float
    """The share of the error that the detectors' noise alone would give."""
    tame: Array
    """For the fitted records and then the others, whether it counts. Wild ones do not."""

    @property
    def is_settled(self) -> bool:
        """Whether another start could hardly do better."""
        return self.limit == "nothing" or (self.noise > 0.45 and self.error < LOST)


def _tame(ports: Array, residual: Array) -> Array:
    """Errors that are common, or that cling to one input, are the model's, and are not wild."""
    squares = np.sum(residual**2, axis=1)
    usual = np.full(len(ports), np.median(squares))
    for port in np.flatnonzero(np.bincount(ports) >= 5):
        usual[ports == port] = max(np.median(squares), np.percentile(squares[ports == port], 70))
    tame = squares <= _WILD * usual + 1e-10
    return np.asarray(tame | (tame.mean() < 1 - _MOST_WILD))


def _distance(seen: Array, residual: Array) -> float:
    light = (seen - residual).clip(0)
    shares = [part / (part.sum(axis=1, keepdims=True) + 1e-300) for part in (seen.clip(0), light)]
    return float(np.mean(abs(shares[0] - shares[1]).sum(axis=1)) / 2)


def _floor(seen: Array, residual: Array) -> float:
    """The variance of the detectors' noise.

    Where the model expects almost no light, its mistakes can only add some. So readings that fall
    short there do so by noise.
    """
    free = 1 - seen**2 / (np.sum(seen**2, axis=1, keepdims=True) + 1e-300)
    alive = seen.mean(axis=0) > 1e-3 * seen.mean()
    seen, excess = seen[:, alive], (-residual / np.sqrt(free + 1e-9))[:, alive]
    low, high = np.percentile(excess[seen <= np.percentile(seen, _DIM)], [3, 30])
    return float(((high - low) / 1.356) ** 2)  # their distance in a normal distribution


def judged(fit: Fit, fitted: Misfit, kept_back: Misfit) -> Verdict:
    both = zip(fitted.compared(fit.model), kept_back.compared(fit.model), strict=True)
    seen, residual = map(np.concatenate, both)
    tame = _tame(np.concatenate([fitted.ports, kept_back.ports]), residual)
    fresh, n = np.arange(len(seen)) >= fitted.count, seen.shape[1]
    old, fresh = tame & ~fresh, tame & fresh if (tame & fresh).any() else fresh
    own, new = (np.mean(residual[rows] ** 2) * n / (n - 1) for rows in (old, fresh))
    error, floor = _distance(seen[fresh], residual[fresh]), _floor(seen[old], residual[old])
    rest = float(min(np.sqrt(floor / (new + 1e-300)), 1)), tame
    if error < _EXACT:
        return Verdict(error, "nothing", *rest)
    if own > 2.5 * floor:
        return Verdict(error, "model", *rest)
    return Verdict(error, "records" if new > 2 * own else "noise", *rest)


def advice(verdict: Verdict, scarce: bool) -> str:
    """The records are `scarce` if they may be too few to find the offsets at all."""
    if verdict.limit == "nothing":
        return "The records have no noise, and the twin matches them."
    if verdict.limit == "noise":
        return (
            f"The detectors' noise makes {verdict.noise:.0%} of that error. Less noise or more "
            "light would help most; more records would help less, and another design not at all."
        )
    if verdict.limit == "records":
        return "The twin fits its own records much better than others. More records would help."
    causes = (
        "another design would help: check the layout, the cell, which channel drives which "
        "shifter, the order of the ports, and whether the chip drifted or had no time to settle"
    )
    if verdict.error < NOTABLE:
        return f"The error grows with the light. Unless the noise does so too, {causes}."
    more = "More records at random drives may find the chip. If not," if scarce else "It seems that"
    return f"The model does not explain the chip. {more} {causes}."


def _odd_gains(gains: Array, errors: Array, seen: Array) -> dict[int, float]:
    """By channel, the gains that are clearly far from the median of those `seen`, over it."""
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
    seen, units = fit.seen & (ranges > 0), np.where(ranges > 0, ranges, 1)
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
