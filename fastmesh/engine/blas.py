"""Keeping NumPy's BLAS and LAPACK to our thread count.

They have one count per process, so the first caller sets it and the last restores it.
"""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from _fastmesh import interrupts
from _fastmesh.cgroup import cores
from ..parallel.threads import requested, thread_count

_VARIABLES = {"mkl": "MKL_NUM_THREADS", "openblas": "OPENBLAS_NUM_THREADS"}


@functools.lru_cache(1)
def _libraries(modules: int) -> list[Any]:
    """The search takes a millisecond, so it is repeated only once more has been imported."""
    from threadpoolctl import ThreadpoolController

    with interrupts.deferred():  # the C library calls Python for each loaded library
        return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, threads: int) -> None:
    if library.internal_api == "mkl":  # threadpoolctl may set it for the calling thread alone
        library.dynlib.MKL_Set_Num_Threads(threads)
    else:
        library.set_num_threads(threads)


class _ThreadLimit:
    """A library that is loaded while the limit holds takes its count from the environment."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.counts: dict[str, int] = {}
        self.variables: dict[str, str | None] = {}

    def _set(self, threads: int) -> None:
        libraries = _libraries(len(sys.modules))
        self.counts = {library.filepath: library.num_threads for library in libraries}
        self.variables = {name: os.environ.get(name) for name in _VARIABLES.values()}
        os.environ.update(dict.fromkeys(self.variables, str(threads)))
        for library in libraries:
            _set_threads(library, threads)

    def _restore(self) -> None:
        for name, value in self.variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        for library in _libraries(len(sys.modules)):
            own = _VARIABLES.get(library.internal_api, "OMP_NUM_THREADS")
            usual = requested(own) or requested("OMP_NUM_THREADS") or cores()
            _set_threads(library, self.counts.get(library.filepath, usual))

    @contextmanager
    def held(self, threads: int) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self._set(threads)
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self._restore()


_limit = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(_ThreadLimit.__init__, _limit))

limited = _limit.held


@contextmanager
def on_our_threads() -> Iterator[None]:
    """For linear algebra that is left to NumPy. It changes nothing while we use every core."""
    count = thread_count()
    with limited(count) if count < (os.cpu_count() or 1) else nullcontext():
        yield
