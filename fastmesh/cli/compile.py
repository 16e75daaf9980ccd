"""Compile all kernels for this CPU now, so that no later call has to."""

import argparse
import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from tqdm import tqdm

from _fastmesh.cgroup import free_memory
from .. import compiling
from ..parallel.threads import thread_count
from ..simd import cache

_PROCESS_BYTES = 2**30
"""A process that compiles peaks at under this."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none. `NUMBA_CACHE_DIR` chooses the folder, and `FASTMESH_NUM_THREADS` the cores."""


def run(arguments: argparse.Namespace) -> None:
    if (folder := cache.writable_folder()) is None:
        raise PermissionError("no folder for the cache can be written; set NUMBA_CACHE_DIR")
    jobs = range(len(compiling.JOBS))
    count = max(min(thread_count(), len(jobs), free_memory() // _PROCESS_BYTES), 1)
    # The workers ignore Ctrl-C, and are ended from here, so that it gives one message.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        futures = [pool.submit(compiling.run, job) for job in jobs]
        for future in tqdm(as_completed(futures), "compiled", len(jobs), False, disable=None):
            future.result()
    except BaseException as error:
        for worker in multiprocessing.active_children():
            worker.kill()
        if isinstance(error, BrokenProcessPool):
            raise OSError("a compiling process was killed; set FASTMESH_NUM_THREADS=1") from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"The kernels for this CPU are in {folder}")
