"""Loading Intel's MKL, and calling it on the right threads.

MKL picks a threading layer at its first call, and ends the process if that layer cannot be
loaded. Once GNU OpenMP is in the process, as it is with PyTorch, only MKL's GNU layer works.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from _fastmesh.cgroup import cores
from _fastmesh.threads import are_real, chosen, may_be_forked

# The threading layers, numbered as in mkl_service.h.
_INTEL = 0
_SEQUENTIAL = 1
_GNU = 3
_RUNTIMES = {"TBB": "libtbb.so.12", "GNU": "libgomp.so.1"}


def _loads(runtime: str, folder: Path) -> bool:
    for name in (runtime, str(folder / runtime)):
        with contextlib.suppress(OSError):
            ctypes.CDLL(name)
            return True
    return False


def _choose_layer(mkl: Any) -> None:
    """Steer MKL away from a wish in `MKL_THREADING_LAYER` that would end the process."""
    wish = os.environ.get("MKL_THREADING_LAYER", "").strip().upper()
    if wish == "INTEL" and hasattr(ctypes.CDLL(None), "GOMP_parallel"):
        if not hasattr(ctypes.CDLL(None), "__kmpc_fork_call"):
            mkl.MKL_Set_Threading_Layer(_GNU)
    elif wish in _RUNTIMES and not _loads(_RUNTIMES[wish], Path(mkl._name).parent):
        mkl.MKL_Set_Threading_Layer(_SEQUENTIAL)
        message = f"MKL_THREADING_LAYER={wish} needs {_RUNTIMES[wish]}, which is not installed"
        warnings.warn(f"{message}; PARDISO runs on one thread", RuntimeWarning, stacklevel=2)


@functools.cache
def library() -> Any:
    """The MKL runtime. Raises ImportError or OSError without it."""
    import pypardiso

    mkl = pypardiso.ps.libmkl
    if not hasattr(mkl, "pardiso_64"):
        raise ImportError("the MKL that pypardiso found has no pardiso_64")
    if sys.platform == "linux":
        _choose_layer(mkl)
    mkl.MKL_Get_Max_Threads()  # the first call, which settles the layer
    return mkl


def thread_count(with_mkl: bool = True) -> int:
    """The count that a task or the user set, or else MKL's own within our share of the cores."""
    return chosen() or int(min(library().MKL_Get_Max_Threads(), cores()) if with_mkl else cores())


@functools.lru_cache(1)
def _inherited_layer(process: int) -> int | None:
    """In a forked process, a threading layer that may wait for threads that only the parent has."""
    if sys.platform != "linux" or not may_be_forked():
        return None
    layer = int(library().MKL_Set_Threading_Layer(_GNU))  # once settled, it is only reported
    # Intel's OpenMP starts afresh after a fork, unless this is off. scikit-learn turns it off.
    restarts = os.environ.get("KMP_INIT_AT_FORK", "").strip().upper() in ("", "1", "TRUE")
    return None if layer == _INTEL and restarts else layer


def _on_a_new_thread(work: Callable[[], None]) -> None:
    """Like a direct call, this cannot be interrupted: MKL is writing to the caller's arrays."""
    finished = threading.Event()
    errors = []

    def run() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)
        finished.set()

    threading.Thread(target=run, name="fdfd").start()
    while not finished.is_set():
        try:
            finished.wait()
        except BaseException as error:
            errors.append(error)
    if errors:
        raise errors[0]


def call(threads: int, name: str, *arguments: Any) -> None:
    """Run an MKL routine on this many threads."""
    mkl = library()
    process = os.getpid()
    inherited = _inherited_layer(process)
    if inherited == _INTEL or (inherited == _GNU and not are_real()):
        threads = 1

    def work() -> None:
        previous = mkl.MKL_Set_Num_Threads_Local(threads)
        try:
            getattr(mkl, name)(*arguments)
        finally:
            mkl.MKL_Set_Num_Threads_Local(previous)

    # GNU OpenMP keeps a team for each thread that calls it, so a new thread gets a live one.
    if inherited == _GNU and threads > 1 and threading.get_native_id() == process:
        _on_a_new_thread(work)
    else:
        work()
