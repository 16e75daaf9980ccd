"""Taking records from a live chip, until a twin of it is good enough."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from ... import _progress
from ...mesh import Mesh
from ..diagnostics import StoppingRule
from .fitting import fitted, warn_if_poor
from .needs import FEWEST, check_memory, check_records, usual_records
from .records import Records, checked_heaters, checked_limits, checked_records
from .twin import Twin

_MOST_GROWTH = 8
"""By default, the records may be doubled three times."""


class _RecordBuffer:
    """Records in arrays that are allocated beforehand, so handing them over takes no memory."""

    def __init__(self, earlier: Records) -> None:
        self.arrays = [*earlier]
        self.count = len(earlier.ports)

    def reserve(self, count: int) -> None:
        larger = [np.empty((count, *array.shape[1:]), array.dtype) for array in self.arrays]
        for new, old in zip(larger, self.records(), strict=True):
            new[: self.count] = old
        self.arrays = larger

    def append(self, *record: Any) -> None:
        for array, value in zip(self.arrays, record, strict=True):
            array[self.count] = value
        self.count += 1

    def records(self) -> Records:
        return Records(*(checks.frozen(array[: self.count]) for array in self.arrays))


def _random_drives(limits: Array, rng: np.random.Generator) -> Array:
    """One drive for each channel, within `limits` of shape (2, channels).

    Heat grows as the square of the drive, so the square is what is drawn uniformly. The phases are
    then about uniform too. Each drive has the sign of its channel's larger limit.
    """
    low, high = limits
    least = np.clip(0, *limits)
    end = np.where(high >= -low, high, low)
    return np.clip(np.sign(end) * np.sqrt(rng.uniform(least**2, end**2)), low, high)


def measure_twin(
    design: Mesh,
    measure: Callable[[Array, int], ArrayLike],
    limits: tuple[ArrayLike, ArrayLike],
    *,
    heaters: ArrayLike | None = None,
    records: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
    tolerance: float = 0.01,
    most: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Twin:
    """A model of a live chip, as `fit_twin` gives it, from as many records as help.

    Whatever exception ends the run, Ctrl-C too, has all `records` so far as an attribute. The chip
    is left at the last drives that were measured. No record is taken for a fit that would not have
    the memory, or that would have far too few.

    Args:
        measure: `measure(drives, port)` sets the drives, lights that input, waits for the chip to
            settle, and gives the `n` output powers.
        limits: The lowest and the highest drive, each a number or one per channel.
        heaters: For each channel, the place in `design.phases` that it drives. By default all.
        records: The drives, ports and powers of an earlier run, from which to go on.
        tolerance: The error that is good enough. The records are doubled while that helps.
        most: A limit on the records. By default, 8 times as many as the first fit takes.
        seed: Of the drives and the fit.
        progress: Whether to draw a bar on standard error. None draws it on a terminal.
    """
    places = checked_heaters(design, heaters)
    n = design.n
    if not callable(measure):
        raise TypeError(f"measure must be a function of the drives and a port, got {measure!r}")
    bounds = checked_limits(limits, len(places))
    if (bounds[0] == bounds[1]).all():
        raise ValueError("limits leave no channel any range")
    parts: list[Any] = [np.empty((0, len(places))), np.empty(0, int), np.empty((0, n))]
    if records is not None:
        parts = checks.listed("records", records, "drives, ports and powers")
        if len(parts) != 3:
            raise ValueError("records must be the three arrays of drives, ports and powers")
    log = _RecordBuffer(checked_records(n, len(places), *parts))
    tolerance = checks.positive("tolerance", tolerance)
    entropy = checks.entropy(seed)
    usual = usual_records(design)
    shown = _progress.wanted(progress)
    most = _MOST_GROWTH * usual if most is None else checks.integer("most", most, FEWEST)

    def take(count: int) -> None:
        log.reserve(count)
        with _progress.bar(shown, total=count, initial=log.count, unit="record") as bar:
            for number in range(log.count, count):
                drives = _random_drives(bounds, np.random.default_rng([entropy, number]))
                name = "the result of measure"
                reading = measure(drives.copy(), number % n)
                log.append(drives, number % n, checks.finite(name, checks.vector(name, reading, n)))
                bar.update()

    try:
        count = max(min(usual, most), log.count)
        check_memory(design, len(places), count)
        check_records(design, count, f"most is {most}")
        rule = StoppingRule(tolerance, most)
        while True:
            take(count)
            rng = np.random.default_rng(entropy)
            twin, diagnostics = fitted(design, places, bounds, log.records(), rng, shown)
            is_done = rule.is_done_after(max(twin.error, diagnostics.error), count)
            if is_done or diagnostics.limit in ("noise", "nothing"):
                break
            count = min(2 * count, most)
            try:
                check_memory(design, len(places), count)
            except MemoryError as refusal:
                warnings.warn(f"no more records are taken, since {refusal}", stacklevel=2)
                break
        warn_if_poor(twin, diagnostics)
    except BaseException as error:
        error.records = log.records()  # type: ignore[attr-defined]
        error.add_note(f"Its .records has the {log.count} so far. To go on, pass it as records=.")
        raise
    return twin
