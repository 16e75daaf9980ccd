"""This environment against another one, call by call."""

import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from . import passes, reports
from .pairs import Side, Workload, pair_of
from .rounds import Trial, rounds

CASES = (64, 16), (1, 512), (256, 256), (4096, 64)
"""`(batch, n)`: a small call, and one for each way through a mesh."""


def python_at(path: Path) -> str | None:
    """The interpreter that a path stands for, if any. Links are kept: they name an environment."""
    if path.is_dir():
        inside = (path / name for name in ("bin/python", "Scripts/python.exe", "python.exe"))
        if found := next(filter(Path.is_file, inside), None):
            return str(found.absolute())
        raise ValueError(f"{path} is a folder with no Python in it")
    if not path.name.lower().startswith(("python", "pypy")) or path.suffix.lower() == ".json":
        return None
    return shutil.which(os.path.abspath(path) if path.exists() else path)


def own_workloads(texts: list[str]) -> dict[str, Workload]:
    found = {}
    for text in texts:
        file, _, function = text.rpartition(":")
        if not (file.endswith(".py") and function.isidentifier()):
            raise ValueError(f"--workload takes FILE.py:FUNCTION, got {text!r}")
        found[text] = Workload(str(Path(file).resolve(strict=True)), function)
    return found


def mesh_workloads(cases: list[tuple[int, int]], *design: str) -> dict[str, Workload]:
    return {
        f"{operation}, n = {n}, batch = {batch}": Workload(
            passes.__file__, "one_pass", (operation, n, batch, *design)
        )
        for batch, n in cases
        for operation in ("forward", "vjp")
    }


def compare(python: str, workloads: dict[str, Workload], minutes: float) -> dict[str, Any]:
    """After the fewest rounds that can decide, none starts once the time is up."""
    sides = Side(python), Side(sys.executable)
    deadline = time.time() + 60 * minutes
    trials = {name: Trial(workload) for name, workload in workloads.items()}
    with pair_of(*sides, {}) as pair:
        old, new = found = pair.both("environment")
    for side, environment in zip(sides, found, strict=True):
        if isinstance(environment, str):
            raise ValueError(f"{side.python} cannot import fastmesh: {environment}")
    with tqdm(desc="timed", unit=" rounds", disable=None, leave=False) as bar:
        for _ in rounds(sides, [({}, trials.values())], deadline):
            for name, trial in trials.items():
                for side, failure in zip(sides, trial.failures, strict=True):
                    if failure:
                        raise ValueError(f"{side.python} cannot run {name}: {failure}")
            bar.update()
    results = [
        {"workload": name, "rounds": len(trial.logs)} | reports.entry(trial.change)
        for name, trial in trials.items()
    ]
    against = {"verdict": reports.worst(results), "python": python} | old
    return new | {"against": against, "results": results}


def table(report: dict[str, Any]) -> str:
    def described(side: dict[str, Any]) -> str:
        return ", ".join(map(" ".join, side["versions"].items())) + f" ({side['origin']})"

    width = max(len(row["workload"]) for row in report["results"])
    lines = [f"Before: {described(report['against'])}", f"Now:    {described(report)}", ""]
    lines.append(f"{'':{width}}  change of time")
    lines += (f"{row['workload']:{width}}  {reports.shown(row)}" for row in report["results"])
    return "\n".join([*lines, "", reports.conclusion(report["against"]["verdict"], "--minutes")])
