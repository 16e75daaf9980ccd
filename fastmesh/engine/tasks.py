"""Running independent jobs, here or on the caller's executor, with equal results."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, TypeVar

from .. import _checks
from .threads import TASK_THREADS

T = TypeVar("T")


class _BlasLimit:
    """BLAS has one thread count per process. The first task sets it, and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.tasks = threading.Lock(), 0
        self.limiter: Any = None

    @contextmanager
    def held(self, threads: int) -> Iterator[None]:
        from threadpoolctl import threadpool_limits

        with self.lock:
            if not self.tasks:
                self.limiter = threadpool_limits(threads, "blas")
            self.tasks += 1
        try:
            yield
        finally:
            with self.lock:
                self.tasks -= 1
                if not self.tasks:
                    self.limiter.restore_original_limits()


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
    return list((map if executor is None else executor.map)(limited, jobs))
