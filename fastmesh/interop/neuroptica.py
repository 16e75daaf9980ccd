"""Converting neuroptica's models. They are only read, so neuroptica is never imported here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..mesh import Mesh, architecture, cell_named, from_phases
from ..mesh import layout as layouts
from ..nn.activations import Abs, AbsSquared, ElectroOptic, Kerr, ModReLU
from ..nn.layer import Layer, Select
from ..nn.linear import Linear
from ..nn.network import Network

__all__ = ["convert"]


def _kind(thing: Any) -> str:
    """The class's name, qualified if it is not neuroptica's: a subclass may compute anything."""
    module = type(thing).__module__
    name = type(thing).__name__
    return name if module.startswith("neuroptica.") else f"{module}.{name}"


def _mesh(layer: Any) -> Mesh:
    n = int(layer.mesh.N)
    columns = list(layer.mesh.layers)
    gamma = np.zeros(n)
    if columns and _kind(columns[0]) == "PhaseShifterLayer":
        for shifter in columns.pop(0):
            gamma[shifter.m] = shifter.phi
    is_reck = _kind(layer) == "ReckLayer"
    layout = layouts.full("reck", n) if is_reck else layouts.named("clements", n, len(columns))
    mzis = [(index, mzi) for index, column in enumerate(columns) for mzi in column]
    found = [(index, mzi.m, mzi.n) for index, mzi in mzis if _kind(mzi) == "MZI"]
    expected = [(c, *pair) for c, pairs in enumerate(layout.columns()) for pair in pairs.tolist()]
    if found != expected or len(found) != len(mzis):
        raise ValueError("its mesh was rearranged")
    theta, phi = ([getattr(mzi, name) for _, mzi in mzis] for name in ("theta", "phi"))
    return from_phases(architecture(layout, cell_named("mzi")), np.concatenate([gamma, theta, phi]))


_CONVERTERS: dict[str, Callable[[Any], Layer]] = {
    "ClementsLayer": _mesh,
    "ReckLayer": _mesh,
    "DropMask": lambda layer: Select([port % layer.input_size for port in layer.ports]),
    "StaticMatrix": lambda layer: Linear(layer.matrix),
    "Abs": lambda _: Abs(),
    "AbsSquared": lambda _: AbsSquared(),
    "modReLU": lambda f: ModReLU(f.cutoff),
    "SPMActivation": lambda f: Kerr(-f.gain),
    "ElectroOpticActivation": lambda f: ElectroOptic(tap=f.alpha, gain=f.g, bias=f.phi_b),
}


def convert(model: Any) -> Network:
    """The network that equals a `neuroptica.Sequential`, or a list of its layers.

    neuroptica has examples in columns, so `network(x)` is `model.forward_pass(x.T).T`.

    It takes `ClementsLayer`, `ReckLayer`, `DropMask`, `StaticMatrix`, and the activations `Abs`,
    `AbsSquared`, `modReLU`, `SPMActivation` and `ElectroOpticActivation`. Outputs agree to 1e-12.
    Any other layer is named in a `ValueError`. For a final `SoftMax`, convert `model.layers[:-1]`.
    """
    sources = getattr(model, "layers", model)
    if not isinstance(sources, (list, tuple)):
        raise TypeError(f"model must be a neuroptica.Sequential, got {type(model).__name__}")
    layers = []
    problems = []
    for index, source in enumerate(sources):
        part = source.nonlinearity if _kind(source) == "Activation" else source
        try:
            if _kind(part) == "SoftMax":
                raise ValueError("leave it out, and train with SoftmaxCrossEntropy")
            if _kind(part) not in _CONVERTERS:
                raise ValueError("fastmesh has no such layer")
            layers.append(_CONVERTERS[_kind(part)](part))
        except (ValueError, TypeError) as error:
            problems.append(f"layer {index}, {_kind(part)} ({error})")
    if problems:
        raise ValueError(f"cannot convert {'; '.join(problems)}")
    return Network(layers)
