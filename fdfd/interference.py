"""The time-reversal interference method (TRIM) on a full-wave device."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from .accuracy import warn
from .grid import fields
from .ports.lines import Port, lines_of
from .ports.scattering import Ports
from .simulation import Simulation, check_simulation, operator_of, solver_of
from .solver.checked import lock_of

_MOST_MISSED = 0.1  # of the power of δ, in a device that absorbs none


@dataclass(frozen=True, eq=False)
class TrimResult:
    """What `trim` gives."""

    adjoint_gradient: Array
    """`d Re(δᵀ W x)/dε` per cell, from the complex fields. It is 0 under the ports."""
    trim_gradient: Array
    """The same from three intensity maps. It is also 0 in the PML and behind the ports."""
    original: Array
    """The field of `x`, sent in at the inputs."""
    adjoint: Array
    """The field of `δ`, sent in at the outputs."""
    time_reversed: Array
    """The field of the conjugate of all that `δ` sends out, each part sent back into its port.

    Without loss it is `conj(adjoint)`.
    """

    def __repr__(self) -> str:
        return "<TrimResult {}×{} cells>".format(*self.adjoint_gradient.shape)

    @property
    def similarity(self) -> float:
        """The cosine of the angle between the two maps, or NaN if one is zero."""
        exact, measured = self._compared()
        scale = np.linalg.norm(exact) * np.linalg.norm(measured)
        return float(np.vdot(exact, measured) / scale) if scale else float("nan")

    @property
    def error(self) -> float:
        """The distance between the two maps over the exact one's size, or NaN if that is zero."""
        exact, measured = self._compared()
        scale = np.linalg.norm(exact)
        return float(np.linalg.norm(measured - exact) / scale) if scale else float("nan")

    def _compared(self) -> tuple[Array, Array]:
        """The two maps where intensities are read."""
        read = self.trim_gradient != 0
        return self.adjoint_gradient[read], self.trim_gradient[read]


def _regions(bank: Ports) -> tuple[Array, Array]:
    """The cells clear of the sources, and those where intensities count.

    A field jumps at its source, and behind a port the launched wave is absent by construction.
    """
    clear = np.ones(bank.operator.shape, bool)
    monitored = np.zeros(bank.operator.shape, bool)
    monitored[bank.operator.interior] = True
    for line in bank.lines:
        line.cut(clear, slice(line.face - 1, line.face + 1))[...] = False
        behind = slice(line.face) if line.sign > 0 else slice(line.face, None)
        line.cut(monitored, behind)[...] = False
    return clear, clear & monitored


def trim(
    sim: Simulation, inputs: Iterable[Port], outputs: Iterable[Port], x: ArrayLike, delta: ArrayLike
) -> TrimResult:
    """Measure the gradient of `Re(δᵀ W x)` as a chip would, in three solves.

    `W` is the part of the S-matrix from `inputs` to `outputs`. A port may be in both lists. Light
    is sent back through every port that is listed, so list all by which it can leave.
    """
    return trim_through(sim, inputs, outputs, x, delta, every_port=True)


def trim_through(
    sim: Simulation,
    inputs: Iterable[Port],
    outputs: Iterable[Port],
    x: ArrayLike,
    delta: ArrayLike,
    every_port: bool,
) -> TrimResult:
    """Without `every_port`, light goes back through the inputs alone, as in the paper."""
    check_simulation(sim)
    with lock_of(solver_of(sim)):
        operator = operator_of(sim)
        if not solver_of(sim).symmetric:
            raise ValueError("TRIM needs a reciprocal system, but sim has a Bloch phase")
        near, far = lines_of(operator, inputs, "inputs"), lines_of(operator, outputs, "outputs")
        place = {line.port: index for index, line in enumerate(near)}
        lines = near + [line for line in far if line.port not in place]
        fresh = iter(range(len(near), len(lines)))
        ends = [place[line.port] if line.port in place else next(fresh) for line in far]
        bank = Ports(operator, lines)
        drives = np.zeros((2, len(lines)), complex)
        drives[0, : len(near)] = checks.exact("x", x, (len(near),))
        np.add.at(drives[1], ends, checks.exact("delta", delta, (len(far),)))
        # Equal powers give the deepest fringes, so a tiny δ is not lost to rounding.
        sizes = np.linalg.norm(drives, axis=1)
        drives /= np.where(sizes > 0, sizes, 1)[:, None]

        sources = [bank.source(drives[0]), bank.source(drives[1], adjoint=True)]
        original, adjoint = sim.solve(sources)
        returned = bank.read(adjoint, drives[1], adjoint=True).conj()
        missed = 1 - np.linalg.norm(returned) ** 2
        returned[len(near) :] *= every_port
        time_reversed = sim.solve(bank.source(returned))

    # Sending x − i·x_tr gives the sum of the two fields. The background is that of the
    # time-reversed field itself: with loss, the adjoint's intensity would not cancel it.
    lit = original - 1j * time_reversed, original, time_reversed
    i_sum, i_x, i_tr = (fields.intensity(operator, field) for field in lit)
    scale = sizes.prod() * abs(bank.readout) * operator.k0**2
    clear, monitored = _regions(bank)
    exact = operator.sensitivity(original, bank.readout * adjoint).real
    result = TrimResult(
        adjoint_gradient=sizes.prod() * exact * clear,
        trim_gradient=scale * (i_sum - i_x - i_tr) / 2 * monitored,
        original=sizes[0] * original,
        adjoint=sizes[1] * adjoint,
        time_reversed=sizes[1] * time_reversed,
    )
    if sizes.all() and missed > _MOST_MISSED and not operator.eps.imag.any():
        warn(
            "trim",
            f"{missed:.0%} of the power of delta reaches no port and cannot be sent back, so "
            f"trim_gradient is {result.error:.0%} off; if it leaves in a guide or a diffraction "
            "order, list a port for that, with an amplitude of 0",
        )
    return result
