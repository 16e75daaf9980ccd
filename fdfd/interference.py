"""The time-reversal interference method (TRIM) on a full-wave device."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, fields
from ._checks import Array
from .ports import Port, Ports, lines_of
from .simulation import Simulation, check_simulation, operator_of, solver_of
from .solver.checked import lock_of


@dataclass(frozen=True, eq=False)
class TrimResult:
    adjoint_gradient: Array
    """`d Re(δᵀ W x)/dε` per cell, from the complex fields. It is 0 under the ports."""
    trim_gradient: Array
    """The same from three intensity maps. It is also 0 in the PML and behind the ports."""
    original: Array
    """The field of `x`, sent in at the inputs."""
    adjoint: Array
    """The field of `δ`, sent in at the outputs."""
    time_reversed: Array
    """The field of `conj(Wᵀδ)`, sent in at the inputs. Without loss it is `conj(adjoint)`."""

    @property
    def similarity(self) -> float:
        """The cosine of the angle between the two maps, or NaN if one is zero."""
        exact, measured = self.adjoint_gradient, self.trim_gradient
        scale = np.linalg.norm(exact) * np.linalg.norm(measured)
        return float(np.vdot(exact, measured) / scale) if scale else float("nan")


def _regions(bank: Ports) -> tuple[Array, Array]:
    """The cells clear of the sources, and those where intensities count.

    A field jumps at its source, and behind a port the launched wave is absent by construction.
    """
    (nx, ny), (px, py) = bank.operator.shape, bank.operator.pml
    clear, monitored = np.ones((nx, ny), bool), np.zeros((nx, ny), bool)
    monitored[px : nx - px, py : ny - py] = True
    for line in bank.lines:
        line.cut(clear, slice(line.face - 1, line.face + 1))[...] = False
        behind = slice(line.face) if line.sign > 0 else slice(line.face, None)
        line.cut(monitored, behind)[...] = False
    return clear, clear & monitored


def trim(
    sim: Simulation, inputs: Iterable[Port], outputs: Iterable[Port], x: ArrayLike, delta: ArrayLike
) -> TrimResult:
    """Measure the gradient of `Re(δᵀ W x)` as a chip would, in three solves.

    `W` is the part of the S-matrix from `inputs` to `outputs`.
    """
    check_simulation(sim)
    with lock_of(solver_of(sim)):
        operator = operator_of(sim)
        if not solver_of(sim).symmetric:
            raise ValueError("TRIM needs a reciprocal system, but sim has a Bloch phase")
        near, far = lines_of(operator, inputs, "inputs"), lines_of(operator, outputs, "outputs")
        bank, count = Ports(operator, near + far), len(near)
        drives = np.zeros((2, count + len(far)), complex)
        drives[0, :count] = _checks.exact("x", x, (count,))
        drives[1, count:] = _checks.exact("delta", delta, (len(far),))
        # Equal powers give the deepest fringes, so a tiny δ is not lost to rounding.
        sizes = np.linalg.norm(drives, axis=1)
        drives /= np.where(sizes > 0, sizes, 1)[:, None]

        original, adjoint = sim.solve(bank.source(drives))
        returned = bank.read(adjoint, drives[1]).conj()
        returned[count:] = 0
        time_reversed = sim.solve(bank.source(returned))

    # Sending x − i·x_tr gives the sum of the two fields. The background is that of the
    # time-reversed field itself: with loss, the adjoint's intensity would not cancel it.
    lit = original - 1j * time_reversed, original, time_reversed
    i_sum, i_x, i_tr = (fields.intensity(operator, field) for field in lit)
    scale = sizes.prod() * abs(bank.readout) * operator.k0**2
    clear, monitored = _regions(bank)
    exact = operator.sensitivity(original, bank.readout * adjoint).real
    return TrimResult(
        adjoint_gradient=sizes.prod() * exact * clear,
        trim_gradient=scale * (i_sum - i_x - i_tr) / 2 * monitored,
        original=sizes[0] * original,
        adjoint=sizes[1] * adjoint,
        time_reversed=sizes[1] * time_reversed,
    )
