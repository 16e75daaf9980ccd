"""Running independent jobs, here or on the caller's executor, with equal results."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, TypeVar

from .. import _checks
from .._cgroup import cores
from .threads import TASK_THREADS, requested

T = TypeVar("T")

_BLAS_VARIABLES = {"mkl": "MKL_NUM_THREADS", "openblas": "OPENBLAS_NUM_THREADS"}


def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, threads: int) -> None:
    if library.internal_api == "mkl":  # threadpoolctl may set it for the calling thread alone
        library.dynlib.MKL_Set_Num_Threads(threads)
    else:
        library.set_num_threads(threads)


class _BlasLimit:
    """BLAS has one thread count per process. The first task sets it, and the last restores it.

    A library that a task is the first to load takes its count from the environment.
    """

    def __init__(self) -> None:
        self.lock, self.tasks = threading.Lock(), 0
        self.counts: dict[str, int] = {}
        self.variables: dict[str, str | None] = {}

    def _set(self, threads: int) -> None:
        libraries = _blas_libraries()
        self.counts = {library.filepath: library.num_threads for library in libraries}
        self.variables = {name: os.environ.get(name) for name in _BLAS_VARIABLES.values()}
        os.environ.update(dict.fromkeys(self.variables, str(threads)))
        for library in libraries:
            _set_threads(library, threads)

    def _restore(self) -> None:
        for name, value in self.variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        for library in _blas_libraries():
            own = _BLAS_VARIABLES.get(library.internal_api, "OMP_NUM_THREADS")
            usual = requested(own) or requested("OMP_NUM_THREADS") or cores()
            _set_threads(library, self.counts.get(library.filepath, usual))

    @contextmanager
    def held(self, threads: int) -> Iterator[None]:
        with self.lock:
            if not self.tasks:
                self._set(threads)
            self.tasks += 1
        try:
            yield
        finally:
            with self.lock:
                self.tasks -= 1
                if not self.tasks:
                    self._restore()


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(_BlasLimit.__init__, _blas))


def _limited(task: Callable[[Any], T], threads: int, job: Any) -> T:
    token = TASK_THREADS.set(threads)
    try:
        with _blas.held(threads):
            return task(job)
    finally:
        TASK_THREADS.reset(token)


def run_tasks(
    task: Callable[[Any], T], jobs: Sequence[Any], executor: Executor | None, threads: int
) -> list[T]:
    """Each job runs on exactly `threads` threads, since the last bits of a sum depend on that."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}; "
            "for Dask, pass client.get_executor()"
        )
    limited = functools.partial(_limited, task, _checks.integer("threads", threads, 1))
    with _blas.held(threads):  # once for all tasks in this process, and on one thread
        return list((map if executor is None else executor.map)(limited, jobs))
