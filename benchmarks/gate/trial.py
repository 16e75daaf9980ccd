"""Measure the gate itself: `python -m benchmarks.gate.trial FOLDER`, which takes two hours.

In a clone, `make regress` judges ten commits that slow something down by about 10%, one that slows
a cell of the map by 25%, and ten that change nothing. Every other run shares the machine with a
process that spins.
"""

import argparse
import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

# Python work that takes 11% of the quickest call so far.
_DAWDLE = """

def _dawdling(function, quickest={}):
    import time

    def slowed(*arguments, **options):
        start = time.perf_counter()
        result = function(*arguments, **options)
        quickest[function] = min(quickest.get(function, 1), time.perf_counter() - start)
        end = time.thread_time() + 0.11 * quickest[function]
        while time.thread_time() < end:
            pass
        return result

    return slowed


"""
_FORWARD = "                _forward(network, memory, chunk)\n"
_STORE = "            store_chunk(fields, group, stack.n, chunk, y)\n"

# Each has the workload that should show it, a file, a text in it or None for its end, a new text.
FAULTS = {
    "Python: Mesh.__call__": (
        "forward",
        "fastmesh/mesh/core.py",
        None,
        _DAWDLE + "Mesh.__call__ = _dawdling(Mesh.__call__)",
    ),
    "Python: fit": (
        "ring steps",
        "fastmesh/nn/training/front.py",
        None,
        _DAWDLE + "fit = _dawdling(fit)",
    ),
    "Python: a Maxwell solve": (
        "Maxwell solves",
        "fdfd/simulation.py",
        None,
        _DAWDLE + "Simulation.__init__ = _dawdling(Simulation.__init__)\n"
        "Solver._factorize = _dawdling(Solver._factorize)\n"
        "Solver._refined = _dawdling(Solver._refined)",
    ),
    "threads: the way back runs on one": (
        "vjp",
        "fastmesh/engine/sweeps.py",
        "*given, slot, parts)",
        "*given, slot, 1)",
    ),
    "threads: ensembles run on one": (
        "ensemble",
        "fastmesh/engine/stacks.py",
        "slot, plan.threads)",
        "slot, 1)",
    ),
    "threads: PARDISO runs on one": (
        "Maxwell solves, 600×300",
        "fdfd/solver/pardiso.py",
        "mkl.thread_count()",
        "1",
    ),
    "memory: a spare array in a vjp": (
        "vjp",
        "fastmesh/engine/propagator.py",
        "kept = np.empty_like(x)\n        sweep =",
        "kept = np.empty((2, *x.shape), x.dtype)[0]\n        sweep =",
    ),
    "memory: a solver keeps copies": (
        "Maxwell solves, 600×300",
        "fdfd/solver/pardiso.py",
        "        handle.call(_ANALYZE)\n",
        "        handle.call(_ANALYZE)\n        self.spare = np.ones(28 * size)\n",
    ),
    "kernel: every other step goes forward twice": (
        "small network steps",
        "fastmesh/kernels/network/steps.py",
        _FORWARD,
        f"{_FORWARD}            if step % 2 == 0:\n{_FORWARD}",
    ),
    "kernel: a stack's tables are made twice": (
        "ensemble",
        "fastmesh/kernels/stacks/passes.py",
        _STORE,
        f"{_STORE}        tables.fill(stack, group, False, own)\n",
    ),
    "map: one cell is 25% slower": (
        "forward at n = 256, B = 8",
        "fastmesh/mesh/core.py",
        None,
        _DAWDLE.replace("0.11", "0.33")
        + "_plain, _slow = Mesh.__call__, _dawdling(Mesh.__call__)\n"
        "Mesh.__call__ = lambda m, x: (_slow if x.shape == (8, 256) else _plain)(m, x)",
    ),
}
_HARMLESS = ("", "fastmesh/mesh/core.py", None, "# Nothing changes.")


@contextlib.contextmanager
def load(busy: bool) -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", f"while {busy}: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _judge(clone: Path, base: str, fault: tuple[str, str, str | None, str], busy: bool) -> str:
    def git(*arguments: str) -> None:
        identity = "-c", "user.name=trial", "-c", "user.email=trial@example.invalid"
        subprocess.run(["git", *identity, *arguments], cwd=clone, check=True, capture_output=True)

    workload, name, old, new = fault
    git("checkout", "--force", "--detach", base)
    text = (clone / name).read_text("utf-8")
    if old is not None and text.count(old) != 1:
        raise SystemExit(f"{name} no longer has the line that this fault changes: {old}")
    (clone / name).write_text(f"{text}{new}\n" if old is None else text.replace(old, new), "utf-8")
    git("commit", "--all", "--message", "A trial")
    with load(busy):
        command = ["make", "regress", f"BASE={base}", f"VENV={sys.prefix}", "--old-file=machine"]
        output = subprocess.run(command, cwd=clone, capture_output=True, encoding="utf-8").stdout
    shown = ("**Speed", "regress:", f"| {workload} |")
    return " ".join(line for line in output.splitlines() if line.startswith(shown))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the clone")
    parser.add_argument("--only", type=int, nargs="+", default=range(21), help="numbers of runs")
    arguments = parser.parse_args()
    base = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    subprocess.run(
        [sys.executable, "-m", "asv", "machine", "--yes"], capture_output=True, check=True
    )
    if not arguments.folder.exists():
        subprocess.run(["git", "clone", "--quiet", ".", arguments.folder], check=True)
    subprocess.run(["git", "fetch", "--quiet"], cwd=arguments.folder, check=True)
    runs = [*[("nothing", _HARMLESS)] * 10, *FAULTS.items()]
    for number in arguments.only:
        (name, fault), busy, start = runs[number], number % 2 == 1, time.monotonic()
        said = _judge(arguments.folder, base, fault, busy)
        where = "busy" if busy else "quiet"
        print(f"{number}. {name}; {where}; {time.monotonic() - start:.0f} s: {said}", flush=True)


if __name__ == "__main__":
    main()
