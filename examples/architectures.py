"""Which architecture best survives its splitter errors?

Clements, 3-MZI and universal butterfly meshes are programmed to the same Haar-random unitaries,
given errors, and then corrected for them.

    python examples/architectures.py picture.png
"""

import argparse
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import unitary_group

import fastmesh as fm

DESIGNS = {
    "Clements": {"layout": "clements", "cell": "mzi"},
    "Clements of 3-MZIs": {"layout": "clements", "cell": "3-mzi"},
    "universal butterfly": {"layout": "butterfly", "cell": "mzi"},
}


def study(n: int, sigmas: Sequence[float], chips: int) -> np.ndarray:
    """`‖ΔW‖_F/√n`, by design, before or after correction, splitter error and chip."""
    rng = np.random.default_rng(0)
    targets = unitary_group.rvs(n, size=chips, random_state=rng).reshape(chips, n, n)
    errors = np.empty((len(DESIGNS), 2, len(sigmas), chips))
    for design, found in zip(DESIGNS.values(), errors, strict=True):
        ideal = fm.decompose(targets, **design)
        for index, sigma in enumerate(sigmas):
            splitters = rng.normal(0, sigma, ideal.splitter_error.shape)
            made = fm.Ensemble(ideal.mesh, phases=ideal.phases, splitter_error=splitters)
            matrices = np.array([made.matrix(), fm.correct(made).matrix()])
            found[:, index] = np.linalg.norm(matrices - targets, axis=(2, 3)) / np.sqrt(n)
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description="Matrix error against splitter error.")
    parser.add_argument("picture")
    parser.add_argument("--ports", type=int, default=256, help="a power of 2 (default: 256)")
    parser.add_argument("--chips", type=int, default=20)
    arguments = parser.parse_args()
    # With smaller errors, most 3-MZI chips are corrected exactly, and a mean needs far more chips.
    sigmas = [0.005, 0.01, 0.02, 0.05, 0.1]
    errors = study(arguments.ports, sigmas, arguments.chips)
    axes = Figure(figsize=(6.5, 4.6), dpi=110, layout="constrained").subplots()
    print(f"{'splitter error':<36}", *(f"{sigma:<8}" for sigma in sigmas))
    for index, (name, marker) in enumerate(zip(DESIGNS, "osx", strict=True)):
        for found, way, line in zip(errors[index], ["", ", corrected"], [":", "-"], strict=True):
            rms = np.sqrt(np.mean(found**2, axis=1))
            axes.loglog(sigmas, rms, f"C{index}{marker}{line}", label=name + way, fillstyle="none")
            print(f"{name + way:<36}", *(f"{value:<8.2g}" for value in rms))
    axes.set(xlabel="splitter error σ (rad)", ylabel="matrix error ‖ΔW‖/√n")
    axes.set_title(f"{arguments.ports} ports: root mean square over {arguments.chips} chips")
    axes.set_xticks(sigmas, map(str, sigmas))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    axes.figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
