"""Two workers that take turns at the same calls: an old environment's, and a new one's."""

import contextlib
import json
import math
import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

_WORKER = Path(__file__).with_name("worker.py")
_LONG_CALL = 0.02  # seconds
# An idle worker's OpenMP and BLAS threads would spin during the other's turn.
_QUIET = {"KMP_BLOCKTIME": "0", "OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "20"}


class Side(NamedTuple):
    python: str
    folder: str = ""
    """Its packages come before the installed ones."""


class Workload(NamedTuple):
    """A function in a file. Given `arguments`, it returns the function that is to be timed."""

    file: str
    function: str
    arguments: tuple[Any, ...] | None = None


class Pair:
    def __init__(self, sides: tuple[Side, Side], processes: list[Any]) -> None:
        self.sides = sides
        self.processes = processes

    def _send(self, side: int, request: tuple[Any, ...]) -> None:
        with contextlib.suppress(OSError):  # the missing answer tells
            print(json.dumps(request), file=self.processes[side].stdin, flush=True)

    def _answer(self, side: int) -> Any:
        for line in self.processes[side].stdout:
            if line.startswith('{"answer":'):  # a launcher or a site's hook may print too
                return json.loads(line)["answer"]
        code = self.processes[side].wait()
        name = " ".join(self.sides[side]).strip()
        raise ChildProcessError(f"the process of {name} ended early, with code {code}")

    def one(self, side: int, *request: Any) -> Any:
        self._send(side, request)
        return self._answer(side)

    def both(self, *request: Any) -> list[Any]:
        """At the same time."""
        for side in range(2):
            self._send(side, request)
        return [self._answer(side) for side in range(2)]

    def prepare(self, workload: Workload, warm: bool = True) -> list[str]:
        """For each side, the reason if it cannot run this. Users' files may share a resource."""
        if workload.arguments is None:
            return [self.one(side, "prepare", workload, warm) for side in range(2)]
        return self.both("prepare", workload, warm)

    def round(self, seconds: float, fewest: int, calls: int) -> list[float]:
        """Time what was prepared last: the logarithm of the median ratio, by each of two measures.

        The first turn has so many `calls`. Later ones have two, so that one finds the caches
        filled, unless the turns are few and long.
        """
        logs: list[list[float]] = []
        end = time.monotonic() + seconds
        while (turn := len(logs)) < fewest or time.monotonic() < end or turn % min(fewest, 4):
            sides = turn % 2, 1 - turn % 2
            times = {side: self.one(side, "seconds", turn // 2, calls) for side in sides}
            logs.append([math.log(new / old) for old, new in zip(times[0], times[1], strict=True)])
            calls = 1 if fewest < 4 and times[0][1] > _LONG_CALL else 2
        return [statistics.median(measure) for measure in zip(*logs, strict=True)]


@contextlib.contextmanager
def _worker(side: Side, variables: dict[str, str]) -> Iterator[Any]:
    options: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "errors": "replace"}
    command = [side.python, "-P", str(_WORKER), side.folder]
    process: Any = subprocess.Popen(command, env=os.environ | _QUIET | variables, **options)
    try:
        yield process
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            process.communicate(timeout=5)
    finally:
        process.kill()
        with contextlib.suppress(OSError), process:
            pass


@contextlib.contextmanager
def pair_of(old: Side, new: Side, variables: dict[str, str]) -> Iterator[Pair]:
    with _worker(old, variables) as first, _worker(new, variables) as second:
        yield Pair((old, new), [first, second])
