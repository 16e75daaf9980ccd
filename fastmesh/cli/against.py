"""Comparing a report of `fastmesh bench` with an earlier one.

The two runs cannot take turns, so each also times a *probe* that no release changes. A change has
to show both in seconds and relative to the probe, and its range covers the two.
"""

import contextlib
import json
import math
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._cgroup import cores
from .timing import Change

_OPERATIONS = "forward", "vjp"
_BETWEEN_RUNS = 0.02  # the relative scatter between processes, which no single run can show
_UNKNOWN_SCATTER = 0.08  # of a report from before version 0.3
_SIGMAS = 2.5
_MACHINE = "cpu", "threads", "vector_bits"
_ROW = "{:>6} {:>6}  {:<8} {:<24} {}"


@contextlib.contextmanager
def probe() -> Iterator[Callable[[], object]]:
    """Plain arithmetic on every core."""
    angles, count = np.linspace(0, 1, 200_000), cores()
    with ThreadPoolExecutor(count) as pool:
        yield lambda: [*pool.map(lambda _: np.sin(angles).sum(), range(count))]


def row_of(n: int, batch: int, rounds: dict[str, list[float]]) -> dict[str, Any]:
    """The best round of each workload, and the relative error of that."""
    row: dict[str, Any] = {"n": n, "batch": batch, "probe_rate": 1 / min(rounds.pop("probe"))}
    row |= {name: min(times) for name, times in rounds.items()}
    for name in _OPERATIONS:
        logs = np.log(rounds[f"{name}_seconds"])
        row[f"{name}_scatter"] = float(statistics.median(logs) - logs.min())
    return row


def read(path: Path) -> dict[str, Any]:
    try:
        report = dict(json.loads(path.read_bytes()))  # bytes, since PowerShell writes UTF-16
        if not report["results"]:
            raise ValueError("it has no results")
        for row in report["results"]:
            for key in ("n", "batch"):
                _checks.integer(key, row[key], 1)
            for name in _OPERATIONS:
                _checks.positive(f"{name}_seconds", row[f"{name}_seconds"])
                _checks.not_negative(f"{name}_scatter", row.get(f"{name}_scatter", 0))
            _checks.positive("probe_rate", row.get("probe_rate", 1))
        report["versions"] = dict(report.get("versions", {}))
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a report of fastmesh bench --json: {cause}") from None
    return report


def add_changes(row: dict[str, Any], earlier: dict[str, Any]) -> bool:
    """Put the changes in the row, if the earlier report has its size. True if one is a slowdown."""
    same = (
        old for old in earlier["results"] if (old["n"], old["batch"]) == (row["n"], row["batch"])
    )
    if (old := next(same, None)) is None:
        return False
    machine, row["changes"] = old.get("probe_rate", row["probe_rate"]) / row["probe_rate"], {}
    for name in _OPERATIONS:
        ratio, key = row[f"{name}_seconds"] / old[f"{name}_seconds"], f"{name}_scatter"
        scatter = math.hypot(row[key], old.get(key, _UNKNOWN_SCATTER), _BETWEEN_RUNS)
        margin, ends = math.exp(_SIGMAS * min(scatter, 10)), (ratio, ratio / machine)
        change = Change(ratio, min(ends) / margin, max(ends) * margin)
        row["changes"][name] = dict(
            zip(change._fields, change, strict=True), verdict=change.verdict
        )
    return any(change["verdict"] == "slower" for change in row["changes"].values())


def summary(report: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    changes = [change for row in report["results"] for change in row.get("changes", {}).values()]
    verdicts = {change["verdict"] for change in changes}

    def differences(old: dict[str, Any], new: dict[str, Any], keys: Any) -> list[str]:
        return [f"{key} {old.get(key)} -> {new[key]}" for key in keys if old.get(key) != new[key]]

    return {
        "verdict": next(
            (v for v in ("slower", "cannot tell", "ok") if v in verdicts), "cannot tell"
        ),
        "machine_differs": differences(earlier, report, _MACHINE),
        "versions_differ": differences(earlier["versions"], report["versions"], report["versions"]),
    }


def table(report: dict[str, Any]) -> str:
    lines, found = (
        ["", "", _ROW.format("n", "batch", "", "change of time", "").rstrip()],
        report["against"],
    )
    for row in report["results"]:
        for name, change in row.get("changes", {}).items():
            shown = Change(change["ratio"], change["low"], change["high"])
            lines.append(_ROW.format(row["n"], row["batch"], name, str(shown), change["verdict"]))
    lines.append("")
    if found["machine_differs"]:
        lines.append(
            f"The machines differ, which may explain it: {', '.join(found['machine_differs'])}"
        )
    if found["versions_differ"]:
        lines.append(f"Versions: {', '.join(found['versions_differ'])}")
    verdicts = {
        "slower": "SLOWER than before.",
        "cannot tell": "No clear slowdown, but 10% is not ruled out. Try more --seconds.",
        "ok": "No slowdown.",
    }
    return "\n".join([*lines, verdicts[found["verdict"]]])
