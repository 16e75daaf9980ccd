"""Any complex matrix as two meshes with attenuators between them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..engine import blas
from ..mesh import Mesh
from ..programming import decompose, mixed_svd
from .layer import Layer, Pullback, as_field
from .network import Network


@dataclass(frozen=True, eq=False)
class Diagonal(Layer):
    """Scales the first ports by real values. Further inputs end, and further outputs are dark."""

    values: Array
    outputs: int

    @property
    def parameters(self) -> Array:
        return self.values

    def with_parameters(self, parameters: ArrayLike) -> Diagonal:
        values = checks.vector("parameters", parameters, self.values.size).astype(float)
        return Diagonal(checks.frozen(values), self.outputs)

    def _scaled(self, z: Array, ports: int) -> Array:
        out = np.zeros((*z.shape[:-1], ports), z.dtype)
        out[..., : self.values.size] = z[..., : self.values.size] * self.values
        return out

    def vjp(self, x: ArrayLike) -> tuple[Array, Pullback]:
        z = as_field(x).copy()
        rank = self.values.size

        def pullback(gamma: Array) -> tuple[Array, Array]:
            slopes = (gamma[..., :rank] * z[..., :rank]).real.reshape(-1, rank)
            return slopes.sum(axis=0), self._scaled(gamma, z.shape[-1])

        return self._scaled(z, self.outputs), pullback


class Linear(Network):
    """A trainable layer that starts as `matrix`, of shape (outputs, inputs).

    By the SVD, `matrix = gain · second · diag(attenuators) · first`. The parameters are the
    phases of `first`, the singular values and the phases of `second`. Where the SVD leaves a
    choice, as for zeros or the identity, the meshes mix the light at random, alike in every call.
    """

    __slots__ = ()

    def __init__(self, matrix: ArrayLike, layout: str = "clements", *, cell: str = "mzi") -> None:
        array = checks.numeric("matrix", matrix)
        if array.ndim != 2 or array.size == 0:
            raise ValueError(f"matrix must have shape (outputs, inputs), got {array.shape}")
        checks.memory(160 * max(array.shape) ** 2, "the two meshes", "use a smaller matrix")
        with blas.on_our_threads():
            stack = checks.finite("matrix", array).astype(complex)[None]
            (left,), (values,), (right,) = mixed_svd(stack)
        diagonal = Diagonal(checks.frozen(values), len(left))
        first, second = (cast(Mesh, decompose(u, layout, cell=cell)) for u in (right, left))
        super().__init__([first, diagonal, second])

    @property
    def first(self) -> Mesh:
        return cast(Mesh, self.layers[0])

    @property
    def second(self) -> Mesh:
        return cast(Mesh, self.layers[2])

    @property
    def gain(self) -> float:
        """The largest singular value: the factor that passive optics cannot supply."""
        return float(np.abs(self.layers[1].parameters).max())

    @property
    def attenuators(self) -> Array:
        """The amplitude that each lets through, at most 1 in size. A negative one adds π."""
        return self.layers[1].parameters / (self.gain or 1)

    def matrix(self) -> Array:
        return self(np.eye(self.first.n)).T

    def __repr__(self) -> str:
        return f"<Linear {self.first.n} → {self.second.n}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return from_layers, (self.layers,)


def from_layers(layers: tuple[Layer, ...]) -> Linear:
    """Put a `Linear` together again. Pickles name this function, so it must stay."""
    linear = object.__new__(Linear)
    Network.__init__(linear, layers)
    return linear
