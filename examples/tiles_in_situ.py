"""Can training on the chip win back what a bad chip costs, and with how little light?

A small convolutional network learns Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017). It is then put
on several chips of 8-port tiles, and is copied, corrected, or retrained by each of three gradients.

    sudo apt install dataset-fashion-mnist
    python examples/tiles_in_situ.py picture.png
"""

import argparse
import dataclasses
import gzip
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

import fastmesh as fm
from fastmesh.interop.torch import convert, summary

Images = tuple[Tensor, Tensor]
"""Pictures and their labels."""

PORTS = 8
BATCH = 64
PROCESS = fm.Imperfections(splitter_std=0.1, gain_std=0.02, crosstalk=0.01, phase_bits=8)
PHOTONS = 1e3, 1e4, 3e4, 1e5, 1e6

PULSES = 7
"""For each sample, a tile takes one pulse in the forward pass, and TRIM's three for each mesh."""


class Way(NamedTuple):
    """One way to put the network on a chip."""

    options: dict[str, Any]
    retrains: bool = True
    further: dict[str, float] = {}  # noqa: RUF012 (it is only read)
    """Imperfections beyond those of `PROCESS`."""


WAYS = {
    "copied": Way({}, retrains=False),
    "corrected": Way({"correct": True}, retrains=False),
    "exact gradient": Way({"gradient": "exact"}),
    "ideal gradient": Way({"gradient": "ideal"}),
    **{f"TRIM, {n:,.0f} photons": Way({"gradient": "trim"}, True, {"photons": n}) for n in PHOTONS},
    "uneven loss: exact gradient": Way({"gradient": "exact"}, True, {"uneven_loss_db": 0.3}),
    "uneven loss: TRIM, no noise": Way({"gradient": "trim"}, True, {"uneven_loss_db": 0.3}),
}


def read(folder: Path, part: str) -> Images:
    def numbers(name: str, header: int) -> Tensor:
        content = gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header))

    pixels = numbers("images-idx3", 16).reshape(-1, 1, 28, 28) / 255
    return (pixels - 0.29) / 0.35, numbers("labels-idx1", 8).long()


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 4, stride=2), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 6 * 6, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


def train(model: nn.Module, data: Images, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in tqdm(range(steps), unit="step", leave=False, disable=None):
        batch = torch.randint(len(data[0]), (BATCH,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(data[0][batch]), data[1][batch]).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def accuracy(model: nn.Module, data: Images) -> float:
    """In percent. A chip has its shot noise here too."""
    guesses = torch.cat([model(part).argmax(1) for part in data[0].split(500)])
    return 100 * float((guesses == data[1]).float().mean())


def on_chip(model: nn.Module, way: Way, chip: int, data: Images, steps: int) -> nn.Module:
    process = dataclasses.replace(PROCESS, **way.further)
    photonic = convert(model, PORTS, imperfections=process, seed=chip, **way.options)
    torch.manual_seed(chip)
    if way.retrains:
        train(photonic, data, steps)
    return photonic


def pulses_per_image(model: nn.Sequential) -> int:
    """Of training by TRIM, over all tiles. Each position of a convolution is a sample."""
    tiles = {row.name: row.tiles for row in summary(convert(model, PORTS))}
    x = torch.zeros(1, 1, 28, 28)
    total = 0
    for name, layer in model.named_children():
        x = layer(x)
        total += PULSES * tiles.get(f"{name}.weight", 0) * x[0, 0].numel()
    return total


def draw(scores: dict[str, list[float]], digital: float) -> Figure:
    figure = Figure(figsize=(7.5, 4.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    for row, values in enumerate(scores.values()):
        axes.plot(values, [row] * len(values), "o", color="C0", alpha=0.6)
    axes.axvline(digital, color="black", linewidth=1, linestyle=":", label="digital")
    axes.set_yticks(range(len(scores)), scores)
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    axes.set(xlabel="test accuracy (%)", title="Fashion-MNIST on 8-port tiles: a dot for each chip")
    axes.legend(loc="lower left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Copying, correcting and retraining on tiles.")
    parser.add_argument("picture", type=Path)
    parser.add_argument("--data", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--chips", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1000, help="of retraining")
    arguments = parser.parse_args()
    if not arguments.picture.parent.is_dir():
        parser.error(f"there is no folder {arguments.picture.parent}")
    if min(arguments.chips, arguments.steps) < 1:
        parser.error("--chips and --steps must be at least 1")
    try:
        training, test = read(arguments.data, "train"), read(arguments.data, "t10k")
    except OSError as error:
        parser.error(f"{error}; give --data a folder with the four .gz files of Fashion-MNIST")
    torch.manual_seed(0)
    model = network()
    train(model, training, 5 * arguments.steps)
    digital = accuracy(model, test)
    print(f"{'digital':<30}{digital:.1f}%")
    scores = {}
    for name, way in tqdm(WAYS.items(), unit="way", disable=None):
        chips = (on_chip(model, way, k, training, arguments.steps) for k in range(arguments.chips))
        own = scores[name] = [accuracy(photonic, test) for photonic in chips]
        tqdm.write(f"{name:<30}{np.mean(own):.1f}%, from {min(own):.1f}% to {max(own):.1f}%")
    pulses = pulses_per_image(model)
    print(f"TRIM: {pulses:,} pulses an image, {pulses * BATCH * arguments.steps:.2g} in all")
    draw(scores, digital).savefig(arguments.picture)


if __name__ == "__main__":
    main()
