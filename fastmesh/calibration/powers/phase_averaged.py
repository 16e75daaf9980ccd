"""The misfit of a mesh whose offsets are uncertain, as a function of what is known about them.

What is known about an offset is the *mean* of `exp(i·offset)`. That lies on the unit circle if the
offset is certain, and is 0 if nothing is known. Each cell also has means for the sum and for the
difference of its two offsets. `kernels/blocks/density.py` computes the mean output powers from all
of these, and this file prepares its tables and applies the chain rule to its results.
"""

import itertools
from typing import Any

import numpy as np

from _fastmesh import Array
from ...kernels.blocks import density
from ...kernels.cell import BELOW, COUPLER, PHI
from ...mesh import Mesh, hardware_of
from .records import RecordChunks

_PATHS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
"""Light in a cell passes each of its two shifters or goes round it. These are the four cases, as
exponents of `exp(iθ)` and `exp(iφ)`."""

_MOMENTS = [(1, 0), (0, 1), (1, 1), (1, -1)]
"""The same exponents for the kernel's four moments."""

_HERMITIAN_BASIS = np.array(
    [[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]]
)
"""The matrices that `S₁₁`, `S₂₂`, `Re S₁₂` and `Im S₁₂` multiply in a Hermitian matrix `S`."""


def _path_matrices(elements: tuple[int, ...]) -> Array:
    """Four 2×2 matrices `M` such that the cell's matrix is `T = Σ M·exp(i(pθ + qφ))`.

    `(p, q)` runs through `_PATHS`. At each shifter, the light of a path that passes it is on the
    shifter's waveguide, and that of any other path is on the other waveguide.
    """
    matrices = np.array([np.eye(2)] * 4, complex)
    for element in elements:
        if element == COUPLER:
            matrices = np.array([[1, 1j], [1j, 1]]) @ matrices / np.sqrt(2)
            continue
        own_row = 1 if element & BELOW else 0
        passes = _PATHS[:, element & PHI]
        dark_rows = np.where(passes, 1 - own_row, own_row)
        matrices[np.arange(4), dark_rows] = 0
    return matrices


def _submatrix_table(matrices: Array) -> Array:
    """The coefficients of `⟨T S T†⟩`, in the shape (9, 4, 4).

    The first axis is a constant 1, and then the real and the imaginary part of each moment. The
    second is a part of the result, and the third a part of `S`, in the order of `_HERMITIAN_BASIS`.

    `T S T†` is a sum over pairs of paths. A pair `(i, j)` gives `X = Mᵢ S Mⱼ†` times the moment `z`
    for the difference of their exponents. The pair `(j, i)` gives the conjugate transpose, so the
    two together are `Re z·(X + X†) + Im z·(iX + (iX)†)`.
    """
    table = np.zeros((9, 4, 4))
    for i, j in itertools.product(range(4), repeat=2):
        exponents = tuple(_PATHS[i] - _PATHS[j])
        if i == j:
            rows = {0: 0.5 + 0j}  # `X` is Hermitian already, and is counted twice below
        elif exponents in _MOMENTS:
            first = 1 + 2 * _MOMENTS.index(exponents)
            rows = {first: 1 + 0j, first + 1: 1j}
        else:
            continue  # it is counted with the pair (j, i)
        products = matrices[i] @ _HERMITIAN_BASIS @ matrices[j].conj().T
        for row, unit in rows.items():
            s = unit * products + (unit * products).conj().swapaxes(1, 2)
            table[row] += [s[:, 0, 0].real, s[:, 1, 1].real, s[:, 0, 1].real, s[:, 0, 1].imag]
    return table


def _as_float_pairs(values: Array) -> Array:
    """Complex numbers as the kernel reads them."""
    return values.astype(np.complex64).view(np.float32)


