"""A full-wave MZI mesh that is set by phases, as a network layer and as a chip."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from _fastmesh.threads import cached_property
from ..ports.lines import Line
from ..ports.modes import guided_mode, guided_modes, section_of, step_of
from ..simulation import Simulation, operator_of
from .mzi import MziMesh, balanced_coupler, mzi_positions, platform_of
from .reduction import reduce, shifted


def _calibration(device: MziMesh, fill: Array) -> tuple[Chebyshev, Array]:
    """The shift of permittivity as a function of a shifter's phase, and each phase's offset.

    The offsets cancel the phase that the guides and couplers add, so that the device and the
    matrix model mean the same by a phase.
    """
    platform = platform_of(device)
    n = len(device.inputs)
    operator = operator_of(device.simulation())
    line = Line(operator, device.inputs[0])
    rows = device.shifters[0][1]

    def per_cell(shift: float) -> float:
        eps = operator.eps[line.front].copy()
        eps[rows] += shift * fill[0]
        section = section_of(eps[line.window], "Ez")
        found = guided_modes(section, operator.k0 * operator.dl)
        return step_of(guided_mode(section, found, 0, operator.k0, operator.dl)).real

    rest = per_cell(0)
    reach = 1.25 * np.pi / (len(fill) * (per_cell(1e-3) - rest) / 1e-3)
    if reach > (platform.core - platform.cladding) / 2:
        raise ValueError("the shifters are too short to reach 2π; draw the mesh with longer ones")
    shifts = reach * np.cos(np.linspace(0, np.pi, 15))
    curve = Chebyshev.fit([len(fill) * (per_cell(shift) - rest) for shift in shifts], shifts, 7)

    common = 2 * balanced_coupler(platform)[1]
    pending = np.full(n, -rest * (Line(operator, device.outputs[0]).face - line.face))
    outer = []
    for _, port in reversed(mzi_positions(n)):  # φ takes the difference, the inputs the rest
        outer.append(pending[port] - pending[port + 1])
        pending[port : port + 2] = pending[port + 1] - common
    return curve, np.concatenate([pending, np.zeros(len(outer)), outer[::-1]])


class TunableMesh:
    """An `MziMesh` with one permittivity per shifter, each with a range of 2π. Immutable.

    It has the methods of a fastmesh mesh, and the same phases give nearly the same matrix.
    Making one reduces the Maxwell problem to the shifters, which takes many solves. Every mesh
    from `with_phases` shares that work.

    Each phase sets the permittivity of one shifter's core. With the default geometry, a change of
    ±1.1 spans 2π, and a phase beyond that wraps around. Fixed offsets cancel the phase of the
    guides and couplers. The basis grows from full solves across the tuning range, until five fresh
    ones in a row agree to a fifth of `tolerance`, in the S-matrix and in its derivatives.

    Args:
        phases: All γ, θ and φ. Zeros by default.
        tolerance: How near the matrix and the gradient must be to a full solve.
        progress: Called after each full solve of the set-up, with the model's size and error.
    """

    def __init__(
        self,
        device: MziMesh,
        phases: ArrayLike | None = None,
        *,
        tolerance: float = 1e-6,
        progress: Callable[[int, float], object] | None = None,
    ) -> None:
        if not isinstance(device, MziMesh):
            raise TypeError(f"device must come from mzi_mesh, got {type(device).__name__}")
        if not 1e-9 <= checks.number("tolerance", tolerance) < 1:
            raise ValueError(f"tolerance must be from 1e-9 to below 1, got {tolerance}")
        self._device = device
        platform = platform_of(device)
        self._phases = self._checked(np.zeros(len(device.shifters)) if phases is None else phases)
        contrast = platform.core - platform.cladding
        self._fill = ((device.eps[device.shifters[0]] - platform.cladding) / contrast).clip(0, 1)
        self._curve, self._offsets = _calibration(device, self._fill)
        self._reduction = reduce(
            device.simulation,
            [*device.inputs, *device.outputs],
            device.shifters,
            self._fill,
            self._curve(np.array([-np.pi, np.pi])),
            tolerance,
            progress or (lambda size, error: None),
        )

    @property
    def n(self) -> int:
        return len(self._device.inputs)

    @property
    def phases(self) -> Array:
        return self._phases.view()

    parameters = phases

    def with_phases(self, phases: ArrayLike) -> TunableMesh:
        duplicate = copy.copy(self)
        duplicate._phases = self._checked(phases)
        vars(duplicate).pop("_solution", None)
        return duplicate

    with_parameters = with_phases

    @property
    def unknowns(self) -> int:
        """The size of the reduced problem."""
        return len(self._reduction.green)

    def permittivity(self) -> Array:
        """The whole grid at these phases."""
        shifts = self._curve(self._driven())
        return shifted(self._device.eps, self._device.shifters, self._fill, shifts)

    def simulation(self) -> Simulation:
        """A fresh simulation of that grid, for fields or for a check."""
        return replace(self._device, eps=self.permittivity()).simulation()

    def matrix(self) -> Array:
        return self._solution[0].copy()

    def __call__(self, x: ArrayLike) -> Array:
        return np.asarray(self._fields("x", x) @ self._solution[0].T)

    def backward(self, delta: ArrayLike) -> Array:
        return np.asarray(self._fields("delta", delta) @ self._solution[0])

    def gradient(self, x: ArrayLike, delta: ArrayLike) -> Array:
        """`d Re Σ δ·(W x) / d phases`, by the adjoint method."""
        x = self._fields("x", x)
        delta = checks.shaped("delta", self._fields("delta", delta), x.shape, "x")
        _, c, rates = self._solution
        slopes = self._reduction.slopes(c[:, self.n :], c[:, : self.n])
        weights = delta.reshape(-1, self.n).T @ x.reshape(-1, self.n)
        return np.asarray(rates * np.tensordot(slopes, weights).real)

    def vjp(self, x: ArrayLike) -> tuple[Array, Callable[[ArrayLike], tuple[Array, Array]]]:
        kept = self._fields("x", x).copy()
        return self(kept), lambda delta: (self.gradient(kept, delta), self.backward(delta))

    def make_chip(self) -> FullWaveChip:
        """This device as a laboratory sees it. `fit(gradient="trim")` calls this."""
        return FullWaveChip(self)

    def __repr__(self) -> str:
        error = self._reduction.error
        return f"<TunableMesh n={self.n}, reduced to {self.unknowns} unknowns, error {error:.0e}>"

    def _driven(self) -> Array:
        """The phase that each shifter adds, from −π to π."""
        return np.asarray((self._phases + self._offsets + np.pi) % (2 * np.pi) - np.pi)

    @cached_property
    def _solution(self) -> tuple[Array, Array, Array]:
        """`W`, each port's reduced field, and `dε/dphase`. One solve per port serves any batch."""
        s, c = self._reduction.solve(self._curve(self._driven()))
        return s[self.n :, : self.n], c, self._curve.deriv()(self._driven())

    def _checked(self, phases: ArrayLike) -> Array:
        array = checks.real("phases", checks.exact("phases", phases, (len(self._device.shifters),)))
        return checks.frozen(array.astype(float))

    def _fields(self, name: str, value: ArrayLike) -> Array:
        return checks.ports(name, value, self.n).astype(complex, copy=False)


