"""Print the tables of docs/performance.md that need no peer."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from fastmesh.cli.timing import compare

from .. import workloads

_PEAK = "print(__import__('resource').getrusage(0).ru_maxrss / 2**20)"


def _on_one_thread(workload: Callable[[], Any]) -> Callable[[], Any]:
    def run() -> Any:
        os.environ["FASTMESH_NUM_THREADS"] = "1"
        try:
            return workload()
        finally:
            del os.environ["FASTMESH_NUM_THREADS"]

    return run


def _passes(*arguments: Any, **options: Any) -> workloads.Workloads:
    every = workloads.mesh(*arguments, **options)
    return {name: every[name] for name in ("forward", "vjp")}


def _python(code: str) -> str:
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def against_the_yardstick() -> None:
    print("n, B: yardstick | forward | vjp")
    for n, batch in [(256, 256), (250, 250), (1024, 64), (64, 4096), (1024, 1)]:
        times = compare({"unit": workloads.yardstick(n, batch), **_passes(n, batch)})
        unit = times.pop("unit")
        cells = " | ".join(f"{1e3 * t:.1f} ms, {t / unit:.2f}×" for t in times.values())
        print(f"{n}, {batch}: {1e3 * unit:.2f} ms | {cells}", flush=True)


def variants() -> None:
    plain = _passes(256, 256)
    others = {
        "complex64": _passes(256, 256, "complex64"),
        "errors and loss": _passes(256, 256, flawed=True),
        "one thread": {name: _on_one_thread(workload) for name, workload in plain.items()},
    }
    others["TRIM"] = {"vjp": workloads.mesh(256, 256)["trim"]}
    for name, workload in plain.items():
        times = compare({"": workload, **{k: v[name] for k, v in others.items() if name in v}})
        print(f"{name} at 256:", *(f"{k} {t / times['']:.2f}×;" for k, t in times.items() if k))


def architectures() -> None:
    for batch in (256, 1):
        every = {
            a: workloads.architecture(a, 256, batch) for a in ["mzi", *workloads.ARCHITECTURES]
        }
        for name in ("forward", "vjp"):
            times = compare({key: passes[name] for key, passes in every.items()})
            ratios = (f"{key} {t / times['mzi']:.2f}×;" for key, t in times.items())
            print(f"{name} at n = 256, B = {batch}:", *ratios, flush=True)


def scaling() -> None:
    sizes = {str(n): _passes(n, 64) for n in (128, 256, 512, 1024, 2048, 4096)}
    for name in ("forward", "vjp"):
        times = compare({n: passes[name] for n, passes in sizes.items()})
        each = {n: 1e9 * t / (32 * int(n) * (int(n) - 1)) for n, t in times.items()}
        span = max(each.values()) / min(each.values())
        print(
            f"{name}, ns per MZI and sample:",
            *(f"{n}: {t:.2f};" for n, t in each.items()),
            f"span {span:.2f}×",
        )


def the_rest() -> None:
    runs = {layout: workloads.decomposition(1024, layout) for layout in ("clements", "reck")}
    times = compare({"unit": workloads.yardstick(1024, 1024), **runs}, rounds=2)
    print(
        "decompose at 1024:",
        *(f"{k} {times[k]:.1f} s, {times[k] / times['unit']:.0f}×;" for k in runs),
    )
    first = "import fastmesh; fastmesh.clements(4).gradient([1] * 4, [1] * 4)"
    print(f"start to first gradient: {compare({'': lambda: _python(first)})['']:.2f} s")
    for name, code in {
        "gradient at n = 4096, B = 64": "w.mesh(4096, 64)['vjp']()",
        "the same with errors and loss": "w.mesh(4096, 64, flawed=True)['vjp']()",
        "TRIM at n = 4096, B = 64": "w.mesh(4096, 64)['trim']()",
        "three solves on 2000×2000 cells": "w.three_solves(*w.guide(2000, 2000))",
    }.items():
        peak = float(_python(f"from benchmarks import workloads as w; {code}; {_PEAK}"))
        print(f"peak memory, {name}: {peak:.2f} GiB", flush=True)


if __name__ == "__main__":
    the_rest()  # first: a child's peak memory starts at that of its parent
    against_the_yardstick()
    variants()
    architectures()
    scaling()
