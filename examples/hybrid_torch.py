"""Ordinary layers around two meshes, in PyTorch, timed beside meshes in plain PyTorch.

The data are the UCI handwritten digits (E. Alpaydin and C. Kaynak), which scikit-learn ships.

    python examples/hybrid_torch.py
"""

import time

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import fastmesh as fm
from fastmesh.interop.torch import MeshModule

PORTS, BATCH = 16, 64


class PlainMesh(torch.nn.Module):
    """All columns as matrices at once, multiplied in pairs. The depth is a power of 2."""

    def __init__(self, mesh: fm.Mesh) -> None:
        super().__init__()
        self.phases = torch.nn.Parameter(torch.tensor(mesh.phases))
        column = np.repeat(np.arange(mesh.depth), [len(pairs) for pairs in mesh.columns])
        a, b = np.concatenate(mesh.columns).T
        places = np.tile(column, 4), np.concatenate([a, a, b, b]), np.concatenate([a, b, a, b])
        self.places = tuple(torch.tensor(place).long() for place in places)
        self.idle = torch.eye(mesh.n, dtype=torch.complex128).repeat(mesh.depth, 1, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        turns = torch.exp(1j * self.phases)
        t, f = turns[PORTS:].reshape(2, -1)
        entries = torch.cat([f * (t - 1), 1j * f * (t + 1), 1j * (t + 1), 1 - t]) / 2
        columns = self.idle.index_put(self.places, entries)
        while len(columns) > 1:
            columns = columns[1::2] @ columns[::2]
        return x @ (columns[0] * turns[:PORTS]).T


class Hybrid(torch.nn.Module):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self.encode = torch.nn.Linear(64, 2 * PORTS, dtype=torch.float64)
        self.first, self.second = (kind(fm.clements(PORTS, seed=seed)) for seed in (0, 1))
        self.decode = torch.nn.Linear(PORTS, 10, dtype=torch.float64)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        z = self.first(torch.view_as_complex(self.encode(images).reshape(-1, PORTS, 2)))
        z = self.second(z / (1 + z.real**2 + z.imag**2).sqrt())  # a saturating medium
        return self.decode(z.real**2 + z.imag**2)


def train(kind: type, epochs: int) -> tuple[float, float, float]:
    """The last loss, the test accuracy, and the median seconds per step."""
    images, labels = load_digits(return_X_y=True)
    parts = train_test_split(images / 16, labels, stratify=labels, random_state=0)
    x, test_x, y, test_y = map(torch.tensor, parts)
    torch.manual_seed(0)
    model, times = Hybrid(kind), []
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(epochs):
        for rows in torch.randperm(len(x))[: len(x) // BATCH * BATCH].split(BATCH):
            start = time.perf_counter()
            optimizer.zero_grad()
            loss = torch.nn.functional.cross_entropy(model(x[rows]), y[rows])
            loss.backward()
            optimizer.step()
            times.append(time.perf_counter() - start)
    right = model(test_x).argmax(1) == test_y
    return loss.item(), right.double().mean().item(), float(np.median(times))


def main() -> None:
    for name, kind in {"fastmesh": MeshModule, "plain PyTorch": PlainMesh}.items():
        loss, accuracy, seconds = train(kind, 30)
        print(f"{name}: loss {loss:.6f}, accuracy {accuracy:.1%}, {1e3 * seconds:.2f} ms per step")


if __name__ == "__main__":
    main()
