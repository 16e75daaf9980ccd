"""How exactly does a mesh learn a unitary, with and without spare columns?

The task is that of Pai, Bartlett, Solgaard and Miller, "Matrix optimization on universal unitary
photonic devices" (2019): 128 ports, Adam at 0.0025, and batches of 256 random fields.

    python examples/spare_columns.py
"""

import math
from collections.abc import Callable

import numpy as np

import fastmesh as fm

RATE = 0.0025
EPOCH = 100
"""The steps after which the same fields come again, in new batches."""


def learn(n: int, depth: int, start: str, steps: int, settle: bool, seed: int) -> float:
    """The error `‖W − U‖²/2n` at the end.

    At a constant rate, Adam's error keeps leaping up and falling again. To `settle`, the rate falls
    to 0 along half a cosine.
    """
    rng = np.random.default_rng(seed)
    target = fm.clements(n, seed=rng).matrix()
    mesh = fm.clements(n, depth, seed=rng, start=start)
    x = rng.normal(size=(2 * n * EPOCH, 2 * n)).view(complex)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    rate: float | Callable[[int], float] = RATE
    if settle:
        rate = lambda step: RATE * math.cos(math.pi / 2 * step / (steps + 1)) ** 2  # noqa: E731
    options = {"optimizer": fm.Adam(rate), "epochs": steps // EPOCH, "batch_size": 2 * n}
    learned = fm.fit(mesh, x, x @ target.T, seed=rng, **options).network.layers[0]
    return float(np.linalg.norm(learned.matrix() - target) ** 2 / (2 * n))


def main() -> None:
    print("columns  start    steps  rate      errors, for three seeds")
    cases = [(128, "haar", 20_000, False), (256, "haar", 2400, False)]
    cases += [(256, "spread", 2400, False), (256, "spread", 4800, True)]
    for depth, start, steps, settle in cases:
        errors = sorted(learn(128, depth, start, steps, settle, seed) for seed in range(3))
        rate = "falling" if settle else "constant"
        print(f"{depth:<9}{start:<8}{steps:>6}  {rate:<9}", *(f"{error:.1e}" for error in errors))


if __name__ == "__main__":
    main()
