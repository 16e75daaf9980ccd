"""A chip as a network layer."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from ..mesh import Mesh
from .chip import Chip
from .gradients import METHODS
from .measurement import MeasurementSetup
from .simulated import SimulatedChip, true_mesh


def _owned(name: str, phases: ArrayLike, size: int) -> Array:
    return checks.frozen(checks.finite(name, checks.vector(name, phases, size)).astype(float))


class OnChip:
    """A layer whose outputs and gradients are measured on a chip. Its parameters are the phases.

    Making one measures the chip's loss, at these phases.

    TRIM sends `δ` backward and sets `x_tr = conj(Wᵀδ)`, sends `x`, and sends `x − i·x_tr`. The
    gradient is `(I_sum − I_x − τ²·I_δ)/2τ`, where `τ` is the power transmission from the inputs to
    a shifter's column, measured once by lighting each input in turn. Lock-in turns the phase of
    `x_tr` in three steps and demodulates, so it stores no background. Brute force moves each phase
    by ±π/2 and reads the ports.

    No pulse carries more than `power`. Each `δ` is scaled up to it, so a small one is measured as
    well as a large one.

    Args:
        method: `"trim"`, `"lock-in"` or `"brute-force"`.
        power: The budget for one pulse. Fields are scaled to it, and readings scaled back.
    """

    def __init__(
        self, chip: Chip, phases: ArrayLike, *, method: str = "trim", power: float = 1.0
    ) -> None:
        checks.instance("chip", chip, Chip, "SimulatedChip(mesh)")
        checks.choice("method", method, tuple(METHODS))
        self._method = method
        self._phases = _owned("phases", phases, checks.real("phases", phases).size)
        self._setup = MeasurementSetup(chip, self._phases.size, checks.positive("power", power))
        chip.set_phases(self._phases)
        if method != "brute-force":
            self._setup.measure_loss()

    @property
    def parameters(self) -> Array:
        return self._phases.view()

    def with_parameters(self, parameters: ArrayLike) -> OnChip:
        """A layer with other phases, on the same chip."""
        duplicate = copy.copy(self)
        duplicate._phases = _owned("parameters", parameters, self._phases.size)
        return duplicate

    def __call__(self, x: ArrayLike) -> Array:
        fields = checks.ports("x", x, self._setup.chip.n)
        with self._setup.lock:
            self._setup.chip.set_phases(self._phases)
            return self._setup.transmit(_rows(fields)).reshape(fields.shape)

    def gradient(self, x: ArrayLike, delta: ArrayLike) -> Array:
        """The measured `d Re Σ δ·(W x) / d phases`."""
        return self._measure(checks.ports("x", x, self._setup.chip.n), delta)[0]

    def vjp(self, x: ArrayLike) -> tuple[Array, Callable[[ArrayLike], tuple[Array, Array]]]:
        y = self(x)
        fields = np.array(x)
        return y, lambda delta: self._measure(fields, delta)

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"_bench": "_setup", "_rig": "_setup"}  # in released pickles
        vars(self).update({renamed.get(name, name): part for name, part in state.items()})

    def __repr__(self) -> str:
        chip = self._setup.chip
        return f"<OnChip {type(chip).__name__}, n={chip.n}, {self._method}>"

    def _measure(self, x: Array, delta: ArrayLike) -> tuple[Array, Array]:
        adjoint = _rows(checks.shaped("delta", delta, x.shape, "x"))
        with self._setup.lock:
            self._setup.chip.set_phases(self._phases)
            gradient, gamma = METHODS[self._method](self._setup, self._phases, _rows(x), adjoint)
        return gradient, gamma.reshape(x.shape)


def as_mesh(layer: OnChip) -> Mesh:
    """The mesh that a layer on a simulated chip really is, without the noise."""
    chip = layer._setup.chip
    assert isinstance(chip, SimulatedChip)
    return true_mesh(chip, layer.parameters)


def _rows(fields: Array) -> Array:
    checks.memory(128 * fields.size, "measuring this batch", "pass fewer samples at a time")
    return np.ascontiguousarray(fields, np.complex128).reshape(-1, fields.shape[-1])


def trim_gradient(mesh: Mesh, x: ArrayLike, delta: ArrayLike) -> Array:
    """`mesh.gradient(x, delta)`, from simulated power readings alone.

    It is exact with splitter errors and with loss that is even within each column.
    """
    return OnChip(SimulatedChip(mesh), mesh.phases).gradient(x, delta)
