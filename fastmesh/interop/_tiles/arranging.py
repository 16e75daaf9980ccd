"""Between a weight tensor, the matrices that it stands for, and their tiles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Arrangement:
    """A weight's first axis holds the outputs, and all the others hold the inputs.

    So a convolution is a matrix that acts on one patch of its input at a time.
    """

    shape: tuple[int, ...]
    groups: int = 1
    """The first axis is split among so many matrices, as in a grouped convolution."""
    transposed: bool = False
    """Whether inputs and outputs are the other way round, as in a transposed convolution."""

    @property
    def sides(self) -> tuple[int, int]:
        """The outputs and the inputs of each matrix."""
        first, rest = self.shape[0] // self.groups, math.prod(self.shape[1:])
        return (rest, first) if self.transposed else (first, rest)

    def grid(self, ports: int) -> tuple[int, int, int]:
        """The matrices, and the rows and the columns of tiles in each."""
        outputs, inputs = self.sides
        return self.groups, -(-outputs // ports), -(-inputs // ports)

    def tiles_of(self, weight: Tensor, ports: int) -> Tensor:
        """(tiles, ports, ports), padded with zeros."""
        groups, rows, columns = self.grid(ports)
        outputs, inputs = self.sides
        matrices = weight.reshape(groups, self.shape[0] // groups, -1)
        matrices = matrices.transpose(1, 2) if self.transposed else matrices
        padding = 0, columns * ports - inputs, 0, rows * ports - outputs
        padded = torch.nn.functional.pad(matrices, padding)
        return padded.reshape(-1, ports, columns, ports).transpose(1, 2).reshape(-1, ports, ports)

    def weight_of(self, tiles: Tensor) -> Tensor:
        """The inverse of `tiles_of`. The result is contiguous."""
        ports = tiles.shape[-1]
        groups, rows, columns = self.grid(ports)
        outputs, inputs = self.sides
        by_rows = tiles.reshape(groups * rows, columns, ports, ports).transpose(1, 2)
        matrices = by_rows.reshape(groups, rows * ports, columns * ports)
        if (outputs, inputs) != (rows * ports, columns * ports):
            matrices = matrices[:, :outputs, :inputs]
        matrices = matrices.transpose(1, 2) if self.transposed else matrices
        return matrices.reshape(self.shape).contiguous()