class PhaseAveragedMisfit:
    """The weighted squared error of the fractions of the light that the detectors read.

    Its methods take two arguments that describe the chip.

    - `means` is complex. It has one entry for each shifter, then one for each cell's sum of
      offsets, and then one for each cell's difference.
    - `gains` has the radians that each channel's heater gives for one unit of heat. There is no
      crosstalk in this model.
    """

    def __init__(self, design: Mesh, heaters: Array, heat: Array, ports: Array) -> None:
        """Take the settings of the records. Their readings come later, through `set_readings`.

        Args:
            heaters: For each channel, the shifter that it drives.
            heat: (records, channels).
            ports: (records,), the input that was lit.
        """
        architecture = hardware_of(design).architecture
        matrices = _path_matrices(architecture.cell.elements)
        table = _submatrix_table(matrices)
        is_used = abs(table) > 1e-9
        terms = np.argwhere(is_used).copy()  # the copy is contiguous
        coefficients = table[is_used].astype(np.float32)
        self._tables = architecture.blocks(False), _as_float_pairs(matrices), terms, coefficients
        self._ports = ports
        self._work = 4 * design.n * design.n_mzi
        self.heaters = heaters
        self.heat = heat.astype(np.float32)
        self.shifters = design.phases.size
        self.size = self.shifters + 2 * design.n_mzi
        """The number of means."""

        _, theta, phi = architecture.split(np.arange(self.shifters))
        total, difference = np.arange(self.shifters, self.size).reshape(2, -1)
        self.cells = np.array([theta, phi, total, difference])
        """(4, MZIs): where each cell's four means are."""

        row, after, before = terms.T
        is_of_one_shifter = (row > 0) & (row < 5)
        moves_power = (after < 2) & (before < 2)
        self.needs_pairs = not np.any(is_of_one_shifter & moves_power)
        """Whether neither shifter of a cell moves any power while the other is unknown."""

        blank = np.zeros((len(ports), design.n))
        self.set_readings(blank, blank, np.ones(design.n))

    def set_readings(self, fractions: Array, weights: Array, efficiency: Array) -> None:
        """Take the measured `fractions` and their `weights`, both (records, n), and the
        `efficiency` of each detector."""
        self._efficiency = efficiency.astype(np.float32)
        readings = fractions.astype(np.float32), weights.astype(np.float32)
        self._chunks = RecordChunks(self._work, self.heat, self._ports, *readings)

    def _run(self, means: Array, gains: Array, *chunk: Array) -> tuple[float, Array, Array]:
        """The kernel's misfit, powers and slopes, for one chunk of records."""
        heat, ports, fractions, weights = chunk
        phases = np.zeros((self.shifters, len(ports)), np.float32)
        phases[self.heaters] = gains.astype(np.float32)[:, None] * heat
        mesh = density.AveragedMesh(*self._tables, _as_float_pairs(means).reshape(-1, 2))
        powers = np.empty_like(fractions)
        slopes = np.empty((self.size, 2, len(ports)), np.float32)
        readings = fractions, weights, self._efficiency
        return density.misfit(mesh, phases, ports, readings, powers, slopes), powers, slopes

    def random_walk(self) -> Array:
        """(records, n): the output powers if nothing is known, so that every MZI splits evenly."""
        means = np.zeros(self.size)
        gains = np.zeros(len(self.heaters))
        return self._chunks.rows(lambda *chunk: self._run(means, gains, *chunk)[1])

    def record_slopes(self, means: Array, gains: Array, which: Array) -> Array:
        """(records, len(which)): each record's complex slope by the means with these numbers."""

        def slopes(*chunk: Array) -> Array:
            parts = self._run(means, gains, *chunk)[2][which]
            return np.asarray(parts[:, 0] + 1j * parts[:, 1])

        return self._chunks.rows(slopes)

    def __call__(self, means: Array, gains: Array) -> tuple[float, Array, Array]:
        """The misfit, and its gradients by the means and by the gains.

        The gradient by a mean is one complex number, `∂/∂Re + i·∂/∂Im`.
        """
        # A change dφ of a drive's phase acts as a change i·mean·dφ of the mean would. So the
        # derivative by that phase is Re(slope·i·mean) = −(Im mean·Re slope + Re mean·Im slope).
        swapped_parts = np.column_stack([means.imag, means.real]).astype(np.float32)[:, None]
        theta, phi, total, difference = self.cells

        def task(heat: Array, *rest: Array) -> tuple[Any, ...]:
            value, _, slopes = self._run(means, gains, heat, *rest)
            by_phase = -(swapped_parts @ slopes)[:, 0]
            by_phase[theta] += by_phase[total] + by_phase[difference]
            by_phase[phi] += by_phase[total] - by_phase[difference]
            by_gain = np.einsum("ij,ij->i", by_phase[self.heaters], heat)
            return value, slopes.sum(axis=2), by_gain

        value, by_mean, by_gain = self._chunks.total(task)
        return value, by_mean[:, 0] - 1j * by_mean[:, 1].astype(float), by_gain.astype(float)
