"""The `fdfd` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .devices import MziMesh, mzi_mesh
from .interference import trim
from .simulation import Simulation

_X, _DELTA = [0, 0, 1], [0, 1, 0]
_ABSORPTIONS = (0.003, 0.01, 0.03, 0.1)  # imaginary parts of the core's permittivity


def _losses(sim: Simulation, device: MziMesh) -> tuple[float, float]:
    """The mean share of power that misses the outputs, and its spread over the inputs."""
    n = len(device.inputs)
    w = sim.s_matrix([*device.inputs, *device.outputs])[n:, :n]
    lost = 1 - np.sum(np.abs(w) ** 2, axis=0)
    return float(lost.mean()), float(np.ptp(lost))


def _demo(folder: Path) -> None:
    from . import plot

    folder.mkdir(parents=True, exist_ok=True)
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
    print("\nPictures:", *pictures)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="fdfd", description="A 2D Maxwell solver.")
    summary = "Measure a gradient by TRIM on a full-wave 3x3 mesh, as in the paper's Fig. 3."
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help=summary, description=summary, allow_abbrev=False)
    where = "where the pictures go (default: %(default)s)"
    demo.add_argument("--out", type=Path, default="fastmesh-output", metavar="FOLDER", help=where)
    try:
        _demo(parser.parse_args(argv).out)
    except (ValueError, OSError, MemoryError) as error:
        print(f"fdfd: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
