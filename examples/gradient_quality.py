"""What a measured gradient costs, and how shot noise and uneven loss spoil it.

python examples/gradient_quality.py picture.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import fastmesh as fm

PORTS, BATCH, CHIPS = 16, 32, 5
STYLES = {"trim": "o-", "lock-in": "s--", "brute-force": "^:"}


def pulses(method: str, n: int) -> int:
    mesh = fm.clements(n, seed=0)
    chip = fm.SimulatedChip(mesh)
    layer = fm.OnChip(chip, mesh.phases, method=method)
    before = chip.measurements
    layer.gradient(np.ones(n), np.ones(n))
    return chip.measurements - before


def error(method: str, photons: float | None = None, uneven_db: float = 0.0) -> float:
    """The mean relative error against the true gradient of the same hardware."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(CHIPS):
        loss = rng.uniform(0, uneven_db, (PORTS, PORTS))
        mesh = fm.clements(PORTS, seed=rng).with_hardware(loss_db=loss)
        x, delta = rng.normal(size=(2, BATCH, 2 * PORTS)).view(complex)
        chip = fm.SimulatedChip(mesh, photons=photons, seed=rng)
        measured = fm.OnChip(chip, mesh.phases, method=method).gradient(x, delta)
        exact = mesh.gradient(x, delta)
        errors.append(np.linalg.norm(measured - exact) / np.linalg.norm(exact))
    return float(np.mean(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description="Cost and error of measured gradients.")
    parser.add_argument("picture")
    picture = parser.parse_args().picture
    figure = Figure(figsize=(12, 3.7), dpi=100, layout="constrained")
    cost, noise, loss = figure.subplots(1, 3)
    sizes, counts, spreads = 2 ** np.arange(1, 6), np.logspace(2, 8, 7), np.logspace(-2, 0, 5)
    for method, style in STYLES.items():
        cost.loglog(sizes**2, [pulses(method, n) for n in sizes], style, label=method)
        noise.loglog(counts, [error(method, photons=count) for count in counts], style)
        if method != "brute-force":  # which is exact under any loss
            loss.loglog(spreads, [error(method, uneven_db=db) for db in spreads], style)
    cost.set(xlabel="phase shifters", ylabel="pulses per example", title="Cost")
    noise.set(xlabel="photons per pulse", ylabel="relative error", title="Shot noise")
    loss.set(
        xlabel="spread of the loss per column (dB)", ylabel="relative error", title="Uneven loss"
    )
    cost.legend()
    figure.savefig(picture)


if __name__ == "__main__":
    main()
