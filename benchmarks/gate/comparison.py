"""The installed commit against an unpacked one, call by call.

A shared machine's speed drifts within seconds, so the two take turns every few milliseconds. A
process also has luck of its own, in where its code and arrays land, so each *round* has a new pair.
The rounds' ratios are the sample, and a workload gets more of them until it is decided.
"""

import json
import math
import statistics
import time
from pathlib import Path
from typing import Any

from scipy import stats

from fastmesh.cli.timing import Change
from .. import codes, workloads
from .pairs import Pair, pair_of

_FEWEST_ROUNDS, _SECONDS_PER_ROUND, _SECONDS_PER_CELL = 4, 5.0, 0.04
_CONFIDENCE, _LEAST_SCATTER = 0.99, 0.012
_LEAST_BYTES = 2**16
_UNTIMED = {"time": Change(1, 0, math.inf), "verdict": "cannot tell"}
_NO_KERNELS = "Maxwell solves"


def change_of(logs: list[float]) -> Change:
    """From the logarithms of the rounds' ratios."""
    mean = statistics.fmean(logs)
    if len(logs) < _FEWEST_ROUNDS:
        return Change(math.exp(mean), 0, math.inf)
    error = max(statistics.stdev(logs), _LEAST_SCATTER) / math.sqrt(len(logs))
    margin = stats.t.ppf((1 + _CONFIDENCE) / 2, len(logs) - 1) * error
    return Change(*(math.exp(mean + side * margin) for side in (0, -1, 1)))


def verdict_on_cell(logs: list[float]) -> str:
    """The map has many cells, some of them slow, so it looks for 25% and clears a cell early."""
    change = change_of(logs)
    if change.low > 1.05 and change.ratio > 1.15:
        return "slower"
    is_level = len(logs) >= 2 and change.ratio < 1.1 and max(logs) < math.log(1.2)
    is_level |= len(logs) >= 2 * _FEWEST_ROUNDS and change.ratio < 1.15
    return "ok" if is_level or change.high < 1.22 else "cannot tell"


def _judged(name: str, rounds: list[list[float]]) -> dict[str, Any]:
    logs, clocks = map(list, zip(*rounds, strict=True))
    if name in workloads.MAP:
        return {"time": change_of(logs), "verdict": verdict_on_cell(logs)}
    # The clock alone sees threads that queue for each other's core. On a busy machine it is too
    # noisy to clear a commit, but it can still convict one.
    unhindered, clock = change_of(logs), change_of(clocks)
    change = clock if clock.low > 1.1 and unhindered.verdict != "slower" else unhindered
    return {"time": change, "verdict": change.verdict}


def _time(base: Path, rows: dict[str, dict[str, Any]], deadline: float) -> None:
    """Give rounds to the rows that are undecided, with the kinds of code in turn."""
    rounds: dict[tuple[str, str], list[list[float]]] = {}
    while any(row.get("verdict") == "cannot tell" for own in rows.values() for row in own.values()):
        for kind, own in rows.items():
            names = [name for name, row in own.items() if row.get("verdict") == "cannot tell"]
            if rounds and time.time() > deadline:
                return
            if not names:
                continue
            share = min(_SECONDS_PER_ROUND / max(len(workloads.GATED.keys() & names), 1), 1.5)
            cell = max(_SECONDS_PER_CELL, min(_SECONDS_PER_ROUND / 2 / len(names), 0.5))
            with pair_of(base, codes.kinds()[kind]) as pair:
                for name in (name for name in names if _prepared(pair, name, own)):
                    length = (cell, 2) if name in workloads.MAP else (share, 8)
                    rounds.setdefault((kind, name), []).append(pair.round(name, *length))
                    own[name] |= _judged(name, rounds[kind, name])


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


def _first_look(base: Path, variables: dict[str, str], names: list[str]) -> dict[str, Any]:
    """Which workloads run, and their memory. This also compiles, which must count in no peak."""
    rows: dict[str, Any] = {}
    with pair_of(base, variables) as pair:
        if [Path(file).is_relative_to(base) for file in pair.both("origin")] != [True, False]:
            raise RuntimeError("the workers did not import the two commits")
        for name in (name for name in names if _prepared(pair, name, rows)):
            rows[name] = _memory(*pair.both("allocated", name)) | _UNTIMED
    return rows


def _large(base: Path, name: str) -> dict[str, Any]:
    rows: dict[str, Any] = {}
    with pair_of(base, {}) as pair:
        if _prepared(pair, name, rows):
            rows[name] = _memory(*pair.both("resident"))
            old, new = (pair.one(side, "shared", name) for side in range(2))
            rows[name]["problems"] += ["lost its threads"] * (old > 0.1 and new < old / 4)
    return rows


def run(folder: Path) -> dict[str, float]:
    """Compare with the tree `base` in this folder, write `result.json`, and give the ratios."""
    base, deadline = folder / "base", json.loads((folder / "deadline.json").read_text())
    rows: dict[str, dict[str, Any]] = {}
    for kind, variables in codes.kinds().items():
        names = [name for name in workloads.GATED if not (rows and name == _NO_KERNELS)]
        rows[kind] = _first_look(base, variables, names)
        rows[kind] |= {name: {"problems": []} | _UNTIMED for name in workloads.MAP}
    native = next(iter(rows.values()))
    for name in workloads.LARGE:
        native |= _large(base, name)
    _time(base, rows, deadline)
    (folder / "result.json").write_text(json.dumps(rows))
    return {name: native[name]["time"][0] for name in workloads.GATED if "time" in native[name]}
