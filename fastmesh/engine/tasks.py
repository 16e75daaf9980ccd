"""Running independent jobs, here or on the caller's executor, with equal results."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from _fastmesh import checks
from _fastmesh.threads import exactly
from . import blas

T = TypeVar("T")


def _limited(task: Callable[[Any], T], threads: int, job: Any) -> T:
    with exactly(threads), blas.limited(threads):
        return task(job)


def run_tasks(
    task: Callable[[Any], T], jobs: Sequence[Any], executor: Executor | None, threads: int
) -> list[T]:
    """Each job runs on exactly `threads` threads, since the last bits of a sum depend on that."""
    checks.executor(executor)
    bound = functools.partial(_limited, task, checks.integer("threads", threads, 1))
    with blas.limited(threads):  # once for all tasks in this process, and on one thread
        return list((map if executor is None else executor.map)(bound, jobs))
