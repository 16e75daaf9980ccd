"""Measure `fastmesh bench --against`: `python -m benchmarks.gate.upgrade_trial`, in half an hour.

Another environment holds a copy of the packages. In ten runs it is unchanged, and in ten some of
its calls take 10% longer. Every other run shares the machine with a process that spins.
"""

import argparse
import json
import shutil
import site
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from .trial import load

_ROOT = Path(__file__).parents[2]
_SLOWED = """
from time import thread_time as _now

def _slowed(function, n=None):
    def call(*arguments):
        start = _now()
        result = function(*arguments)
        if (n or arguments[0].n) in {sizes}:
            end = _now() + 0.1 * (_now() - start)
            while _now() < end:
                pass
        is_vjp = function.__name__ == "vjp"
        return (result[0], _slowed(result[1], arguments[0].n)) if is_vjp else result

    return call

for _name in {methods}:
    setattr(Mesh, _name, _slowed(getattr(Mesh, _name)))
"""
_OWN = """
import numpy as np, fastmesh as fm

mesh, x = fm.clements(96, seed=0), np.eye(96)

def step():
    y, pullback = mesh.with_phases(mesh.phases).vjp(x)
    return pullback(y)
"""
# The ports at which calls are slowed, the methods, and whether the workload is the user's own.
_RUNS = [
    *[([], [], k >= 8) for k in range(10)],
    *(
        ([n], ["with_phases", way], False)
        for n in (16, 512, 256, 64)
        for way in ("__call__", "vjp")
    ),
    *[([96], ["with_phases", "vjp"], True)] * 2,
]


def _environment(folder: Path) -> Path:
    """It borrows our dependencies."""
    for package in ("fastmesh", "_fastmesh"):
        shutil.copytree(_ROOT / package, folder / "packages" / package)
    venv.create(folder / "new", symlinks=True)
    paths = "\n".join([str(folder / "packages"), *site.getsitepackages()])
    next(folder.glob("new/lib/*/site-packages")).joinpath("borrowed.pth").write_text(paths)
    (folder / "own.py").write_text(_OWN)
    return folder / "new/bin/python"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, nargs="+", default=range(20), help="numbers of runs")
    parser.add_argument("--no-load", action="store_true", help="if you bring your own")
    arguments, source = parser.parse_args(), (_ROOT / "fastmesh/mesh/core.py").read_text("utf-8")
    with tempfile.TemporaryDirectory() as name:
        python = _environment(folder := Path(name))
        for number in arguments.only:
            (sizes, methods, own), start = _RUNS[number], time.monotonic()
            fault = _SLOWED.format(sizes=sizes, methods=methods) if methods else ""
            (folder / "packages/fastmesh/mesh/core.py").write_text(source + fault, "utf-8")
            command = [python, "-m", "fastmesh", "bench", "--json", "--against", sys.executable]
            with load(number % 2 == 1 and not arguments.no_load):
                flags = ["--workload", "own.py:step"] * own
                done = subprocess.run([*command, *flags], cwd=folder, stdout=subprocess.PIPE)
            report = json.loads(done.stdout)
            rows = (row for row in report["results"] if row["verdict"] != "ok")
            shown = "; ".join("{workload}: {ratio:.2f}, {verdict}".format(**row) for row in rows)
            seconds, verdict = time.monotonic() - start, report["against"]["verdict"]
            print(
                f"{number}. {sizes} {methods[1:]}, {seconds:.0f} s: {verdict}. {shown}", flush=True
            )


if __name__ == "__main__":
    main()
