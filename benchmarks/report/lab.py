"""Twins of simulated laboratory chips: the table of docs/calibration.md."""

import sys
import time
import warnings
from typing import Any

import numpy as np
from scipy.stats import unitary_group

import fastmesh as fm
from fastmesh.mesh import hardware_of


class LabChip:
    """Heaters of 1.16 turns at 10 V ±5%, splitter errors of 0.02, and ports that pass 0.7 to 1.

    A heater warms the other one of its MZI and those above and below by 1% to 3%, or with `far` all
    by 2% over the squared distance. Each detector's noise is 0.1% of the input power.
    """

    def __init__(
        self, design: Any, seed: int, far: bool = False, span: float = 2.32 * np.pi
    ) -> None:
        rng = self.rng = np.random.default_rng(seed)
        size, (along, across) = design.phases.size, hardware_of(design).architecture.places
        errors = rng.normal(0, 0.02, design.splitter_error.shape)
        self.mesh = design.with_hardware(errors, 0, rng.uniform(0, 2 * np.pi, size))
        apart = np.hypot(2.5 * (along[:, None] - along), (across[:, None] - across) / 2)
        np.fill_diagonal(apart, np.inf)
        near = (apart < 1.05) * rng.uniform(0.01, 0.03, apart.shape)
        crosstalk = 0.02 / np.maximum(apart, 1) ** 2 if far else near
        self.gains = (np.eye(size) + crosstalk) * rng.uniform(0.95, 1.05, size) * span / 100
        self.bends, self.noise = rng.normal(0, 1e-4, size), 1e-3
        self.inputs, self.outputs = rng.uniform(0.7, 1, (2, design.n))

    def matrices(self, drives: Any) -> Any:
        phases = np.atleast_2d(drives**2 + self.bends * drives**4) @ self.gains.T
        return fm.Ensemble(self.mesh, phases=phases).matrix()

    def light(self, drives: Any, ports: Any) -> Any:
        matrices = self.matrices(drives)
        powers = abs(matrices[np.arange(len(matrices)), :, ports]) ** 2
        return powers * self.outputs * np.reshape(self.inputs[ports], (-1, 1))

    def measure(self, drives: Any, ports: Any) -> Any:
        light = self.light(drives, ports).reshape(*np.shape(ports), -1)
        return light + self.rng.normal(0, self.noise, light.shape)

    def log(self, count: int) -> tuple[Any, Any, Any]:
        drives = 10 * np.sqrt(self.rng.random((count, self.gains.shape[1])))
        ports = self.rng.integers(0, self.mesh.n, count)
        return drives, ports, self.measure(drives, ports)

    def error(self, twin: Any) -> float:
        """On new records without noise."""
        drives, ports, _ = self.log(300)
        light = self.light(drives, ports)
        shares = light / light.sum(axis=1, keepdims=True)
        return float(abs(twin.powers(drives, ports) - shares).sum(axis=1).mean() / 2)

    def fidelity(self, drives: Any, target: Any) -> float:
        """`|Tr(target† W)|/n` for the best phases at the ports."""
        overlap = self.matrices(drives)[0, :, : target.shape[1]] * target.conj()
        inputs = np.linalg.svd(overlap)[2][0].conj()
        for _ in range(100):
            outputs = np.exp(-1j * np.angle(overlap @ inputs))
            inputs = np.exp(-1j * np.angle(outputs @ overlap))
        return float(abs(outputs @ overlap @ inputs) / target.shape[1])


def row(n: int, records: int, chips: int, kind: str = "plain") -> None:
    design, found = fm.clements(n), []
    for seed in range(chips):
        chip = LabChip(design, seed, kind == "far")
        if kind == "weak":  # spans of 0.2π to 0.9π, and slopes that fall by 17% to 32%
            chip.gains *= chip.rng.uniform(0.2, 0.9, n * n) / 2.32
            chip.bends = chip.rng.uniform(-0.0016, -0.00085, n * n)
        log, start = chip.log(records), time.perf_counter()
        twin = fm.fit_twin(design, *log, limits=(0, 10))
        found.append([chip.error(twin), twin.error, time.perf_counter() - start, 1.0])
        if n == 12:
            target = unitary_group.rvs(n, random_state=seed)
            found[-1][3] = chip.fidelity(twin.program(target), target)
    errors, own, seconds, fidelities = np.transpose(found)
    good = errors[errors < 0.02]
    print(
        f"n = {n}, {kind}, {records} records: {len(good)} of {chips} "
        f"found; error {np.median(good):.2%}, at worst {good.max():.2%}; its own figure "
        f"{np.median(own):.2%}; {np.median(seconds):.1f} s, at worst {seconds.max():.1f} s"
        + f"; lowest fidelity {fidelities.min():.5f}"
        * (n == 12),
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fm.fit_twin(fm.clements(3), *LabChip(fm.clements(3), 0).log(100))  # loads the kernels
    cases = [(8, 256, 20), (12, 512, 20), (12, 4096, 10, "far"), (20, 2000, 10), (32, 8000, 1)]
    for case in [*cases, (4, 300, 20, "weak"), (8, 600, 10, "weak")]:
        if str(case[0]) in sys.argv or len(sys.argv) == 1:
            row(*case)
