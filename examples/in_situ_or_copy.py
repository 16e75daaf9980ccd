"""Is it better to train on a model and copy the phases, to calibrate, or to train on the chip?

Two 16-port meshes classify the UCI handwritten digits (E. Alpaydin and C. Kaynak), which
scikit-learn ships, on chips with ever larger splitter errors.

    python examples/in_situ_or_copy.py picture.png
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split

import fastmesh as fm

PORTS = 16
WAYS = [
    "copied to the chip",
    "copied, and corrected for the known errors",
    "trained in situ",
    "programmed through a calibrated mesh",
]


def network(meshes: Sequence[fm.Layer]) -> fm.Network:
    activation = fm.ElectroOptic(gain=5.0, bias=np.pi / 2)
    return fm.Network([meshes[0], activation, meshes[1], fm.Select(range(10)), fm.AbsSquared()])


def study(sigmas: Sequence[float], chips: int, epochs: int) -> np.ndarray:
    """Test accuracy, median detected power and pulses sent, by splitter error, chip and way."""
    images, labels = load_digits(return_X_y=True)
    train, test = train_test_split(range(len(labels)), stratify=labels, random_state=0)
    features = PCA(2 * PORTS - 2, svd_solver="full").fit(images[train]).transform(images)
    x = features[:, ::2] + 1j * features[:, 1::2]
    x = np.column_stack([x, np.full(len(x), 30)])  # a constant port, about as bright as the rest
    x /= np.linalg.norm(x, axis=1, keepdims=True)

    def trained(meshes: Sequence[fm.Layer]) -> fm.Network:
        steps = epochs * -(-len(train) // 128)
        optimizer = fm.Adam(lambda step: 0.03 * (1 - step / steps))
        options = {"loss": fm.PowerCrossEntropy(), "batch_size": 128, "seed": 0, "epochs": epochs}
        return fm.fit(
            network(meshes), x[train], labels[train], optimizer=optimizer, **options
        ).network

    rng = np.random.default_rng(0)
    starts = [[fm.clements(PORTS, seed=rng) for _ in range(2)] for _ in range(chips)]
    ideals = [trained(start).layers[:3:2] for start in starts]
    scores = np.zeros((3, len(sigmas), chips, len(WAYS)))
    for row, chip in np.ndindex(scores.shape[1:3]):
        start, ideal = starts[chip], ideals[chip]
        copied = [m.with_hardware(rng.normal(0, sigmas[row], (m.n_mzi, 2))) for m in ideal]
        # These two ways are told nothing of the errors. In situ training starts from random phases.
        learners, measured = (
            [fm.SimulatedChip(c, photons=1e7, seed=rng) for c in copied] for _ in "ab"
        )
        in_situ = trained([fm.OnChip(c, s.phases) for c, s in zip(learners, start, strict=True)])
        programmed = []
        for c, design in zip(measured, ideal, strict=True):
            with warnings.catch_warnings():  # large errors put the matrix out of reach
                warnings.filterwarnings("ignore", "program came no nearer")
                phases = fm.program(fm.calibrate(c, design), design.matrix()).phases
            programmed.append(copied[len(programmed)].with_phases(phases))
        scores[2, row, chip, 2:] = [
            sum(c.measurements for c in way) for way in (learners, measured)
        ]
        corrected = [fm.correct(m) for m in copied]
        candidates = [network(copied), network(corrected), in_situ, network(programmed)]
        powers = np.array([candidate(x[test]) for candidate in candidates])
        scores[0, row, chip] = np.mean(powers.argmax(axis=2) == labels[test], axis=1)
        scores[1, row, chip] = np.median(powers.sum(axis=2), axis=1)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description="Accuracy against splitter error.")
    parser.add_argument("picture")
    parser.add_argument("--chips", type=int, default=5)
    arguments = parser.parse_args()
    sigmas = [0, 0.04, 0.08, 0.12, 0.16, 0.2, 0.3]
    scores, light, pulses = study(sigmas, arguments.chips, epochs=40)
    axes = Figure(figsize=(6.5, 5), dpi=110, layout="constrained").subplots()
    for name, score, cost in zip(WAYS, 100 * scores.T, pulses.T, strict=True):
        way = f"{name}: {cost.mean():,.0f} pulses"
        axes.plot(sigmas, score.mean(axis=0), "o-", label=way)
        axes.fill_between(sigmas, score.min(axis=0), score.max(axis=0), alpha=0.2)
        print(f"{way:<54}", score.mean(axis=0).round(1))
    print(f"The detectors get {light.min():.0%} to {light.max():.0%} of the input power.")
    axes.set(xlabel="splitter error σ (rad)", ylabel="test accuracy (%)")
    axes.set_title(f"Handwritten digits: mean and range over {arguments.chips} chips")
    axes.figure.legend(loc="outside lower center")
    axes.figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
