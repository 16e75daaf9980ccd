"""The same Clements mesh in other engines.

Each function takes phases and (batch, n) fields, and gives its settings by name. A setting is
a pair of calls: one for `W x`, and one for the forward pass with the phase gradient.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

Settings = dict[str, tuple[Callable[[], Any], Callable[[], Any]]]


class InOtherOrder:
    """A peer's result, which is put in our order only when it is checked, and not on its time."""

    def __init__(self, values: Any, order: Any) -> None:
        self.values, self.order = values, order

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self.values[self.order]


def _blocks(xp: Any, theta: Any, phi: Any, errors: Any) -> list[Any]:
    t, f = xp.exp(1j * theta), xp.exp(1j * phi)
    if errors is None:
        return [0.5 * f * (t - 1), 0.5j * f * (t + 1), 0.5j * (t + 1), 0.5 * (1 - t)]
    angles = np.pi / 4 + errors.T.reshape(2, *theta.shape)
    (c1, c2), (s1, s2) = xp.cos(angles), xp.sin(angles)
    top = [f * (c1 * c2 * t - s1 * s2), 1j * f * (s1 * c2 * t + c1 * s2)]
    return [*top, 1j * (c1 * s2 * t + s1 * c2), c1 * c2 - s1 * s2 * t]


def _two_columns(xp: Any, even: Any, odd: Any, blocks: Any) -> tuple[Any, Any]:
    """For even n. Ports are split by parity and come first, so every slice is contiguous."""
    half = len(even)
    (a, b, c, d), (e, f, g, h) = (
        [m[part] for m in blocks] for part in (np.s_[:half], np.s_[half:])
    )
    even, odd = a * even + b * odd, c * even + d * odd
    upper, lower = odd[:-1], even[1:]
    upper, lower = e * upper + f * lower, g * upper + h * lower
    return xp.concatenate([even[:1], lower]), xp.concatenate([upper, odd[-1:]])


