"""Train the paper's XOR network on two full-wave devices, from TRIM gradients alone."""

import argparse
import json
import time
from typing import Any

import numpy as np
from tqdm import tqdm

from _fastmesh import Array, command
from .. import paper
from ..insitu.on_chip import OnChip
from ..mesh import clements
from ..nn.losses import MeanSquaredError
from ..nn.network import Network
from . import console

_ALLOWED_MISS = 0.15
"""A trained device counts as solving the task if no output is further from its target than this."""

_COARSE = {"dl": 0.05, "pitch": 1.5, "bend": 2.5}

_SUMMARY = """\
Device      {cells[0]} x {cells[1]} cells, reduced to {unknowns} unknowns in {setup_seconds:.0f} s
Step        {step_seconds:.4f} s, against {full_step_seconds:.2f} s to refactorize and solve; \
the set-up is repaid after {break_even_steps:.0f} steps
Training    {steps} TRIM steps from each of {starts} starts; lowest loss {loss:.1e}
Full solve  |output| {shown}; the largest miss is {largest_miss:.3f}
            the reduced matrices agree with it to {reduction_error:.0e}
Against the matrix model, at random phases (median relative difference)
            matrix {model_matrix_difference:.1%}, gradient {model_gradient_difference:.1%}
TRIM against the adjoint gradient of the device: {trim_difference:.1%}"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_output_folder(parser)
    add = parser.add_argument
    add("--coarse", action="store_true", help="a coarser grid and model, for a quick run")
    add("--starts", type=command.count, default=6, metavar="N", help="(default: 6)")
    add("--seed", type=command.whole, default=0, metavar="N", help="(default: 0)")
    add("--json", action="store_true", help="print the report as one JSON object")


def _differences(mesh: Any, rng: np.random.Generator) -> dict[str, float]:
    rows = []
    for _ in range(50):
        model = clements(3, seed=rng)
        device = mesh.with_phases(model.phases)
        x, delta = rng.normal(size=(2, 4, 6)).view(complex)
        exact = device.gradient(x, delta)
        measured = OnChip(device.make_chip(), model.phases).gradient(x, delta)
        pairs = (
            (device.matrix(), model.matrix()),
            (exact, model.gradient(x, delta)),
            (measured, exact),
        )
        rows.append([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])
    names = "model_matrix_difference", "model_gradient_difference", "trim_difference"
    return dict(zip(names, np.median(rows, axis=0).tolist(), strict=True))


def _step_times(mesh: Any, device: Any, rng: np.random.Generator) -> tuple[float, float]:
    """The matrix and a gradient at new phases: reduced, and by refactorizing the whole grid."""
    ports = [*device.inputs, *device.outputs]
    reduced = []
    full = []
    with device.simulation() as sim:
        for phases in rng.uniform(0, 2 * np.pi, (4, 9)):
            eps = mesh.with_phases(phases).permittivity()
            start = time.perf_counter()
            sim.update(eps)
            sim.s_matrix_vjp(ports)[1](np.ones((6, 6)))
            full.append(time.perf_counter() - start)
    for phases in rng.uniform(0, 2 * np.pi, (50, 9)):
        start = time.perf_counter()
        mesh.with_phases(phases).gradient(np.eye(3), np.eye(3))
        reduced.append(time.perf_counter() - start)
    return float(np.median(reduced)), float(np.median(full))


def _verify(network: Network, device: Any, x: Array) -> tuple[Array, list[Array], float]:
    """The outputs and the fields from fresh full solves, and the reduced matrices' error."""
    fields = []
    error = 0.0
    layer: Any
    for layer in network.layers:
        if hasattr(layer, "simulation"):
            with layer.simulation() as sim:
                w = sim.s_matrix([*device.inputs, *device.outputs])[3:, :3]
                fields.append(sim.solve(np.tensordot(x, [sim.source(p) for p in device.inputs], 1)))
            x = x @ w.T
            error = max(error, float(np.abs(w - layer.matrix()).max()))
        else:
            x = layer(x)
    return x[:, 0], fields, error


def run(arguments: argparse.Namespace) -> None:
    from fdfd.devices import TunableMesh, mzi_mesh
    from ..plot.fullwave import xor_fields

    console.note("drawing the device and reducing it to its phase shifters")
    device = mzi_mesh(3, **(_COARSE if arguments.coarse else {}))
    start = time.perf_counter()
    with tqdm(desc="set-up", unit=" full solves", disable=None, leave=False) as bar:

        def advance(size: int, error: float) -> None:
            bar.set_postfix_str(f"{size} unknowns, error {error:.0e}", refresh=False)
            bar.update()

        mesh = TunableMesh(device, tolerance=1e-3 if arguments.coarse else 1e-6, progress=advance)
    setup = time.perf_counter() - start
    x, targets = paper.xor()
    runs = []
    for index, seed in enumerate(np.random.SeedSequence(arguments.seed).spawn(arguments.starts)):
        model = paper.xor_network(seed).layers
        layers = [mesh.with_phases(m.parameters) if m.parameters.size else m for m in model]
        runs.append(paper.train_xor(Network(layers), x, targets, gradient="trim"))
        console.note(
            f"start {index + 1} of {arguments.starts}: loss {runs[-1].history['loss'][-1]:.1e}"
        )
    losses = [MeanSquaredError()(run.network(x), targets) for run in runs]
    best = int(np.argmin(losses))

    console.note("checking the best start with fresh solves of the whole grid")
    outputs, fields, error = _verify(runs[best].network, device, x)
    rng = np.random.default_rng(arguments.seed)
    step, full_step = _step_times(mesh, device, rng)
    report: dict[str, Any] = {
        "cells": device.eps.shape,
        "unknowns": mesh.unknowns,
        "setup_seconds": setup,
        "step_seconds": step,
        "full_step_seconds": full_step,
        "break_even_steps": setup / (full_step - step),
        "starts": arguments.starts,
        "steps": paper.XOR_STEPS,
        "loss": losses[best],
        "phases": runs[best].network.parameters.tolist(),
        "outputs": np.abs(outputs).tolist(),
        "largest_miss": float(np.abs(outputs - targets).max()),
        "reduction_error": error,
        **_differences(mesh, rng),
    }
    shown = " ".join(f"{value:.3f}" for value in report["outputs"])
    print(json.dumps(report) if arguments.json else _SUMMARY.format(shown=shown, **report))
    figure = xor_fields(runs, best, x, outputs, fields, device.simulation().dl)
    console.write_pictures(arguments.out, {"fullwave-xor.png": figure})
    if report["largest_miss"] > _ALLOWED_MISS:
        raise ValueError(f"no start came within {_ALLOWED_MISS} of the targets; try more --starts")
