"""Two workers that take turns: one imports an unpacked commit, and the other the installed one."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).resolve().parents[2]
_START = (
    "import runpy, sys; sys.path[:0] = sys.argv[2:]; sys.path.append(sys.argv[1]); "
    "runpy.run_module('benchmarks.gate.worker', run_name='__main__')"
)
_LONG_CALL = 0.02  # seconds


class Pair:
    """A worker for the base, and one for HEAD."""

    def __init__(self, processes: list[Any]) -> None:
        self.processes = processes

    def _send(self, side: int, request: tuple[Any, ...]) -> None:
        print(json.dumps(request), file=self.processes[side].stdin, flush=True)

    def _answer(self, side: int) -> Any:
        if not (line := self.processes[side].stdout.readline()):
            raise RuntimeError(f"the process of {('BASE', 'HEAD')[side]} died")
        return json.loads(line)

    def one(self, side: int, *request: Any) -> Any:
        self._send(side, request)
        return self._answer(side)

    def both(self, *request: Any) -> list[Any]:
        """At the same time."""
        for side in range(2):
            self._send(side, request)
        return [self._answer(side) for side in range(2)]

    def round(self, name: str, seconds: float, fewest: int) -> list[float]:
        """The logarithm of the median ratio, by each of the worker's two measures."""
        logs, end, calls = [], time.monotonic() + seconds, 2
        while (turn := len(logs)) < fewest or time.monotonic() < end or turn % min(fewest, 4):
            sides = turn % 2, 1 - turn % 2
            times = {side: self.one(side, "seconds", name, turn // 2, calls) for side in sides}
            logs.append([math.log(new / old) for old, new in zip(times[0], times[1], strict=True)])
            calls = 1 if fewest < 4 and times[0][1] > _LONG_CALL else 2
        return [statistics.median(measure) for measure in zip(*logs, strict=True)]


@contextmanager
def pair_of(base: Path, variables: dict[str, str]) -> Iterator[Pair]:
    # An idle worker's OpenMP and BLAS threads would spin during the other's turn.
    quiet = {"KMP_BLOCKTIME": "0", "OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "20"}
    environment = os.environ | quiet | variables
    options: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment}
    command = [sys.executable, "-P", "-c", _START, _ROOT]
    with (
        subprocess.Popen([*command, base], text=True, **options) as old,
        subprocess.Popen(command, text=True, **options) as new,
    ):
        yield Pair([old, new])