def _propagate(
    xp: Any, scan: Any, via_matrix: bool, phases: Any, x: Any, errors: Any = None
) -> Any:
    n = math.isqrt(phases.shape[0])
    theta, phi = phases[n:].reshape(2, n // 2, n - 1, 1)
    screen = xp.exp(1j * phases[:n])
    field = xp.diag(screen) if via_matrix else (x * screen).T
    even, odd = scan((field[::2], field[1::2]), _blocks(xp, theta, phi, errors))
    out = xp.stack([even, odd], 1).reshape(n, -1).T
    return x @ out if via_matrix and x is not None else out


def _ways(x: Any) -> dict[str, bool]:
    return {"direct": False} | ({"via the matrix": True} if len(x) > x.shape[1] else {})


def _scan_in_jax(remat: bool, unroll: bool, state: Any, blocks: Any) -> Any:
    import jax

    def body(state: Any, pair: Any) -> Any:
        return _two_columns(jax.numpy, *state, pair), None

    return jax.lax.scan(jax.checkpoint(body) if remat else body, state, blocks, unroll=unroll)[0]


def transposes_in_jax(phases: Any, unroll: bool, errors: Any = None) -> Any:
    """`Wᵀ` for each row of phases, and of splitter errors if there are any."""
    import jax

    scan = functools.partial(_scan_in_jax, False, unroll)
    return jax.vmap(functools.partial(_propagate, jax.numpy, scan, True))(phases, None, errors)


def models_in_jax(x: Any, unroll: bool = False) -> dict[str, Any]:
    """Functions of the phases and `x`."""
    import jax

    scans = {r: functools.partial(_scan_in_jax, r, unroll) for r in (False, True)}
    return {
        f"{way}, remat={remat}": functools.partial(_propagate, jax.numpy, scan, via_matrix)
        for way, via_matrix in _ways(x).items()
        for remat, scan in scans.items()
    }


def in_jax(phases: Any, x: Any, delta: Any) -> Settings:
    import jax

    jax.config.update("jax_enable_x64", True)
    phases, x, delta = map(jax.numpy.asarray, (phases, x, delta))

    def setting(model: Any) -> Any:
        def both(phases: Any, x: Any, delta: Any) -> Any:
            y, pullback = jax.vjp(model, phases, x)
            return *pullback(delta), y  # or XLA would drop the last step of the forward pass

        forward, vjp = jax.jit(model), jax.jit(both)
        return (
            lambda: forward(phases, x).block_until_ready(),
            lambda: jax.block_until_ready(vjp(phases, x, delta))[0],
        )

    return {way: setting(model) for way, model in models_in_jax(x).items()}


def _torch_setting(model: Any, phases: Any, x: Any, delta: Any) -> Any:
    import torch

    inputs = [torch.tensor(values, requires_grad=True) for values in (phases, x)]
    cotangent = torch.tensor(delta.conj())
    return (
        lambda: model(*(tensor.detach() for tensor in inputs)).numpy(),
        lambda: torch.autograd.grad(model(*inputs), inputs, cotangent)[0].numpy(),
    )


def in_plain_torch(phases: Any, x: Any, delta: Any) -> Settings:
    import torch

    def scan(state: Any, blocks: Any) -> Any:
        state = [part.contiguous() for part in state]
        for pair in zip(*(block.unbind() for block in blocks), strict=True):
            state = _two_columns(torch, *state, pair)
        return state

    models = {way: functools.partial(_propagate, torch, scan, via) for way, via in _ways(x).items()}
    return {way: _torch_setting(model, phases, x, delta) for way, model in models.items()}


def in_our_torch(phases: Any, x: Any, delta: Any) -> Settings:
    import fastmesh as fm
    from fastmesh.interop.torch import propagate

    return {
        "": _torch_setting(functools.partial(propagate, fm.clements(x.shape[1])), phases, x, delta)
    }


def neuroptica_shifters(layer: Any) -> list[tuple[Any, str]]:
    """The object and attribute that hold each phase, in our order."""
    screen, *columns = layer.mesh.layers
    mzis = [mzi for column in columns for mzi in column]
    return [(s, "phi") for s in screen] + [(mzi, name) for name in ("theta", "phi") for mzi in mzis]


def in_neuroptica(phases: Any, x: Any, delta: Any) -> Settings:
    import neuroptica

    if x.shape[1] > 256:  # it keeps a Python object per MZI, and every column's field
        return {}
    layer = neuroptica.ClementsLayer(x.shape[1])
    shifters = neuroptica_shifters(layer)
    for (part, name), phase in zip(shifters, phases, strict=True):
        setattr(part, name, phase)
    x, delta = x.T.copy(), delta.T.copy()

    def vjp(**options: bool) -> Any:
        slopes = layer.mesh.compute_gradients(x, delta, **options)
        return np.array(
            [slopes[part][0 if name == "theta" else -1].sum() for part, name in shifters]
        )

    return {
        "matrices": (lambda: layer.forward_pass(x).T, vjp),
        "vectors": (
            lambda: layer.forward_pass(x, cache_fields=True, use_partial_vectors=True).T,
            lambda: vjp(use_partial_vectors=True),
        ),
    }


def in_meshes(phases: Any, x: Any, delta: Any) -> Settings:
    """QPG-MIT/meshes. Its MZI is the transpose of ours, so with the columns reversed it is `Wᵀ`."""
    import meshes

    if not meshes.mesh.HAS_C_CODE:
        raise ImportError("its C code is not built")
    n = x.shape[1]
    column = np.arange(n)[::-1]
    sizes = (n - column % 2) // 2
    starts = np.cumsum([0, *sizes[::-1]])[column]
    mzi = np.concatenate(
        [start + np.arange(size) for start, size in zip(starts, sizes, strict=True)]
    )
    order = np.append(np.column_stack([n + mzi, n + len(mzi) + mzi]), np.arange(n))
    network = meshes.StructuredMeshNetwork(n, list(sizes), list(column % 2))
    theirs = phases[order]
    # δ·(W x) = x·(Wᵀ δ), so the two fields trade places. The work is the same.
    sent, cotangent = delta.T.copy(), x.T.conj().copy()
    back, unit = np.argsort(order), np.eye(n, dtype=complex)

    def forward(threads: int, via_matrix: bool) -> Any:
        meshes.mesh.OMP_THREADS = threads
        return (network.dot(unit, theirs) @ sent if via_matrix else network.dot(sent, theirs)).T

    def vjp(threads: int, via_matrix: bool) -> Any:
        meshes.mesh.OMP_THREADS = threads
        y, adjoint = network.dot(unit if via_matrix else sent, theirs), cotangent
        if via_matrix:  # the three products of the batch that our own vjp makes too
            _, _, adjoint = y @ sent, y.conj().T @ cotangent, cotangent @ sent.conj().T
        # It negates the phase screen in place, so it gets a copy.
        return InOtherOrder(network.dot_vjp(y, adjoint, theirs.copy())[0], back)

    return {
        f"{k} threads, {way}": (functools.partial(forward, k, via), functools.partial(vjp, k, via))
        for k in sorted({1, min(len(x), os.cpu_count() or 1)})
        for way, via in _ways(x).items()
    }
