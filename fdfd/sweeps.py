"""Wavelength sweeps, here or on any executor."""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array
from .ports import Port, lines_of
from .simulation import Simulation, check_simulation, operator_of, recipe
from .solver.mkl import TASK_THREADS

_PER_TASK = 4  # wavelengths that share one analysis


def _task(
    make: Callable[..., Simulation], ports: list[Port], threads: int, wavelengths: list[float]
) -> list[Array]:
    token = TASK_THREADS.set(threads)
    try:
        with make(wavelength=wavelengths[0]) as sim:
            return [_at(sim, ports, wavelength) for wavelength in wavelengths]
    finally:
        TASK_THREADS.reset(token)


def _at(sim: Simulation, ports: list[Port], wavelength: float) -> Array:
    try:
        sim.update(wavelength=wavelength)
        return sim.s_matrix(ports)
    except ValueError as error:
        raise type(error)(f"at wavelength {wavelength:g}: {error}") from None


def sweep(
    sim: Simulation,
    wavelengths: ArrayLike,
    ports: Iterable[Port],
    *,
    executor: Executor | None = None,
    threads: int = 1,
) -> Array:
    """The S-matrix at each wavelength, (wavelengths, ports, ports). `sim` is left unchanged.

    Each task runs PARDISO on `threads` threads, wherever it is scheduled.
    """
    check_simulation(sim)
    array = _checks.numbers_of("wavelengths", wavelengths)
    if array.ndim != 1:
        raise ValueError(f"wavelengths must be a list of numbers, got shape {array.shape}")
    values = [_checks.length("each of wavelengths", value) for value in array.tolist()]
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    listed = [line.port for line in lines_of(operator_of(sim), ports)]
    task = functools.partial(_task, recipe(sim), listed, _checks.count("threads", threads, 1))
    jobs = [values[start : start + _PER_TASK] for start in range(0, len(values), _PER_TASK)]
    done = (map if executor is None else executor.map)(task, jobs)
    return np.array([s for job in done for s in job], complex).reshape(-1, len(listed), len(listed))
