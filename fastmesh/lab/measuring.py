"""Taking records from a live chip, until a twin of it is good enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, Seed, checks
from .. import _progress
from ..mesh import Mesh
from .fitting import FEWEST, fitted, usual_records, warn_if_poor
from .records import Records, checked_heaters, checked_limits, checked_records
from .twin import Twin

_MOST_GROWTH = 8
_FRUITLESS_FITS = 2


def _random_drives(limits: Array, rng: np.random.Generator) -> Array:
    """Even in their squares, so that the phases are about even."""
    (low, high), least = limits, np.clip(0, *limits)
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
    is left at the last drives that were measured.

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
    places, n = checked_heaters(design, heaters), design.n
    if not callable(measure):
        raise TypeError(f"measure must be a function of the drives and a port, got {measure!r}")
    bounds, rows = checked_limits(limits, len(places)), []
    if (bounds[0] == bounds[1]).all():
        raise ValueError("limits leave no channel any range")
    if records is not None:
        if len(parts := checks.listed("records", records, "drives, ports and powers")) != 3:
            raise ValueError("records must be the three arrays of drives, ports and powers")
        rows = [*zip(*checked_records(n, len(places), *parts), strict=True)]
    tolerance, entropy = checks.positive("tolerance", tolerance), checks.entropy(seed)
    count, shown = usual_records(design), _progress.wanted(progress)
    most = _MOST_GROWTH * count if most is None else checks.integer("most", most, FEWEST)

    def taken() -> Records:
        drives = np.reshape([row[0] for row in rows], (-1, len(places)))
        ports, powers = [row[1] for row in rows], np.reshape([row[2] for row in rows], (-1, n))
        return checked_records(n, len(places), drives, np.array(ports, int), powers)

    def take(count: int) -> None:
        with _progress.bar(shown, total=count, initial=len(rows), unit="record") as bar:
            for number in range(len(rows), count):
                drives = _random_drives(bounds, np.random.default_rng([entropy, number]))
                name, reading = "the result of measure", measure(drives.copy(), number % n)
                powers = checks.finite(name, checks.vector(name, reading, n)).astype(float)
                rows.append((drives, number % n, powers))
                bar.update()

    try:
        best, fruitless = np.inf, 0
        while True:
            take(min(count, most))
            twin, verdict = fitted(
                design, places, bounds, taken(), np.random.default_rng(entropy), shown
            )
            fruitless, best = fruitless + (twin.error > 0.85 * best), min(best, twin.error)
            done = twin.error <= tolerance or verdict.limit in ("noise", "nothing")
            if done or len(rows) >= most or fruitless == _FRUITLESS_FITS:
                break
            count = 2 * len(rows)
        warn_if_poor(twin)
    except BaseException as error:
        error.records = taken()  # type: ignore[attr-defined]
        error.add_note(f"Its .records has the {len(rows)} so far. To go on, pass it as records=.")
        raise
    return twin
