"""Wavelength sweeps, on this machine's cores or on any executor."""

from __future__ import annotations

import contextlib
import functools
import operator
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from _fastmesh.cgroup import free_memory
from _fastmesh.threads import exactly
from ..accuracy import collected_warnings, warn
from ..grid.media import Smoothed, cells_of
from ..grid.operator import bytes_needed
from ..ports.audit import MOST_GAIN
from ..ports.lines import Port, lines_of
from ..simulation import Simulation, check_simulation, operator_of, recipe
from ..solver import mkl
from . import rational
from .touchstone import checked_wavelengths

Measure: TypeAlias = Callable[[Simulation], Array]
"""Gives an S-matrix."""

_PER_TASK = 4  # wavelengths that share one analysis on an executor
_MOST_BYTES_WAITING = 2**29  # of permittivity maps that have been made but not solved


class _Sample(NamedTuple):
    wavelength: float
    eps: Any
    """None for the simulation's own."""


class _Solved(NamedTuple):
    s: Array
    messages: dict[str, str]


@contextlib.contextmanager
def _naming(wavelength: float) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"at wavelength {wavelength:g}: {error}") from None


def _task(
    make: Callable[..., Simulation],
    measure: Measure,
    threads: int,
    spare: queue.SimpleQueue[Simulation] | None,
    points: list[_Sample],
) -> list[_Solved]:
    """`spare` holds simulations that earlier tasks have analysed, and takes this one."""
    sim = None
    found = []
    with contextlib.suppress(queue.Empty):
        sim = spare.get_nowait() if spare else None
    try:
        for wavelength, eps in points:
            with exactly(threads), _naming(wavelength), collected_warnings() as messages:
                if sim is None:
                    sim = make(wavelength=wavelength, **({} if eps is None else {"eps": eps}))
                else:
                    sim.update(eps, wavelength)
                found.append(_Solved(measure(sim), messages))
        return found
    finally:
        if sim is not None:
            spare.put(sim) if spare else sim.close()


