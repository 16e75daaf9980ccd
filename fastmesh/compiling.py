"""Small calls that together use every kernel that the public interface can reach.

A kernel is compiled once for each precision, and for each other difference in the types of its
arguments. `.ci/run` makes these calls first, and then fails if any test still compiles a kernel.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from _fastmesh import Array
from _fastmesh.threads import exactly
from .calibration.amplitudes.measuring import calibrate
from .calibration.powers.fitting import fit_twin
from .insitu.simulated import SimulatedChip
from .interop import numba as from_numba
from .interop._host import FLAW_NAMES, Operation
from .kernels.entries import from_xla
from .mesh import Ensemble, Imperfections, Mesh, butterfly, clements, engine_of, hardware_of, reck
from .mesh.cells import CELLS
from .nn.activations import AbsSquared, Kerr
from .nn.losses import MeanSquaredError, PowerCrossEntropy
from .nn.network import Network
from .nn.training.front import fit
from .parallel import threads
from .programming import correct, decompose, program
from .simd.jit import c_address
from .tiles import drawn_chip, settings_for, tile_design

_DTYPES = "complex128", "complex64"


def _fields(mesh: Mesh, samples: int) -> Array:
    return np.ones((samples, mesh.n), mesh.dtype)


def _passes(mesh: Mesh, samples: int) -> None:
    x = _fields(mesh, samples)
    mesh(x)
    mesh.backward(x)
    mesh.vjp(x)[1](x)


def _in_segments(mesh: Mesh) -> Mesh:
    """With loss that is so uneven that a gradient needs tapes."""
    return mesh.with_hardware(0.01, np.arange(mesh.n) % 2)


def _few_samples(dtype: str) -> None:
    mesh = clements(40, seed=0, dtype=dtype)
    for each in (mesh, _in_segments(mesh)):
        _passes(each, 1)
    x = _fields(mesh, 1)
    mesh.jvp(x, mesh.phases)
    mesh.amplitudes(x)
    mesh.adjoint_amplitudes(x)


def _pipelines() -> None:
    _passes(clements(700, seed=0), 1)


def _batches(dtype: str) -> None:
    _passes(clements(100, seed=0, dtype=dtype), 64)


def _batches_in_segments(dtype: str) -> None:
    mesh = _in_segments(clements(100, seed=0, dtype=dtype))
    _passes(mesh, 64)
    engine_of(mesh).monitor(_fields(mesh, 64), backward=False)


def _large_batches(dtype: str) -> None:
    _passes(clements(8, seed=0, dtype=dtype), 1000)
    threads.wake(2, 2 * threads.THREAD_WORK)


def _stacks(dtype: str) -> None:
    mesh = clements(8, seed=0, dtype=dtype)
    chips = Ensemble(mesh, splitter_error=np.zeros(32))
    for samples in (1, 1000):
        y, pullback = chips.vjp(_fields(mesh, samples))
        pullback(y)
    tangent = Operation("fields", hardware_of(mesh), mesh.dtype, ())
    for real in (np.float32, np.float64):
        phases = chips.phases.astype(real)
        tangent([phases, _fields(mesh, 1)[None], phases])


def _tiles(dtype: str) -> None:
    real = np.finfo(dtype).dtype
    design = tile_design(2, "clements", "mzi")
    chip = drawn_chip(design, Imperfections(0.1, 0.1, 0.1), 1, real, np.random.default_rng)
    ones = np.ones((1, 2, 2), real)
    chip.trim(settings_for(chip, ones, ones > 0, int), ones, ones)


def _training(dtype: str) -> None:
    mesh = clements(3, seed=0, dtype=dtype)
    network = Network([mesh, Kerr(0.1), AbsSquared()])
    x = _fields(mesh, 4)
    for gradient in ("adjoint", "trim"):
        loss = PowerCrossEntropy()
        fit(network, x, [0] * 4, loss=loss, gradient=gradient, epochs=1, progress=False)


def _layers() -> None:
    for dtype in _DTYPES:
        z = np.ones((2, 3), dtype)
        Kerr(0.1).vjp(z)[1](z)
        MeanSquaredError().value_and_adjoint(z, z)

    class InPython(Kerr):
        def vjp(self, x: Any) -> Any:
            return super().vjp(x)

    fit(Network([InPython(0.1)]), z, z, epochs=1, progress=False)


def _programming() -> None:
    unitary = np.fft.fft(np.eye(4), norm="ortho")
    for cell in CELLS:
        for layout in ("clements", "reck", "butterfly")[: 1 if cell == "symmetric" else 3]:
            found: Any = decompose(unitary, layout, cell=cell)
            correct(found)
    for layout in ("clements", "reck"):
        decompose(np.eye(40), layout)
    for mesh in (reck(4, seed=0), butterfly(4, seed=0)):
        program(mesh.with_hardware(0.1, np.arange(4)), unitary, steps=2, progress=False)


def _calibration() -> None:
    design = clements(2, seed=0)
    calibrate(SimulatedChip(design), design, progress=False)
    drives = np.random.default_rng(0).uniform(0, 2.5, (40, design.phases.size))
    powers = [abs(design.with_phases(row**2).matrix()[:, 0]) ** 2 for row in drives]
    fit_twin(design, drives, 0, powers, progress=False)


def _higher_derivatives() -> None:
    mesh = clements(2, seed=0)
    p = np.concatenate([mesh.phases, mesh.splitter_error, mesh.loss_db], axis=None)
    x = _fields(mesh, 1)
    Operation("gradient", hardware_of(mesh), mesh.dtype, FLAW_NAMES)([p, x, x, p])


def _from_numba(dtype: str) -> None:
    mesh = clements(2, seed=0, dtype=dtype)
    work = from_numba.workspace(mesh, 1)
    x = _fields(mesh, 1)
    phases = mesh.phases.copy()
    from_numba.forward(work, phases, x, x.copy())
    from_numba.gradient(work, phases, x, x, phases.copy(), x.copy())


def _from_xla() -> None:
    c_address(from_xla.work)


_FOR_EACH_DTYPE: list[Callable[[str], None]] = [
    _training,
    _from_numba,
    _batches,
    _tiles,
    _stacks,
    _batches_in_segments,
    _few_samples,
    _large_batches,
]
JOBS: list[Callable[[], None]] = [
    *(functools.partial(job, dtype) for job in _FOR_EACH_DTYPE for dtype in _DTYPES),
    *(_calibration, _from_xla, _pipelines, _programming, _higher_derivatives, _layers),
]
"""The longest come first, so that processes which share them end at about the same time."""


def run(job: int) -> None:
    """Run one of the `JOBS`, with the same plans on any machine."""
    with exactly(2), warnings.catch_warnings(action="ignore", category=UserWarning):
        JOBS[job]()
