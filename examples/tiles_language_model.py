"""What does a photonic chip do to a language model?

The linear layers of distilgpt2 go on tiles of several sizes and with several imperfections, and
each chip reads the start of a text. The model is downloaded from Hugging Face on first use.

    pip install ".[torch]" transformers
    python examples/tiles_language_model.py text.txt picture.png
"""

import argparse
import copy
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm
from transformers import AutoModelForCausalLM, AutoTokenizer

import fastmesh as fm
from fastmesh.interop.torch import convert, summary, to_plain

RUN = 512
"""The tokens that the model reads at a time."""

SPLITTERS = fm.Imperfections(splitter_std=0.02)
EVERYTHING = fm.Imperfections(splitter_std=0.02, gain_std=0.01, crosstalk=0.005, phase_bits=8)
CHIPS = {
    "ideal": (None, None),
    "8 bits": (fm.Imperfections(phase_bits=8), None),
    "σ = 0.02": (SPLITTERS, None),
    "σ = 0.02, after fm.correct": (SPLITTERS, "each MZI"),
    "σ = 0.02, correct=True": (SPLITTERS, "each tile"),
    "all four": (EVERYTHING, None),
    "all four, correct=True": (EVERYTHING, "each tile"),
}
"""The imperfections of each chip, and what is corrected."""


def tiled_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    for row in summary(model):
        if row.tiles:
            name = row.name.removesuffix(".weight")
            yield name, model.get_submodule(name)


@torch.no_grad()
def correct_each_mzi(photonic: nn.Module, ports: int) -> None:
    """`fm.correct` restores each mesh's complex matrix, and not only the part that is read."""
    for _, layer in tiled_layers(photonic):
        tiles = layer.parametrizations.weight[0]
        for phases, errors in zip(tiles.phases, tiles.splitter_error, strict=True):
            meshes = fm.Ensemble(fm.clements(ports), phases=phases, splitter_error=errors)
            phases.copy_(torch.tensor(fm.correct(meshes).phases))


@torch.no_grad()
def weight_errors(model: nn.Module, photonic: nn.Module) -> tuple[float, float]:
    """The relative error of all weights on tiles, and the size of their imaginary part."""
    squares = torch.zeros(3, dtype=torch.float64)
    for name, layer in tiled_layers(photonic):
        wanted = model.get_submodule(name).weight
        with warnings.catch_warnings(action="ignore"):  # PyTorch calls complex modules new
            field = copy.deepcopy(layer).to(torch.complex64).weight  # both quadratures are read
        parts = field.real - wanted, field.imag, wanted
        squares += torch.stack([part.square().sum() for part in parts])
    real, imaginary = (squares[:2] / squares[2]).sqrt().tolist()
    return real, imaginary


@torch.no_grad()
def perplexity(model: nn.Module, tokens: Tensor) -> float:
    runs = [run[None] for run in tokens.split(RUN) if len(run) > 1]
    total = 0.0
    for run in runs:
        logits = model(run).logits[0, :-1]
        total += float(nn.functional.cross_entropy(logits, run[0, 1:], reduction="sum"))
    return math.exp(total / sum(run.numel() - 1 for run in runs))


def on_chip(model: nn.Module, tokens: Tensor, ports: int, chip: str) -> tuple[float, float, float]:
    """The two `weight_errors` and the perplexity."""
    imperfections, corrected = CHIPS[chip]
    photonic = convert(
        model, ports, imperfections=imperfections, seed=0, correct=corrected == "each tile"
    )
    if corrected == "each MZI":
        correct_each_mzi(photonic, ports)
    return *weight_errors(model, photonic), perplexity(to_plain(photonic), tokens)


def draw(results: dict[str, list[tuple[float, ...]]], sizes: list[int], digital: float) -> Figure:
    figure = Figure(figsize=(9, 4.6), dpi=110, layout="constrained")
    left, right = figure.subplots(1, 2)
    for chip, rows in results.items():
        if CHIPS[chip][0] is not None:
            style = "o--" if CHIPS[chip][1] else "o-"
            left.loglog(sizes, [100 * row[0] for row in rows], style, label=chip)
            right.semilogx(sizes, [row[2] - digital for row in rows], style)
    right.set_yscale("symlog", linthresh=1)
    for axes, label in (
        (left, "weight error (%)"),
        (right, f"perplexity above the digital {digital:.2f}"),
    ):
        axes.set(xlabel="ports of a tile", ylabel=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    figure.suptitle('"All four": σ = 0.02, gain errors of 1%, crosstalk of 0.5% and 8 bits')
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Perplexity against tile size and imperfections.")
    parser.add_argument("text", type=Path, help="any English text, in UTF-8")
    parser.add_argument("picture", type=Path)
    parser.add_argument("--ports", type=int, nargs="+", default=[4, 8, 16, 32])
    parser.add_argument("--tokens", type=int, default=4096, help="how many to read")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    arguments = parser.parse_args()
    if not arguments.picture.parent.is_dir():
        parser.error(f"there is no folder {arguments.picture.parent}")
    try:
        text = arguments.text.read_text("utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        parser.error(f"cannot read {arguments.text} as UTF-8 text: {error}")
    tokenizer = AutoTokenizer.from_pretrained(arguments.model)
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids[: arguments.tokens])
    if len(tokens) < 2:
        parser.error(f"a perplexity needs at least two tokens, got {len(tokens)}")
    model = AutoModelForCausalLM.from_pretrained(arguments.model).eval()
    digital = perplexity(model, tokens)
    print(f"digital: perplexity {digital:.2f} on {len(tokens):,} tokens")
    print(f"{'ports':<6}{'chip':<28}{'weight error':>14}{'imaginary part':>16}{'perplexity':>12}")
    results: dict[str, list[tuple[float, ...]]] = {chip: [] for chip in CHIPS}
    cases = [(ports, chip) for ports in arguments.ports for chip in CHIPS]
    for ports, chip in tqdm(cases, unit="chip", disable=None):
        real, imaginary, score = on_chip(model, tokens, ports, chip)
        results[chip].append((real, imaginary, score))
        tqdm.write(f"{ports:<6}{chip:<28}{real:>14.2%}{imaginary:>16.2%}{score:>12.2f}")
    draw(results, arguments.ports, digital).savefig(arguments.picture)


if __name__ == "__main__":
    main()