@contextlib.contextmanager
def _workers(
    sim: Simulation, measure: Measure, size: int, executor: Executor | None, threads: int | None
) -> Iterator[Callable[[list[_Sample]], list[_Solved]]]:
    """A function that solves points. Ours are threads, which keep their analysis between calls."""
    spare: queue.SimpleQueue[Simulation] = queue.SimpleQueue()
    task = functools.partial(_task, recipe(sim), measure, threads or 1, None if executor else spare)
    with contextlib.ExitStack() as stack:
        most = _PER_TASK if executor else 1
        run = executor.map if executor else map
        if executor is None and threads is None:
            need = bytes_needed(sim.eps.shape, False) + 160 * size * sim.eps.size
            count = min(mkl.thread_count(sim.backend == "pardiso"), int(free_memory() / need))
            if count > 1:
                run = stack.enter_context(ThreadPoolExecutor(count, "fdfd")).map

        def solve(points: list[_Sample]) -> list[_Solved]:
            step = max(1, min(most, len(points) // _PER_TASK))  # a few points go one to a task
            jobs = [points[start : start + step] for start in range(0, len(points), step)]
            return [solved for job in run(task, jobs) for solved in job]

        try:
            yield solve
        finally:
            stack.close()
            while not spare.empty():
                spare.get().close()


def _report(messages: dict[str, list[tuple[float, str]]]) -> None:
    """One warning for each topic, however many wavelengths raised it."""
    for topic, found in messages.items():
        wavelength, message = min(found)
        others = f" and {len(found) - 1} more, up to {max(found)[0]:g}" * (len(found) > 1)
        warn(topic, f"at wavelength {wavelength:g}{others}: {message}")


def sweep(
    sim: Simulation,
    wavelengths: ArrayLike,
    ports: Iterable[Port],
    tolerance: float | None = None,
    *,
    eps: Callable[[float], ArrayLike | Smoothed] | None = None,
    executor: Executor | None = None,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Array:
    """The S-matrix at each wavelength, (wavelengths, ports, ports). `sim` is left unchanged.

    With a tolerance, eight wavelengths are solved, and a rational function is fitted to them.
    Rounds of four more go where successive fits differ, to the peaks of narrow poles, and into the
    widest gap. It ends when a whole round was predicted, and two fits agree everywhere, to a third
    of `tolerance`. Only your wavelengths are solved, and those entries are exact. A spectrum that
    does not converge is solved in full.

    `bloch` stays fixed, so the angle of incidence moves with the wavelength.

    Args:
        tolerance: With one, only some wavelengths are solved. The rest are interpolated, until
            fresh solves show that no entry is further off than this.
        eps: Gives the permittivity map at a wavelength. It is called on this thread.
        threads: How many threads each solve has. By default it has one, and without an executor
            as many solves run at once as the cores and the memory allow.
        progress: Called with each wavelength that has been solved.
    """
    check_simulation(sim)
    band = checked_wavelengths(wavelengths)
    check_options(tolerance, eps=eps, progress=progress)
    checks.executor(executor)
    threads = None if threads is None else checks.integer("threads", threads, 1)
    listed = [line.port for line in lines_of(operator_of(sim), ports)]
    measure = operator.methodcaller("s_matrix", listed)
    return measured(sim, band, measure, len(listed), tolerance, eps, executor, threads, progress)


def check_options(tolerance: float | None, **functions: Any) -> None:
    if tolerance is not None and not 1e-10 <= checks.number("tolerance", tolerance) < 1:
        raise ValueError(f"tolerance must be from 1e-10 to below 1, got {tolerance}")
    for name, function in functions.items():
        if function is not None and not callable(function):
            kind = type(function).__name__
            raise TypeError(f"{name} must be a function of the wavelength, got {kind}")


def measured(
    sim: Simulation,
    wavelengths: Array,
    measure: Measure,
    size: int,
    tolerance: float | None,
    eps: Callable[[float], ArrayLike | Smoothed] | None,
    executor: Executor | None = None,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Array:
    """A sweep of any `measure` of `size` ports, with checked arguments."""
    values, places = np.unique(wavelengths, return_inverse=True)
    messages: dict[str, list[tuple[float, str]]] = {}

    def point(wavelength: float) -> _Sample:
        if eps is None:
            return _Sample(wavelength, None)
        made = eps(wavelength)
        with _naming(wavelength):
            checks.exact("eps", cells_of(made), sim.eps.shape)
        # The function may fill one array again and again.
        return _Sample(
            wavelength, made if isinstance(made, Smoothed) else np.array(made, subok=True)
        )

    def solve(chosen: Array) -> Array:
        rows = []
        group = len(chosen) or 1
        if eps is not None:
            group = max(_PER_TASK, _MOST_BYTES_WAITING // (256 * sim.eps.size))
        if progress is not None and executor is None:
            group = min(group, 4 * mkl.thread_count(False))
        for start in range(0, len(chosen), group):
            points = [point(wavelength) for wavelength in chosen[start : start + group].tolist()]
            for (wavelength, _), (s, raised) in zip(points, work(points), strict=True):
                rows.append(s)
                for topic, message in raised.items():
                    messages.setdefault(topic, []).append((wavelength, message))
                if progress is not None:
                    progress(wavelength)
        return np.array(rows, complex).reshape(len(chosen), size**2)

    with _workers(sim, measure, size, executor, threads) as work:
        if tolerance is None:
            found = solve(values)
        else:
            found = rational.fill(values, size**2, solve, tolerance)
            # Only a solve can tell real gain from a fit's, so the point with the most is solved.
            gains = np.linalg.norm(found.reshape(-1, size, size), 2, axis=(1, 2)) ** 2
            if "gain" not in messages and gains.max(initial=0) > 1 + MOST_GAIN:
                found[[gains.argmax()]] = solve(values[[gains.argmax()]])
    _report(messages)
    return found[places].reshape(-1, size, size)
