"""One side of a comparison. It answers each line of JSON with another.

This runs as a script, under another release's Python too, so it imports nothing of ours.
"""

import functools
import importlib.metadata
import importlib.util
import json
import os
import platform
import runpy
import signal
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

_one_call = runpy.run_path(str(Path(__file__).with_name("clock.py")))["one_call"]


@functools.cache
def _module(file: str) -> Any:
    spec: Any = importlib.util.spec_from_file_location("_workload", file)
    sys.path.append(os.path.dirname(file))  # last, so that a checkout there replaces no package
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Worker:
    workload: Callable[[], Any]

    def prepare(self, workload: tuple[str, str, list[Any] | None], warm: bool) -> str:
        """The reason, if it cannot run here."""
        file, name, arguments = workload
        try:
            function = getattr(_module(file), name)
            self.workload = function if arguments is None else function(*arguments)
            if warm:
                self.workload()
        except (Exception, SystemExit) as error:
            return f"{type(error).__name__}: {error}"
        return ""

    def seconds(self, turn: int, calls: int) -> tuple[float, float]:
        """The best of some calls: less any wait for a core, and on the clock.

        A virtual machine's cores differ from moment to moment, so both sides start a turn on one.
        """
        if hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, [cores[turn % len(cores)]])
            os.sched_setaffinity(0, cores)
        unhindered, clocks = zip(*(_one_call(self.workload) for _ in range(calls)), strict=True)
        return min(unhindered), min(clocks)

    def shared(self) -> float:
        """The part of a call's work that other threads do."""
        whole = time.process_time()
        own = time.thread_time()
        self.workload()
        return 1 - (time.thread_time() - own) / (time.process_time() - whole)

    def allocated(self) -> int:
        """The most bytes that one call holds, through Python, NumPy and Numba."""
        from unittest import mock

        with mock.patch.dict(os.environ, FASTMESH_NUM_THREADS="1"):  # threads overlap by chance
            self.workload()
            tracemalloc.start()
            self.workload()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return peak

    def resident(self) -> int:
        """The peak of this process. `getrusage` would start from that of its parent."""
        if sys.platform == "linux":
            lines = Path("/proc/self/status").read_text().splitlines()
            return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])
        return int(importlib.import_module("asv_runner.benchmarks._maxrss").get_maxrss())

    def environment(self) -> dict[str, Any] | str:
        """Or the reason why fastmesh cannot be imported."""
        try:
            import fastmesh
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        versions = {"fastmesh": fastmesh.__version__, "python": platform.python_version()}
        versions |= {key: importlib.metadata.version(key) for key in ("numpy", "numba", "llvmlite")}
        return {"origin": os.path.dirname(fastmesh.__file__), "versions": versions}


def _serve() -> None:
    # A workload may print or read, in C too. Ctrl-C is for the parent, which ends this process.
    with open(os.dup(0)) as requests, open(os.dup(1), "w") as answers:
        os.dup2(os.open(os.devnull, os.O_RDWR), 0)
        os.dup2(0, 1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.path[:0] = filter(None, [sys.argv.pop()])
        worker = Worker()
        for line in requests:
            method, *arguments = json.loads(line)
            answer = json.dumps({"answer": getattr(worker, method)(*arguments)})
            print(f"\n{answer}", file=answers, flush=True)


if __name__ == "__main__":
    _serve()
