"""Comparing a report of `fastmesh bench` with an earlier one.

The two runs cannot take turns, and a shared machine's speed moves by half within seconds. So each
call is followed by a *probe* that no release changes, and what is compared is their ratio.
"""

import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from _fastmesh import checks
from .clock import one_call
from .rounds import Change

_OPERATIONS = "forward", "vjp"
_BETWEEN_RUNS = 0.015
"""The scatter of a time between processes, which no single run shows. It is some 1.5%."""

_SHARE_OF_WAVERING = 0.15
"""That scatter grows by this share of the probe's own."""

_PROBE_ERROR = 0.3  # of the correction that it makes
_UNKNOWN_SCATTER = 0.15  # of a single pass, or of a report from before version 0.3
_SIGMAS = 2.5
"""The standard errors on each side of a change, for a range of about 99%."""

_MOST_SPREAD = 0.25
"""There is a warning if the passes of one size differ by over this share."""

_MOST_WAITING = 0.1
"""There is one too if threads waited for a core for over this share of the time."""

_MACHINE = "cpu", "threads", "vector_bits"
_ROW = "{:>6} {:>6}  {:<8} {}"


def _probe() -> None:
    """Many small calls of NumPy slow down as our kernels do, when a core is shared."""
    values = np.ones(10)
    for _ in range(60):
        np.sum(2 * values)


def probed(calls: dict[str, Callable[[], object]], seconds: float) -> dict[str, Any]:
    """The logarithms of each operation's time in probes, and of every probe's seconds."""
    found: dict[str, Any] = {"probes": []}
    for name in _OPERATIONS:
        logs: list[float] = []
        end = time.perf_counter() + seconds
        while not logs or time.perf_counter() < end:
            own = min(one_call(calls[f"{name}_seconds"])[0] for _ in range(2))
            found["probes"].append(math.log(min(one_call(_probe)[0] for _ in range(2))))
            logs.append(math.log(own) - found["probes"][-1])
        found[name] = np.median(logs)
    return found


def row_of(passes: list[dict[str, Any]]) -> dict[str, float]:
    """The best seconds, the rates that turn them into probes, and the relative errors of those.

    `spread` is the most by which an operation's median pass was slower than its best. `waiting` is
    the share of the time in which a thread was ready but had no core, summed over the threads.
    """
    times = {key: [one[key] for one in passes] for key in passes[0] if key.endswith("_seconds")}
    row = {key: min(own) for key, own in times.items()}
    row["spread"] = max(float(np.median(own)) / min(own) for own in times.values()) - 1
    row["waiting"] = sum(one["waited"] for one in passes) / sum(one["elapsed"] for one in passes)
    wavering = np.concatenate([one["probes"] for one in passes]).std()
    for name in _OPERATIONS:
        logs = [one[name] for one in passes]
        seen = np.std(logs, ddof=1) / math.sqrt(len(logs)) if len(logs) > 1 else _UNKNOWN_SCATTER
        row[f"{name}_probe_rate"] = math.exp(np.mean(logs)) / row[f"{name}_seconds"]
        row[f"{name}_scatter"] = math.hypot(seen, _BETWEEN_RUNS + _SHARE_OF_WAVERING * wavering)
    return row


def noise_warning(rows: list[dict[str, Any]]) -> str | None:
    """Why these rows may be far off. A steady load slows all passes alike, and shows as waiting."""
    spread, waiting = (max(row[key] for row in rows) for key in ("spread", "waiting"))
    if waiting > _MOST_WAITING:
        cause = f"threads waited for a core for {min(waiting, 1):.0%} of the time"
    elif spread > _MOST_SPREAD:
        cause = f"the passes of one size differ by {spread:.0%}"
    else:
        return None
    return f"{cause}, so the machine is busy and the times may be far off; stop other work first"


def read(path: Path) -> dict[str, Any]:
    try:
        report = dict(json.loads(path.read_bytes()))  # bytes, since PowerShell writes UTF-16
        if not report["results"]:
            raise ValueError("it has no results")
        for row in report["results"]:
            for key in ("n", "batch"):
                checks.integer(key, row[key], 1)
            for name in _OPERATIONS:
                checks.positive(f"{name}_seconds", row[f"{name}_seconds"])
                checks.not_negative(f"{name}_scatter", row.get(f"{name}_scatter", 0))
                checks.positive(f"{name}_probe_rate", row.get(f"{name}_probe_rate", 1))
        report["versions"] = dict(report.get("versions", {}))
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a report of fastmesh bench --json: {cause}") from None
    return report


def add_changes(row: dict[str, Any], earlier: dict[str, Any], versions: dict[str, str]) -> None:
    """Put the changes in the row, if the earlier report has its size."""
    same = (
        old for old in earlier["results"] if (old["n"], old["batch"]) == (row["n"], row["batch"])
    )
    if (old := next(same, None)) is None:
        return
    row["changes"] = {}
    same_probe = all(earlier["versions"].get(key) == versions[key] for key in ("python", "numpy"))
    for name in _OPERATIONS:
        seconds, rate, scatter = (f"{name}_{key}" for key in ("seconds", "probe_rate", "scatter"))
        plain = row[seconds] / old[seconds]
        ratio = plain * row[rate] / old.get(rate, row[rate])
        uncertainties = (
            row[scatter],
            old.get(scatter, _UNKNOWN_SCATTER),
            _PROBE_ERROR * math.log(ratio / plain),
        )
        margin = math.exp(min(_SIGMAS * math.hypot(*uncertainties), 20))
        ends = (ratio,) if same_probe else (ratio, plain)
        row["changes"][name] = entry(Change(ratio, min(ends) / margin, max(ends) * margin))


def entry(change: Change) -> dict[str, Any]:
    return dict(zip(change._fields, change, strict=True), verdict=change.verdict)


def shown(entry: dict[str, Any]) -> str:
    return f"{Change(*(entry[key] for key in Change._fields))!s:<24} {entry['verdict']}"


def worst(entries: list[dict[str, Any]]) -> str:
    verdicts = {entry["verdict"] for entry in entries}
    return next((v for v in ("slower", "cannot tell", "ok") if v in verdicts), "cannot tell")


def conclusion(verdict: str, flag: str) -> str:
    unsure = f"No clear slowdown, but 10% is not ruled out. Try more {flag}."
    return {"slower": "SLOWER than before.", "ok": "No slowdown."}.get(verdict, unsure)


def summary(report: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    changes = [change for row in report["results"] for change in row.get("changes", {}).values()]

    def differences(old: dict[str, Any], new: dict[str, Any], keys: Any) -> list[str]:
        return [f"{key} {old.get(key)} -> {new[key]}" for key in keys if old.get(key) != new[key]]

    return {
        "verdict": worst(changes),
        "machine_differs": differences(earlier, report, _MACHINE),
        "versions_differ": differences(earlier["versions"], report["versions"], report["versions"]),
    }


def table(report: dict[str, Any]) -> str:
    lines = ["", "", _ROW.format("n", "batch", "", "change of time")]
    found = report["against"]
    for row in report["results"]:
        for name, change in row.get("changes", {}).items():
            lines.append(_ROW.format(row["n"], row["batch"], name, shown(change)))
    lines.append("")
    if found["machine_differs"]:
        lines.append(
            f"The machines differ, which may explain it: {', '.join(found['machine_differs'])}"
        )
    if found["versions_differ"]:
        lines.append(f"Versions: {', '.join(found['versions_differ'])}")
    return "\n".join([*lines, conclusion(found["verdict"], "--seconds")])
