"""A linear layer on photonic tiles: ours, and plain PyTorch, eager and compiled.

Times are in units of the forward and backward pass of `torch.nn.Linear(512, 512)` on 256 samples.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from fastmesh.timing.clock import compare
from .. import workloads
from .stacks import digital_layer, plain_matrices


def _rounded(angles: Tensor, step: float) -> Tensor:
    return torch.round(angles / step) * step


class PlainTiles(torch.nn.Module):
    """The same chip as a converted `Linear` whose sides are multiples of an even number of
    ports.
    """

    def __init__(self, layer: Any) -> None:
        super().__init__()
        tiles = layer.parametrizations.weight[0]
        self.bias, self.phases, self.attenuators = layer.bias, tiles.phases, tiles.attenuators
        self.errors = tiles.splitter_error.flatten(0, 1) if tiles.splitter_error.numel() else None
        self.gains = tiles.gains
        self.process = tiles.imperfections
        size = tiles.phases.shape[2]
        mixing = torch.eye(size, size + 1)
        neighbours = torch.tensor(tiles.design.neighbours.astype(int))
        self.mixing = mixing.scatter(1, neighbours, self.process.crosstalk)[:, :size]

    def forward(self, x: Tensor) -> Tensor:
        phases, values = self.phases, self.attenuators
        if self.process.phase_bits:
            steps = 2**self.process.phase_bits
            driven = torch.round(phases * (steps / math.tau)) % steps * (math.tau / steps)
            phases = ((phases + (driven - phases).detach()) * self.gains) @ self.mixing
            gain = values.abs().amax(1, keepdim=True)
            passed = gain * _rounded((values / gain).acos(), math.pi / steps).cos()
            values = values + (passed - values).detach()
        ports = values.shape[1]
        first, second = plain_matrices(phases.flatten(0, 1), self.errors).chunk(2)
        first = first * values[:, None, :, None]
        tiles = first[..., 0] @ second[..., 0] - first[..., 1] @ second[..., 1]  # transposed
        grid = tiles.reshape(len(self.bias) // ports, -1, ports, ports)
        return x @ grid.permute(1, 2, 0, 3).reshape(-1, len(self.bias)) + self.bias


def against_torch(ports: int, chip: str, rounds: int, compiled: bool) -> None:
    layer = workloads.converting(ports, chip)()
    calls = {"fastmesh": workloads.layer_step(layer)}
    expected = calls["fastmesh"]()
    calls["plain"] = workloads.layer_step(PlainTiles(layer))
    if compiled:
        calls["compiled"] = workloads.layer_step(torch.compile(PlainTiles(layer), dynamic=False))
    for name, call in calls.items():
        for found, own in zip(call(), expected, strict=True):
            # A phase that lies between two of a driver's steps may be rounded either way.
            if not (found - own).norm() < 1e-3 * own.norm():
                raise SystemExit(f"{name} PyTorch differs from fastmesh on {ports}-port tiles")
    times = compare({"unit": digital_layer(), **calls}, rounds)
    cells = (f"{name} {times[name] / times['unit']:.2f}" for name in calls)
    title = f"{chip} tiles of {ports} ports, in units of {1e3 * times['unit']:.1f} ms:"
    print(title, "; ".join(cells), flush=True)


def own_ratios(rounds: int) -> None:
    times = compare({chip: workloads.tiled_step(8, chip) for chip in ("ideal", "trim")}, rounds)
    print(f"TRIM with shot noise over the exact gradient: {times['trim'] / times['ideal']:.2f}")
    for ports in (8, 16):
        tiles = torch.randn(512**2 // ports**2, ports, ports)
        calls = {chip: workloads.converting(ports, chip) for chip in ("ideal", "flawed")}
        calls["corrected"] = functools.partial(calls["flawed"], correct=True)
        times = compare({"svd": functools.partial(torch.linalg.svd, tiles), **calls}, rounds)
        cells = (f"{name} {times[name] / times['svd']:.2f}" for name in calls)
        print(f"converting to {ports} ports, over torch.linalg.svd:", "; ".join(cells), flush=True)