class FullWaveChip:
    """Each monitor sums `|E|²` over its shifter's core, and is calibrated to read guided power."""

    def __init__(self, mesh: TunableMesh) -> None:
        self.n = mesh.n
        self._mesh = mesh
        self._light: tuple[Array, bool] | None = None

    def set_phases(self, phases: ArrayLike) -> None:
        if not np.array_equal(phases, self._mesh.phases):
            self._mesh = self._mesh.with_phases(phases)
        self._light = None

    def send_forward(self, fields: ArrayLike) -> None:
        self._light = self._mesh._fields("fields", fields).reshape(-1, self.n).copy(), False

    def send_backward(self, fields: ArrayLike) -> None:
        self._light = self._mesh._fields("fields", fields).reshape(-1, self.n).copy(), True

    def read_ports(self) -> Array:
        fields, backward = self._sent()
        return (self._mesh.backward if backward else self._mesh)(fields)

    def read_powers(self) -> Array:
        fields, backward = self._sent()
        reduction = self._mesh._reduction
        _, c, rates = self._mesh._solution
        lit = c[:, self.n :] if backward else c[:, : self.n]
        intensity = np.sum((lit @ (fields.T @ fields.conj())) * lit.conj(), axis=1).real
        gain = rates * abs(reduction.readout) * reduction.k0_squared
        return np.asarray(gain * (reduction.membership @ intensity))

    def _sent(self) -> tuple[Array, bool]:
        if self._light is None:
            raise RuntimeError("there is nothing to read: send light after setting the phases")
        return self._light


_Chip = FullWaveChip  # its name in released pickles
