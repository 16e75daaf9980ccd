"""Meshes and networks in SciPy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from _fastmesh import Array, checks
from ..mesh import Mesh
from ..nn.layer import Layer
from ..nn.losses import Loss, MeanSquaredError

__all__ = ["linear_operator", "objective"]

_LOSS = MeanSquaredError()


def linear_operator(mesh: Mesh) -> LinearOperator:
    """`W` as an operator on columns, with its transpose and adjoint. The matrix is not formed."""
    checks.instance("mesh", mesh, Mesh, "clements(n)")

    def forward(columns: Array) -> Array:
        return mesh(columns.T).T

    def adjoint(columns: Array) -> Array:
        return mesh.backward(np.conjugate(columns.T)).conj().T

    return LinearOperator((mesh.n, mesh.n), forward, adjoint, forward, mesh.dtype, adjoint)


def objective(
    network: Layer, x: ArrayLike, targets: ArrayLike, loss: Loss = _LOSS
) -> Callable[[ArrayLike], tuple[float, Array]]:
    """A function from flat parameters to the loss and its gradient, for `minimize(jac=True)`."""
    checks.instance("network", network, Layer, "Network([...])")
    checks.instance("loss", loss, Loss, "MeanSquaredError()")
    fields = checks.finite("x", checks.numeric("x", x)).copy()
    wanted = checks.numeric("targets", targets).copy()

    def value_and_gradient(parameters: ArrayLike) -> tuple[float, Array]:
        output, pullback = network.with_parameters(parameters).vjp(fields)
        value, gamma = loss.value_and_adjoint(output, wanted)
        return value, pullback(gamma)[0]

    return value_and_gradient
