"""Ensembles against JAX's `vmap`, and against loops over single meshes."""

from typing import Any

import numpy as np

import fastmesh as fm
from fastmesh.timing.clock import compare
from .. import workloads
from . import mesh_peers


def _show(title: str, chips: int, times: dict[str, float]) -> None:
    ours = next(iter(times.values()))
    cells = (f"{name} {1e6 * t / chips:.2f} µs, {t / ours:.2f}×" for name, t in times.items())
    print(f"{title}, per chip:", "; ".join(cells), flush=True)


def against_jax(n: int, chips: int, rounds: int) -> None:
    """Both get new phases and splitter errors for every chip, and give the matrices."""
    import jax

    jax.config.update("jax_enable_x64", True)
    mesh, phases, errors = workloads.chips_problem(n, chips)
    calls: dict[str, Any] = {"fastmesh": workloads.ensemble(n, chips)["matrix"]}
    inputs = jax.numpy.asarray(phases), jax.numpy.asarray(errors)
    for unroll in (False, True)[: 1 + (n <= 16)]:
        compiled = jax.jit(lambda p, e, unroll=unroll: mesh_peers.transposes_in_jax(p, unroll, e))
        calls[f"JAX, unroll={unroll}"] = lambda f=compiled: f(*inputs).block_until_ready()
        if np.abs(np.swapaxes(compiled(*inputs), 1, 2) - calls["fastmesh"]()).max() > 1e-11:
            raise SystemExit(f"JAX differs from fastmesh on {mesh}")
    _show(f"matrices, n = {n}, K = {chips}", chips, compare(calls, rounds))


def against_loops(n: int, chips: int, rounds: int) -> None:
    mesh, phases, errors = workloads.chips_problem(n, chips)
    ours, every = (
        workloads.ensemble(n, chips),
        fm.Ensemble(mesh, phases=phases, splitter_error=errors),
    )
    meshes, unitaries, rng = [*every], every.matrix(), np.random.default_rng(0)

    def score(chip: Any) -> float:
        return float(abs(chip.matrix()[0, 0]))

    for name, loop in {
        "correct": lambda: [*map(fm.correct, meshes)],
        "decompose": lambda: [*map(fm.decompose, unitaries)],
    }.items():
        _show(f"{name}, n = {n}", chips, compare({"stack": ours[name], "loop": loop}, rounds))
    calls = {
        "monte_carlo": lambda: fm.monte_carlo(mesh, score, chips, splitter_error=0.02),
        "loop": lambda: [
            score(mesh.with_hardware(rng.normal(0, 0.02, errors.shape[1:]))) for _ in errors
        ],
    }
    _show(f"a study, n = {n}", chips, compare(calls, rounds))
