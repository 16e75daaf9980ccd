"""Print the mesh tables of docs/performance.md."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

import fastmesh as fm

from .timing import compare

Workloads = dict[str, Callable[[], Any]]


def workloads(
    n: int, batch: int, dtype: DTypeLike = np.complex128, flawed: bool = False
) -> Workloads:
    """A forward pass, a vjp with its pullback, and their yardstick. Phases are new each call."""
    rng = np.random.default_rng(0)
    mesh = fm.clements(n, seed=rng, dtype=dtype)
    if flawed:
        mesh = mesh.with_hardware(rng.normal(0, 0.02, (mesh.n_mzi, 2)), rng.uniform(0, 0.1, (n, n)))
    phases = rng.uniform(0, 2 * np.pi, mesh.phases.size)
    x, delta = np.exp(1j * rng.uniform(0, 2 * np.pi, (2, batch, n))).astype(dtype)
    dense = np.exp(1j * rng.uniform(0, 2 * np.pi, (n, n)))
    return {
        "yardstick": (lambda: x @ dense) if batch > 1 else (lambda: np.exp(1j * phases)),
        "forward": lambda: mesh.with_phases(phases)(x),
        "vjp": lambda: mesh.with_phases(phases).vjp(x)[1](delta),
        "trim": lambda: fm.trim_gradient(mesh.with_phases(phases), x, delta),
    }


def _on_one_thread(workload: Callable[[], Any]) -> Callable[[], Any]:
    def run() -> Any:
        os.environ["FASTMESH_NUM_THREADS"] = "1"
        try:
            return workload()
        finally:
            del os.environ["FASTMESH_NUM_THREADS"]

    return run


def main() -> None:
    print("| n | B | yardstick | forward | vjp |\n| --- | --- | --- | --- | --- |")
    for n, batch in [(256, 256), (250, 250), (1024, 64), (4096, 64), (64, 4096), (1024, 1)]:
        times = compare(workloads(n, batch))
        unit = times.pop("yardstick")
        cells = " | ".join(f"{1e3 * t:.1f} ms, {t / unit:.2f}×" for t in times.values())
        print(f"| {n} | {batch} | {1e3 * unit:.1f} ms | {cells} |", flush=True)

    print("\n| Time relative to the first row above | forward | vjp |\n| --- | --- | --- |")
    plain = workloads(256, 256)
    variants = {
        "complex64": workloads(256, 256, np.complex64),
        "splitter errors and up to 0.1 dB per column": workloads(256, 256, flawed=True),
        "one thread": {name: _on_one_thread(workload) for name, workload in plain.items()},
    }
    for label, variant in variants.items():
        pairs = [compare({"a": variant[name], "b": plain[name]}) for name in ("forward", "vjp")]
        print(f"| {label} |", " | ".join(f"{t['a'] / t['b']:.2f}×" for t in pairs), "|", flush=True)


if __name__ == "__main__":
    main()
