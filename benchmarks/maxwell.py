"""Print the FDFD figures of docs/performance.md."""

import argparse
import resource
import time

import numpy as np
from scipy.sparse.linalg import splu

import fdfd
from fdfd._checks import Array

from .timing import compare


def problem(nx: int, ny: int) -> tuple[Array, Array]:
    """A straight guide, and three point sources in it."""
    eps = np.full((nx, ny), 1.44**2)
    eps[:, ny // 2 - 4 : ny // 2 + 4] = 2.85**2
    sources = np.zeros((3, nx, ny))
    sources[range(3), [nx // 4, nx // 2, 3 * nx // 4], ny // 2] = 1
    return eps, sources


def three_solves(eps: Array, sources: Array, backend: str | None = None) -> fdfd.Simulation:
    """Everything from the permittivity on, with nothing reused."""
    with fdfd.Simulation(eps, backend=backend) as sim:
        for b in sources:
            sim.solve(b)
    return sim


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="solve four million cells instead")
    if parser.parse_args().large:
        start = time.perf_counter()
        stats = three_solves(*problem(2000, 2000)).stats
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{time.perf_counter() - start:.0f} s, peak {peak:.2f} GiB, {stats}")
        return
    eps, sources = problem(600, 300)
    matrix = fdfd.Simulation(eps).matrix().tocsc()
    times = compare(
        {
            "fdfd on PARDISO": lambda: three_solves(eps, sources),
            "fdfd on SuperLU": lambda: three_solves(eps, sources, "superlu"),
            "splu": lambda: list(map(splu(matrix).solve, sources.reshape(3, -1) + 0j)),
        }
    )
    for name, seconds in times.items():
        print(f"{name:<16} {seconds:.2f} s, {times['splu'] / seconds:.1f}× the speed of splu")
    print(three_solves(eps, sources).stats)


if __name__ == "__main__":
    main()
