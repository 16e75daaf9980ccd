"""Time meshes of chosen sizes on this machine, next to NumPy's dense matrix product."""

import argparse
import contextlib
import itertools
import json
import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tqdm import tqdm

from _fastmesh import checks, command
from .. import __version__
from ..mesh.cells import CELLS
from ..parallel.threads import thread_count
from ..simd.jit import VECTOR_BYTES
from ..timing import passes, reports, upgrade
from ..timing.clock import compare, seconds_queued
from ..timing.rounds import EXIT_CODES
from . import console

_PASSES = 5  # over all cases, so that each meets the machine in several moods
_DEFAULTS = {"layout": "clements", "cell": "mzi", "dtype": "complex128"}
_ROW = "{:>6} {:>6} {:>11} {:>8} {:>11} {:>8} {:>11} {:>7}"


def _list_of_counts(text: str) -> list[int]:
    return [command.count(part) for part in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"type": _list_of_counts, "nargs": "+", "metavar": "N"}
    add("--sizes", help="ports (default: 128 to 2048)", **several)
    add("--batch", help="samples (default: 64)", **several)
    add(
        "--layout",
        choices=passes.LAYOUTS,
        help="butterfly is the universal one (default: clements)",
    )
    add("--cell", choices=[*CELLS], help="(default: mzi)")
    add("--dtype", choices=["complex128", "complex64"], help="(default: complex128)")
    text = "another environment or its Python, to take turns with, or an earlier --json report"
    add(
        "--against",
        type=Path,
        metavar="PATH",
        help=f"{text}; exit with {EXIT_CODES['slower']} if now slower",
    )
    text = "against a Python, time this function of yours in place of meshes; repeat it for more"
    add("--workload", action="append", metavar="FILE.py:FUNCTION", help=text)
    text = "against a Python, start no more rounds after this long (default: %(default)s)"
    add("--minutes", type=command.positive, default=1.6, help=text)
    add("--seconds", type=command.positive, default=0.4, help="per measurement (default: 0.4)")
    add("--json", action="store_true", help="print the report as one JSON object")
    command.add_output_folder(parser)


def _machine() -> dict[str, Any]:
    cpu = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next(
            line.partition(":")[2].strip() for line in lines if line.startswith("model name")
        )
    versions = {"fastmesh": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "numba", "llvmlite")}
    return {
        "cpu": cpu,
        "threads": thread_count(),
        "vector_bits": 8 * VECTOR_BYTES,
        "versions": versions,
    }


def _check_memory(size: int, n: int, batch: int) -> None:
    checks.memory(size, f"timing n={n}, batch={batch}", "choose smaller --sizes or --batch")


def _measure(n: int, batch: int, arguments: argparse.Namespace) -> dict[str, Any]:
    _check_memory(passes.bytes_needed(n, batch, arguments.layout, with_dense=True), n, batch)
    made = passes.passes(n, batch, arguments.layout, arguments.cell, arguments.dtype)
    calls = {f"{name}_seconds": made[name] for name in made}
    seconds = arguments.seconds / _PASSES
    found = reports.probed(calls, seconds)
    waited = seconds_queued()
    start = time.perf_counter()
    found |= compare(calls, 1, seconds)
    return found | {"waited": seconds_queued() - waited, "elapsed": time.perf_counter() - start}


def _cases(arguments: argparse.Namespace, earlier: dict[str, Any] | None) -> list[tuple[int, int]]:
    """Each `(batch, n)`. What the flags leave open comes from any earlier report."""
    for name, default in _DEFAULTS.items():
        before = default if earlier is None else earlier.get(name, default)
        if earlier is not None and getattr(arguments, name) not in (None, before):
            raise ValueError(
                f"{arguments.against} timed the {name} {before}, so leave out --{name}"
            )
        setattr(arguments, name, getattr(arguments, name) or before)
    checks.choice("layout", arguments.layout, passes.LAYOUTS)
    sizes, batches = (
        {n for part in x or () for n in part} for x in (arguments.sizes, arguments.batch)
    )
    if earlier is None:
        return sorted(itertools.product(batches or {64}, sizes or {128, 256, 512, 1024, 2048}))
    known = [(row["batch"], row["n"]) for row in earlier["results"]]
    cases = sorted(
        itertools.product(batches or {b for b, _ in known}, sizes or {n for _, n in known})
    )
    if not set(cases) & set(known):
        listed = ", ".join(f"n={n} batch={batch}" for batch, n in known)
        raise ValueError(f"{arguments.against} has none of these sizes; it has {listed}")
    return cases if sizes or batches else known


