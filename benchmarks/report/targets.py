"""Print the tables of docs/performance.md that need no peer: all, or those named as arguments."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import fastmesh as fm
from _fastmesh.cgroup import cores
from fastmesh.engine import planning
from fastmesh.mesh import hardware_of
from fastmesh.timing.clock import compare
from .. import workloads
from . import mesh_peers

_PEAK = "print(__import__('resource').getrusage(0).ru_maxrss / 2**20)"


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
        "one thread": {name: workloads.on_one_thread(workload) for name, workload in plain.items()},
    }
    others["gradient alone"] = {"vjp": workloads.mesh(256, 256)["gradient"]}
    others["TRIM"] = {"vjp": workloads.mesh(256, 256)["trim"]}
    for name, workload in plain.items():
        times = compare({"": workload, **{k: v[name] for k, v in others.items() if name in v}})
        print(f"{name} at 256:", *(f"{k} {t / times['']:.2f}×;" for k, t in times.items() if k))


def reuse() -> None:
    (mesh, _, x, _), calls = workloads.mesh_problem(1024, 1), _passes(1024, 1)
    times = compare({"new": calls["forward"], "again": lambda: mesh(x)})
    print(f"one sample at 1024, unchanged over new phases: {times['again'] / times['new']:.2f}×")


def light_cone() -> None:
    for n in (256, 512, 1024):
        calls = workloads.mesh(n, n)
        times = compare({name: calls[name] for name in ("forward", "matrix")})
        ratio = times["matrix"] / times["forward"]
        print(f"matrix over a forward pass of n fields, n = {n}: {ratio:.2f}×")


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


def _method(n: int, batch: int, purpose: planning.Purpose) -> str:
    plan = planning.plan(hardware_of(fm.clements(n)).architecture.sizes, 1, 16, batch, purpose)
    if plan.family == "products":
        return plan.family
    return f"{plan.family} on {len(plan.shares)}×{plan.group_size}"


def changes_of_method() -> None:
    """The time just after each change, over that just before it."""
    for n, name in itertools.product((16, 64, 256), ("forward", "vjp")):
        for batch in range(2, 20 * n):
            before, after = (_method(n, size, name) for size in (batch - 1, batch))
            if before != after:
                calls = [workloads.mesh(n, size)[name] for size in (batch - 1, batch)]
                times = [[timeit.timeit(call, number=1) for call in calls] for _ in range(200)]
                ratio = np.median([second / first for first, second in times])
                print(
                    f"{name}, n = {n}, B = {batch}: {before} to {after}, {ratio:.2f}×", flush=True
                )


def on_a_busy_machine() -> None:
    """The same vjp in one process, and in as many at once as there are cores."""
    for n in (16, 64):
        code = (
            "import timeit, numpy as np; from benchmarks import workloads as w; "
            f"run = w.mesh({n}, 256)['vjp']; run(); "
            f"t = timeit.repeat(run, number=1, repeat={640_000 // n}); print(np.mean(t), max(t))"
        )
        with ThreadPoolExecutor(cores()) as pool:
            alone, busy = _python(code).split(), [*pool.map(_python, [code] * cores())]
        mean, worst = np.array([output.split() for output in busy], float).max(axis=0)
        print(
            f"vjp at n = {n}, B = 256: {mean / float(alone[0]):.2f}× when busy; slowest call "
            f"{1e3 * float(alone[1]):.1f} ms alone, {1e3 * worst:.1f} ms when busy"
        )


def trim_training() -> None:
    for task in ["ring", *workloads.TRAINING_SIZES]:
        ways = {way: workloads.training(task, 200, gradient=way) for way in ("adjoint", "trim")}
        times = compare(ways, 3)
        print(f"TRIM training, {task}: {times['trim'] / times['adjoint']:.1f}×", flush=True)


def single_precision() -> None:
    for size in workloads.TRAINING_SIZES:
        times = compare({d: workloads.training((*size, d), 200) for d in "DF"}, 3)
        print(
            f"fit of complex64 over complex128, {size}: {times['F'] / times['D']:.2f}×", flush=True
        )


def eager_torch() -> None:
    for size in [(256, 256), (16, 64)]:
        _, *arrays = workloads.mesh_problem(*size)
        (eager, *_), direct = mesh_peers.in_our_torch(*arrays).values(), workloads.mesh(*size)
        times = compare({"torch": eager[1], "": direct["vjp"]})
        print(
            f"an eager vjp in PyTorch over a direct one, {size}: {times['torch'] / times['']:.2f}×"
        )


def general_kernels() -> None:
    import torch

    from fastmesh.interop.torch import propagate

    mesh, *arrays = workloads.mesh_problem(256, 256)
    phases, x, delta = map(torch.tensor, arrays)
    errors, loss = torch.tensor(mesh.splitter_error), torch.tensor(mesh.loss_db)

    def value(phases: Any, flaws: Any) -> Any:
        return (propagate(mesh, phases, x, **flaws) * delta).real.sum()

    slope, flaws = torch.func.grad(value), {"splitter_error": errors, "loss_db": loss}
    leaves = {name: values.clone().requires_grad_() for name, values in flaws.items()}
    times = compare(
        {
            "": workloads.mesh(256, 256)["vjp"],
            "by errors and loss": lambda: torch.autograd.grad(
                propagate(mesh, phases, x, **leaves), [*leaves.values()], delta
            ),
            "the same by torch.func": lambda: torch.func.grad(value, 1)(phases, flaws),
            "Hessian-vector": lambda: torch.func.jvp(lambda p: slope(p, {}), (phases,), (phases,)),
        }
    )
    print("over a vjp at 256:", *(f"{k} {t / times['']:.1f}×;" for k, t in times.items() if k))


def programming() -> None:
    vjp = workloads.mesh(64, 64)["vjp"]
    for cell in ("mzi", "mzi-input", "3-mzi", "symmetric"):
        errors = []
        for seed in range(20):
            mesh, target = workloads.flawed_chip(64, cell, seed)
            found = fm.correct(mesh), fm.program(mesh, target)
            errors.append([np.linalg.norm(m.matrix() - target) / 8 for m in found])
        times = compare(
            {"vjp": vjp, "program": partial(fm.program, *workloads.flawed_chip(64, cell, 0))}
        )
        before, after = np.sqrt(np.mean(np.square(errors), axis=0))
        print(
            f"{cell}: correct {before:.2g}, program {after:.2g}, worst {np.max(errors, 0)[1]:.2g}; "
            f"{times['program'] / times['vjp']:.0f} vjps, {times['program']:.2f} s",
            flush=True,
        )


def calibration() -> None:
    for n in (4, 8, 16, 32, 64):
        rows = []
        for seed in range(1 + 19 * (n < 64)):
            true = workloads.unknown_chip(n, seed)
            chip, start = fm.SimulatedChip(true, photons=1e7, seed=seed), time.perf_counter()
            calibrated = fm.calibrate(chip, fm.clements(n))
            seconds, phases = time.perf_counter() - start, true.phases[::-1] * 1e3
            w, model = (m.with_phases(phases).matrix() for m in (true, calibrated))
            rows.append([chip.measurements, np.linalg.norm(model - w) / np.linalg.norm(w), seconds])
        pulses, error, _ = np.max(rows, axis=0)
        print(f"n = {n}: {pulses:.0f} pulses, {error:.2%} at worst, {np.median(rows, 0)[2]:.2f} s")


def spectra() -> None:
    sweep, solved, found = workloads.ring_spectrum(), [], {}
    sweep(1e-4, progress=solved.append)
    times = compare(
        {
            "filled": lambda: found.update(filled=sweep(1e-4)),
            "all": lambda: found.update(all=sweep()),
            "one core": lambda: sweep(threads=1),
        },
        rounds=1,
    )
    print(
        f"ring: {len(solved)} solves, {times['filled']:.1f} s, error "
        f"{abs(found['filled'] - found['all']).max():.0e}; solving all "
        f"{times['all'] / times['filled']:.1f}×, on one core "
        f"{times['one core'] / times['filled']:.1f}×"
    )


def first_use() -> None:
    """Each with an empty cache. The times include starting Python and importing."""
    network = "fm.Network([fm.clements(8), fm.Kerr(0.1)])"
    for name, code in {
        "a vjp, n = B = 256": "fm.clements(256).vjp(x := np.ones((256, 256)))[1](x)",
        "fit": f"fm.fit({network}, np.eye(8), np.eye(8), epochs=1, progress=False)",
        "fastmesh compile": "import fastmesh.cli; fastmesh.cli.main(['compile'])",
    }.items():
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
        ):
            start = time.perf_counter()
            _python(f"import numpy as np, fastmesh as fm; {code}")
            print(f"first use, {name}: {time.perf_counter() - start:.0f} s", flush=True)


def the_rest() -> None:
    runs = {
        layout: workloads.decomposition(1024, layout)
        for layout in ("clements", "reck", "butterfly")
    }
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
    # `the_rest` comes first: a child's peak memory starts at that of its parent.
    parts = (
        the_rest,
        against_the_yardstick,
        variants,
        reuse,
        light_cone,
        first_use,
        architectures,
        scaling,
        spectra,
        programming,
        calibration,
    )
    for part in (
        *parts,
        changes_of_method,
        on_a_busy_machine,
        trim_training,
        single_precision,
        eager_torch,
        general_kernels,
    ):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
