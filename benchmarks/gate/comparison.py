"""The installed commit against an unpacked one, call by call.

A shared machine's speed drifts within seconds, so the two take turns every few milliseconds. A
process also has luck of its own, in where its code and arrays land, so each *round* has a new pair.
The rounds' ratios are the sample, and a workload gets more of them until it is decided.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scipy import stats

from fastmesh.cli.timing import Change
from .. import workloads

_ROOT = Path(__file__).resolve().parents[2]
_FEWEST_ROUNDS, _SECONDS_PER_ROUND = 4, 6.0
_CONFIDENCE, _LEAST_SCATTER = 0.99, 0.012
_LEAST_BYTES = 2**16
_START = (
    "import runpy, sys; sys.path[:0] = sys.argv[2:]; sys.path.append(sys.argv[1]); "
    "runpy.run_module('benchmarks.gate.worker', run_name='__main__')"
)


class Pair:
    """A worker for the base, and one for HEAD."""

    def __init__(self, processes: list[Any]) -> None:
        self.processes = processes

    def _send(self, side: int, request: tuple[Any, ...]) -> None:
        print(json.dumps(request), file=self.processes[side].stdin, flush=True)

    def _answer(self, side: int) -> Any:
        if not (line := self.processes[side].stdout.readline()):
            raise RuntimeError(f"the process of {('BASE', 'HEAD')[side]} died")
        return json.loads(line)

    def one(self, side: int, *request: Any) -> Any:
        self._send(side, request)
        return self._answer(side)

    def both(self, *request: Any) -> list[Any]:
        """At the same time."""
        for side in range(2):
            self._send(side, request)
        return [self._answer(side) for side in range(2)]


@contextmanager
def _pair(base: Path) -> Iterator[Pair]:
    # An idle worker's OpenMP threads would spin during the other's turn.
    environment = os.environ | {"KMP_BLOCKTIME": "0", "OMP_WAIT_POLICY": "passive"}
    options: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment}
    command = [sys.executable, "-P", "-c", _START, _ROOT]
    with (
        subprocess.Popen([*command, base], text=True, **options) as old,
        subprocess.Popen(command, text=True, **options) as new,
    ):
        yield Pair([old, new])


def change_of(logs: list[float]) -> Change:
    """From the logarithms of the rounds' ratios."""
    mean = statistics.fmean(logs)
    if len(logs) < _FEWEST_ROUNDS:
        return Change(math.exp(mean), 0, math.inf)
    error = max(statistics.stdev(logs), _LEAST_SCATTER) / math.sqrt(len(logs))
    margin = stats.t.ppf((1 + _CONFIDENCE) / 2, len(logs) - 1) * error
    return Change(*(math.exp(mean + side * margin) for side in (0, -1, 1)))


def _round(pair: Pair, name: str, seconds: float) -> list[float]:
    """The logarithm of the median ratio, by each of the worker's two measures."""
    logs, end = [], time.monotonic() + seconds
    while len(logs) < 8 or time.monotonic() < end or len(logs) % 4:
        turn = len(logs)
        times = {
            side: pair.one(side, "seconds", name, turn // 2) for side in (turn % 2, 1 - turn % 2)
        }
        logs.append([math.log(new / old) for old, new in zip(times[0], times[1], strict=True)])
    return [statistics.median(measure) for measure in zip(*logs, strict=True)]


def _times(base: Path, names: list[str], deadline: float) -> dict[str, Change]:
    rounds: dict[str, list[list[float]]] = {name: [] for name in names}
    changes = {}
    while names and (not changes or time.monotonic() < deadline):
        with _pair(base) as pair:
            for name in names:
                pair.both("prepare", name)
            for name in names:
                rounds[name].append(_round(pair, name, min(_SECONDS_PER_ROUND / len(names), 1.5)))
                unhindered, clock = map(change_of, map(list, zip(*rounds[name], strict=True)))
                # The clock alone sees threads that queue for each other's core. On a busy machine
                # it is too noisy to clear a commit, but it can still convict one.
                is_queued = clock.low > 1.1 and unhindered.verdict != "slower"
                changes[name] = clock if is_queued else unhindered
        names = [name for name in names if changes[name].verdict == "cannot tell"]
    return changes


def _memory(old: int, new: int) -> dict[str, Any]:
    ratio = max(new, _LEAST_BYTES) / max(old, _LEAST_BYTES)
    return {"memory": ratio, "problems": ["more memory"] * (ratio > 1.07)}


def _prepared(pair: Pair, name: str, rows: dict[str, Any]) -> bool:
    old, new = pair.both("prepare", name)
    if new:
        rows[name] = {"problems": [f"fails: {new}"]}
    elif old:
        rows[name] = {"problems": [], "note": f"not compared, as BASE gives {old}"}
    return not (old or new)


def run(folder: Path) -> dict[str, float]:
    """Compare with the tree `base` in this folder, write `result.json`, and give the ratios."""
    base, deadline = folder / "base", json.loads((folder / "deadline.json").read_text())
    rows: dict[str, Any] = {}
    with _pair(base) as pair:  # this one also compiles, which must count in no peak
        if [Path(file).is_relative_to(base) for file in pair.both("origin")] != [True, False]:
            raise RuntimeError("the workers did not import the two commits")
        timed = [name for name in workloads.GATED if _prepared(pair, name, rows)]
        rows |= {name: _memory(*pair.both("allocated", name)) for name in timed}
        large = [name for name in workloads.LARGE if _prepared(pair, name, rows)]
    for name in large:
        with _pair(base) as pair:
            pair.both("prepare", name)
            rows[name] = _memory(*pair.both("resident"))
            old, new = (pair.one(side, "shared", name) for side in range(2))
            rows[name]["problems"] += ["lost its threads"] * (old > 0.1 and new < old / 4)
    changes = _times(base, timed, time.monotonic() + deadline - time.time())
    for name, change in changes.items():
        rows[name]["time"] = change
    ordered = {name: rows[name] for name in workloads.GATED | workloads.LARGE}
    (folder / "result.json").write_text(json.dumps(ordered))
    return {name: change.ratio for name, change in changes.items()}
