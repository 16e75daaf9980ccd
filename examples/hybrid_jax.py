"""Ordinary layers around two meshes, in JAX, timed beside meshes in plain JAX.

The data are the UCI handwritten digits (E. Alpaydin and C. Kaynak), which scikit-learn ships.

    python examples/hybrid_jax.py
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries.optimizers import adam
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import fastmesh as fm
from fastmesh.interop.jax import propagate

PORTS, BATCH = 16, 64


def plain(mesh: fm.Mesh, phases: Any, x: Any) -> Any:
    """The matrix by a scan over the columns, in each of which a port meets its partner."""
    upper, lower = np.concatenate(mesh.columns).T
    column = np.repeat(np.arange(mesh.depth), [len(pairs) for pairs in mesh.columns])
    places = np.tile(column, 2), np.append(upper, lower)
    partners = np.tile(np.arange(mesh.n), (mesh.depth, 1))
    partners[places] = np.append(lower, upper)
    turns = jnp.exp(1j * phases)
    t, f = turns[mesh.n :].reshape(2, -1)
    stay = jnp.ones(partners.shape, turns.dtype).at[places].set(jnp.append(f * (t - 1), 1 - t) / 2)
    move = jnp.zeros_like(stay).at[places].set(0.5j * jnp.append(f * (t + 1), t + 1))

    def step(w: Any, parts: Any) -> Any:
        return parts[0][:, None] * w + parts[1][:, None] * w[parts[2]], None

    return x @ jax.lax.scan(step, jnp.diag(turns[: mesh.n]), (stay, move, partners))[0].T


def train(through: Callable[..., Any], epochs: int) -> tuple[float, float, float]:
    """The last loss, the test accuracy, and the median seconds per step."""
    images, labels = load_digits(return_X_y=True)
    x, test_x, y, test_y = train_test_split(images / 16, labels, stratify=labels, random_state=0)
    rng, meshes = np.random.default_rng(0), [fm.clements(PORTS, seed=seed) for seed in (0, 1)]

    def model(weights: Any, images: Any) -> Any:
        encode, first, second, decode, bias = weights
        z = images @ encode
        z = through(meshes[0], first, z[:, :PORTS] + 1j * z[:, PORTS:])
        z = through(meshes[1], second, z / jnp.sqrt(1 + z.real**2 + z.imag**2))  # it saturates
        return (z.real**2 + z.imag**2) @ decode + bias

    def loss(weights: Any, images: Any, labels: Any) -> Any:
        return -jax.nn.log_softmax(model(weights, images))[np.arange(BATCH), labels].mean()

    start, update, weights_of = adam(0.01)

    @jax.jit
    def epoch(state: Any, *batches: Any) -> Any:
        def step(state: Any, batch: Any) -> Any:
            value, slope = jax.value_and_grad(loss)(weights_of(state), *batch[1:])
            return update(batch[0], slope, state), value

        return jax.lax.scan(step, state, batches)

    encode, decode = rng.normal(0, 0.1, (64, 2 * PORTS)), rng.normal(0, 0.1, (PORTS, 10))
    state = start([encode, *(mesh.phases for mesh in meshes), decode, np.zeros(10)])
    steps, times = len(x) // BATCH, []
    for done in range(epochs):
        rows = rng.permutation(len(x))[: steps * BATCH].reshape(steps, BATCH)
        began = time.perf_counter()
        state, losses = epoch(state, done * steps + np.arange(steps), x[rows], y[rows])
        losses.block_until_ready()
        times.append((time.perf_counter() - began) / steps)
    right = model(weights_of(state), test_x).argmax(1) == test_y
    return float(losses[-1]), float(right.mean()), float(np.median(times))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name, through in {"fastmesh": propagate, "plain JAX": plain}.items():
        loss, accuracy, seconds = train(through, 30)
        print(f"{name}: loss {loss:.6f}, accuracy {accuracy:.1%}, {1e3 * seconds:.2f} ms per step")


if __name__ == "__main__":
    main()