def _table(report: dict[str, Any]) -> str:
    versions = ", ".join(" ".join(pair) for pair in report["versions"].items())
    lines = [
        "{cpu}, {threads} threads, {vector_bits}-bit vectors, {dtype}".format(**report),
        "{layout} layout, {cell} cells".format(**report),
        versions,
    ]
    lines += [
        "",
        _ROW.format(
            "n", "batch", "forward ms", "/ dense", "vjp ms", "/ dense", "dense ms", "spread"
        ),
    ]
    for row in report["results"]:
        forward, vjp, dense = (1e3 * row[f"{key}_seconds"] for key in ("forward", "vjp", "dense"))
        cells = f"{forward:.3f}", f"{forward / dense:.2f}", f"{vjp:.3f}", f"{vjp / dense:.2f}"
        lines.append(
            _ROW.format(row["n"], row["batch"], *cells, f"{dense:.3f}", f"{row['spread']:.0%}")
        )
    return "\n".join(lines)


def _take_turns(python: str, arguments: argparse.Namespace) -> int:
    chosen = [name for name in ("sizes", "batch", *_DEFAULTS) if getattr(arguments, name)]
    if arguments.workload and chosen:
        raise ValueError(f"--workload replaces the meshes, so leave out --{chosen[0]}")
    cases = _cases(arguments, None)
    cases = cases if arguments.sizes or arguments.batch else [*upgrade.CASES]
    for batch, n in cases:  # both sides hold a case at once
        _check_memory(
            2 * passes.bytes_needed(n, batch, arguments.layout, with_dense=False), n, batch
        )
    workloads = upgrade.own_workloads(arguments.workload or []) or upgrade.mesh_workloads(
        cases, *(getattr(arguments, name) for name in _DEFAULTS)
    )
    report = _machine() | upgrade.compare(python, workloads, arguments.minutes)
    print(json.dumps(report) if arguments.json else upgrade.table(report))
    return EXIT_CODES[report["against"]["verdict"]]


def run(arguments: argparse.Namespace) -> int:
    if arguments.against and (python := upgrade.python_at(arguments.against)):
        return _take_turns(python, arguments)
    if arguments.workload:
        raise ValueError("--workload needs --against with another environment or its Python")
    from ..plot.scaling import scaling

    earlier = None if arguments.against is None else reports.read(arguments.against)
    cases = _cases(arguments, earlier)
    report: dict[str, Any] = _machine() | {"results": []}
    report |= {name: getattr(arguments, name) for name in _DEFAULTS}
    rounds: dict[tuple[int, int], list[dict[str, Any]]] = {}
    try:
        for batch, n in tqdm(cases * _PASSES, disable=None, leave=False):
            measured = _measure(n, batch, arguments)
            rounds.setdefault((n, batch), []).append(measured)
    finally:  # what was measured before a size that does not fit, or Ctrl-C, is still reported
        for (n, batch), found in rounds.items():
            report["results"].append(row := {"n": n, "batch": batch} | reports.row_of(found))
            if earlier is not None:
                reports.add_changes(row, earlier, report["versions"])
        if rounds:
            if earlier is not None:
                report["against"] = reports.summary(report, earlier)
            text = _table(report) + (reports.table(report) if earlier else "")
            print(json.dumps(report) if arguments.json else text)
            if noise_warning := reports.noise_warning(report["results"]):
                console.note(f"warning: {noise_warning}")
    console.write_pictures(arguments.out, {"scaling.png": scaling(report)})
    return EXIT_CODES[report["against"]["verdict"]] if earlier else 0
