"""From the turns of two workers to a verdict.

A shared machine's speed drifts within seconds, so the two take turns every few milliseconds. A
process also has luck of its own, in where its code and arrays land, so each *round* has a new pair.
The rounds' ratios are the sample, and a workload gets more of them until it is decided.
"""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from .pairs import Pair, Side, Workload, pair_of

EXIT_CODES = {"ok": 0, "cannot tell": 0, "slower": 3}
"""For each verdict. Only a slowdown that is certain fails, so a noisy machine breaks no build."""

FEWEST_ROUNDS = 4
"""With fewer, Student's range is too wide to decide anything."""

_CONFIDENCE = 0.99
_LEAST_SCATTER = 0.012
"""A few rounds can agree by luck, so their scatter counts as at least what processes usually differ
by.
"""

_SECONDS_PER_ROUND = 4.0
"""The time that the trials of one round share."""

_MOST_EXACT = 1.5
"""The most seconds of it for one ordinary trial."""

_LEAST_COARSE = 0.04
"""The fewest seconds for a coarse trial."""

_MOST_COARSE = 0.5
"""The most seconds for a coarse trial."""


class Change(NamedTuple):
    """A new time over an old one, and the range in which the true ratio lies."""

    ratio: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        """`"ok"` rules out a slowdown of 10%, and `"slower"` rules out equal speed."""
        if self.low > 1.02 and self.ratio > 1.05:
            return "slower"
        return "ok" if self.high < 1.08 else "cannot tell"

    def __str__(self) -> str:
        if self.high == math.inf:
            return "too few rounds"
        return f"{self.ratio - 1:+.0%} ({self.low - 1:+.0%} to {self.high - 1:+.0%})"


def change_of(logs: list[float]) -> Change:
    """From the logarithms of the rounds' ratios."""
    from scipy.special import stdtrit

    mean = statistics.fmean(logs or [0])
    if len(logs) < FEWEST_ROUNDS:
        return Change(math.exp(mean), 0, math.inf)
    error = max(statistics.stdev(logs), _LEAST_SCATTER) / math.sqrt(len(logs))
    margin = stdtrit(len(logs) - 1, (1 + _CONFIDENCE) / 2) * error
    return Change(*(math.exp(mean + side * margin) for side in (0, -1, 1)))


class Trial:
    """One workload's rounds so far."""

    def __init__(
        self,
        workload: Workload,
        coarse: Callable[[list[float]], str] | None = None,
        is_long: bool = False,
    ) -> None:
        """With a `coarse` judge of the logarithms, rounds have fewer turns.

        A call that `is_long` gains nothing from one before it.
        """
        self.workload = workload
        self.coarse = coarse
        self.is_long = is_long
        self.logs: list[float] = []
        self.clocks: list[float] = []
        self.failures = ["", ""]

    def play(self, pair: Pair, seconds: float) -> None:
        self.failures = pair.prepare(self.workload, warm=not self.is_long)
        if not any(self.failures):
            unhindered, clock = pair.round(seconds, 2 if self.coarse else 8, 2 - self.is_long)
            self.logs.append(unhindered)
            self.clocks.append(clock)

    @property
    def change(self) -> Change:
        # The clock alone sees threads that queue for each other's core. On a busy machine it is too
        # noisy to clear a version, but it can still convict one.
        unhindered = change_of(self.logs)
        clock = change_of(self.clocks)
        convicts = not self.coarse and clock.low > 1.1 and unhindered.verdict != "slower"
        return clock if convicts else unhindered

    @property
    def verdict(self) -> str:
        return self.coarse(self.logs) if self.coarse else self.change.verdict

    @property
    def is_open(self) -> bool:
        return not any(self.failures) and self.verdict == "cannot tell"


def rounds(
    sides: tuple[Side, Side],
    groups: Sequence[tuple[dict[str, str], Collection[Trial]]],
    deadline: float,
) -> Iterator[None]:
    """Play the trials that are open, and yield after each round.

    The groups take turns, each with its variables of the environment. Fewer than the fewest rounds
    would decide nothing, so those run even after the `deadline`, which is a `time.time()`.
    """
    for number in itertools.count():
        waiting = [(variables, [t for t in own if t.is_open]) for variables, own in groups]
        if not (waiting := [group for group in waiting if group[1]]):
            return
        for variables, trials in waiting:
            if number >= FEWEST_ROUNDS and time.time() > deadline:
                return
            exact = _SECONDS_PER_ROUND / max(sum(not trial.coarse for trial in trials), 1)
            coarse = min(max(_SECONDS_PER_ROUND / 2 / len(trials), _LEAST_COARSE), _MOST_COARSE)
            with pair_of(*sides, variables) as pair:
                for trial in trials:
                    trial.play(pair, coarse if trial.coarse else min(exact, _MOST_EXACT))
            yield
