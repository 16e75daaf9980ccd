"""Train the paper's XOR and ring networks, draw them, and time a large gradient."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from tqdm import tqdm

from _fastmesh import command
from .. import paper
from ..mesh import clements
from ..nn.losses import MeanSquaredError, SoftmaxCrossEntropy
from ..parallel.threads import thread_count
from ..timing.clock import compare


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_output_folder(parser)
    add = parser.add_argument
    add("--starts", type=command.count, default=10, metavar="N", help="per task (default: 10)")
    add("--seed", type=command.whole, default=0, metavar="N", help="(default: 0)")


def _bar(seeds: list[np.random.SeedSequence], task: str) -> Iterable[np.random.SeedSequence]:
    return tqdm(seeds, desc=task, unit="start", disable=None, leave=False)


def _row(what: str, ours: str, theirs: str = "") -> None:
    print(f"  {what:<34}{ours:<30}{theirs}".rstrip(), flush=True)


def _spread(values: list[float], style: str) -> str:
    return " / ".join(format(value, style) for value in np.quantile(values, [0, 0.5, 1]))


def _xor(seeds: list[np.random.SeedSequence], picture: Path) -> None:
    from ..plot import training as plot

    print("XOR: two 3x3 meshes, z^2, steepest descent", flush=True)
    x, targets = paper.xor()
    starts = [paper.xor_network(seed) for seed in seeds]
    runs = [paper.train_xor(start, x, targets, progress=False) for start in starts]
    losses = [MeanSquaredError()(run.network(x), targets) for run in runs]
    errors = [float(np.abs(run.network(x)[:, 0] - targets).max()) for run in runs]
    best = int(np.argmin(losses))
    outputs = " ".join(f"{value:.3f}" for value in np.abs(runs[best].network(x)[:, 0]))
    _row("", "fastmesh", "paper")
    _row("steps", str(paper.XOR_STEPS), "about 400")
    _row("|output|, best start", outputs, "0 1 1 0")
    _row("loss, min / median / max", _spread(losses, ".1e"))
    _row("starts with all errors under 0.15", f"{sum(e < 0.15 for e in errors)} of {len(runs)}")
    plot.xor(runs, best, starts[best], x, targets).savefig(picture)


def _ring(seeds: list[np.random.SeedSequence], data_seed: int, picture: Path) -> None:
    from ..plot import training as plot

    print("\nRing: six 4x4 meshes, |z|, steepest descent, 750 + 250 points", flush=True)
    x, labels = paper.ring(1000, data_seed)
    train = x[:750], labels[:750]
    test = x[750:], labels[750:]
    runs = [
        paper.train_ring(paper.ring_network(seed), *train, progress=False)
        for seed in _bar(seeds, "ring")
    ]
    losses = [SoftmaxCrossEntropy()(run.network(train[0]), train[1]) for run in runs]
    scores = [float(np.mean(run.network(test[0]).argmax(axis=1) == test[1])) for run in runs]
    best = int(np.argmin(losses))
    _row("", "fastmesh", "paper")
    _row("steps", str(paper.RING_STEPS), "about 4000")
    _row("test accuracy, best start", f"{scores[best]:.1%}", "91%")
    light = np.median(runs[best].network(test[0]).sum(axis=1)) / paper.RING_POWER
    _row("light on its detectors, median", f"{light:.0%}")
    _row("test accuracy, min / median / max", _spread(scores, ".1%"))
    _row("training loss, min / median / max", _spread(losses, ".3f"))
    plot.ring(runs, best, paper.ring_network(seeds[best]), *test).savefig(picture)


def _large_gradient(n: int, batch: int) -> None:
    print(f"\nLarge mesh: {n} ports, {n * n:,} phases, {batch} samples", flush=True)
    rng = np.random.default_rng(0)
    mesh = clements(n, seed=rng)
    x, delta = np.exp(2j * np.pi * rng.random((2, batch, n)))
    seconds = compare({"": lambda: mesh.with_phases(mesh.phases).gradient(x, delta)}, 3)[""]
    _row("forward pass and all gradients", f"{1e3 * seconds:.0f} ms, {thread_count()} threads")


def run(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    pictures = arguments.out / "xor.png", arguments.out / "ring.png"
    seeds = np.random.SeedSequence(arguments.seed).spawn(arguments.starts)
    print(
        f"Each task runs from {len(seeds)} random starts; the best has the lowest training loss.\n"
    )
    _xor(seeds, pictures[0])
    _ring(seeds, arguments.seed, pictures[1])
    _large_gradient(1024, 64)
    print("\nPictures:", *pictures)
