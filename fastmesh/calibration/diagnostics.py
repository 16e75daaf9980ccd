"""How good a fitted model is, and whether more measurements would make it better."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

Limit: TypeAlias = Literal["nothing", "noise", "records", "model"]
"""What keeps a model from being better.

- `"nothing"`: it is exact.
- `"noise"`: the noise of the readings explains its error.
- `"records"`: it fits its own measurements much better than others, so there were too few.
- `"model"`: even its own measurements differ from it by more than their noise. The chip is not of
  the assumed kind, or the fit has ended in a false minimum.
"""

PROGRESS = 0.85
"""An error has really fallen if it is below this share of the one before. Twice the measurements
should bring the share that is due to noise down to `1/√2`, and this is half that gain."""

_FRUITLESS_FITS = 2
"""One fit without progress may just be a false minimum, so measuring stops only at the second."""


@dataclass(frozen=True)
class Diagnostics:
    error: float
    """The model's relative error on measurements that it was not fitted to."""
    limit: Limit


class StoppingRule:
    """Decides when to stop fitting ever more measurements of a live chip."""

    def __init__(self, tolerance: float, most: int) -> None:
        """`tolerance` is the error that is good enough, and `most` a limit on the measurements."""
        self.tolerance = tolerance
        self.most = most
        self.best = math.inf
        self.fruitless = 0

    def is_done_after(self, error: float, count: int) -> bool:
        """Take note that a fit to `count` measurements had this error, and tell whether to stop."""
        if error > PROGRESS * self.best:
            self.fruitless += 1
        self.best = min(self.best, error)
        return error <= self.tolerance or count >= self.most or self.fruitless >= _FRUITLESS_FITS
