"""Measure gradients by TRIM: on a full-wave 3x3 mesh, as in the paper's Fig. 3, and on a mirror."""

import argparse
from pathlib import Path

import numpy as np

from _fastmesh import command
from ..devices import MziMesh, mzi_mesh
from ..devices.bragg import bragg_grating
from ..interference import trim, trim_through
from ..simulation import Simulation

_X = [0, 0, 1]
_DELTA = [0, 1, 0]
_ABSORPTIONS = (0.003, 0.01, 0.03, 0.1)  # imaginary parts of the core's permittivity


def _losses(sim: Simulation, device: MziMesh) -> tuple[float, float]:
    """The mean share of power that misses the outputs, and its spread over the inputs."""
    n = len(device.inputs)
    w = sim.s_matrix([*device.inputs, *device.outputs])[n:, :n]
    lost = 1 - np.sum(np.abs(w) ** 2, axis=0)
    return float(lost.mean()), float(np.ptp(lost))


def _mesh(folder: Path) -> list[Path]:
    from .. import plot

    print("A 3x3 MZI mesh on Maxwell's equations, with x = [0 0 1] and delta = [0 1 0]", flush=True)
    device = mzi_mesh(3)
    with device.simulation() as sim:
        result = trim(sim, device.inputs, device.outputs, _X, _DELTA)
        stats = sim.stats
        rows = [(*_losses(sim, device), result.similarity)]
        loss, uneven, similarity = rows[0]
        print(
            f"  grid                  {sim.eps.shape[0]} x {sim.eps.shape[1]} cells\n"
            f"  couplers              {device.coupler_length:.2f} um long, tuned to 50:50\n"
            f"  loss                  {loss:<9.2%} paper: 41%\n"
            f"  mode-dependent loss   {uneven:<9.2%} paper: 5 to 10%\n"
            f"  TRIM against adjoint  {similarity:<9.4f} cosine similarity\n"
            f"\nSolver steps for TRIM, on {sim.backend}\n"
            f"  {stats.analyses} analysis            {stats.analysis_seconds:.2f} s\n"
            f"  {stats.factorizations} factorization       {stats.factorization_seconds:.2f} s\n"
            f"  {stats.solves} solves              {stats.solve_seconds:.2f} s, "
            f"residual {stats.residual:.0e}\n"
            "\nThe same device with an absorbing top guide\n"
            "  Im eps   loss    mode-dependent  similarity",
            flush=True,
        )
        core = (device.eps - device.eps.min()) / np.ptp(device.eps)
        core[:, : device.shifters[0][1].start - 1] = 0  # only where the top guide runs straight
        for absorption in _ABSORPTIONS:
            sim.update(device.eps + 1j * absorption * core)
            lossy = trim(sim, device.inputs, device.outputs, _X, _DELTA)
            rows.append((*_losses(sim, device), lossy.similarity))
            print("  {:<8} {:<7.1%} {:<15.1%} {:.4f}".format(absorption, *rows[-1]), flush=True)
    pictures = folder / "fdfd-trim.png", folder / "fdfd-loss.png"
    plot.trim_panels(device, result).savefig(pictures[0])
    plot.agreement_against_loss(rows).savefig(pictures[1])
    return [*pictures]


def _backscatter(folder: Path) -> Path:
    from .. import plot

    sim, ports = bragg_grating()
    with sim:
        problem = sim, ports[:1], ports[1:], [1], [1j]
        whole = trim(*problem)
        partial = trim_through(*problem, every_port=False)
        reflected = abs(sim.s_matrix(ports)[0, 0]) ** 2
    print(
        f"\nA guide with a Bragg grating that reflects {reflected:.0%}\n"
        "  light sent back through  error of TRIM\n"
        f"  the input alone          {partial.error:.1%}\n"
        f"  both ports               {whole.error:.2%}"
    )
    plot.backscatter_panels(sim, whole, partial).savefig(picture := folder / "fdfd-backscatter.png")
    return picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_output_folder(parser, "results")


def run(options: argparse.Namespace) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    pictures = *_mesh(options.out), _backscatter(options.out)
    print("\nPictures:", *pictures)
