"""Which kernels serve a batch, and on how many threads.

Each limit lies where the methods on its two sides take the same time, so that the time of a call
does not jump there. `benchmarks/report/targets.py` measures that. The choice depends only on
sizes, the vectors' width and the thread count, never on what is cached or on timing, so equal
calls give equal bits.
"""

from typing import Literal, TypeAlias

from ..simd.access import LANES
from . import threads

Task: TypeAlias = Literal["fields", "vjp", "gradient"]

# A method with a set-up pays from some number of samples on. It also has more Python around it,
# which this many further MZI-samples must repay.
_TILE_SAMPLES = {"fields": 13, "vjp": 20, "gradient": 20}
if LANES == 8:  # with AVX-512 the columns gain more, and a share of a small batch fills no tile
    _TILE_SAMPLES = {"fields": 23, "vjp": 26, "gradient": 26}
_TILE_WORK = 20000
_DENSE_SAMPLES_PER_PORT = {"fields": 5, "vjp": 2.7, "gradient": 1.25}
_DENSE_WORK = {"fields": 3000, "vjp": 6500, "gradient": 6000}

COLUMN_WORK = 1  # one sample in the column kernels, in the units of `threads.shares`
_FOLD_WORK = 6  # the part of folding an MZI that threads gain from sharing

# Beyond these MZIs and ports, shears repay their table. An ensemble saves a mesh per chip too.
_MOST_FOR_BLOCKS = {"one": (4096, 128), "many": (32768, 256)}

# Times, in units of one multiply-add on a vector, for an MZI and for an entry of the matrix.
_SWEEP, _SWEEP_BACK, _PRODUCT = 17, 46, 4.4


def is_dense(n: int, n_mzi: int, samples: int, task: Task) -> bool:
    """Whether to build `W`. A sparse mesh is quicker to sweep than its matrix is to multiply by."""
    spare = samples - _DENSE_SAMPLES_PER_PORT[task] * n
    return 5 * n_mzi >= 2 * n * (n - 1) and spare * n_mzi >= _DENSE_WORK[task]


def is_tiled(n_mzi: int, samples: int, task: Task) -> bool:
    return (samples - _TILE_SAMPLES[task]) * n_mzi >= _TILE_WORK


def tile_shares(n_mzi: int, samples: int, lanes: int, most: int) -> list[slice]:
    return threads.shares(samples, lanes, (samples + _FOLD_WORK) * n_mzi, most)


def sweep_method(
    n_mzi: int, samples: int, task: Task, lanes: int, most: int
) -> tuple[bool, list[slice]]:
    """Whether to use tiles, whose vectors hold `lanes` samples, and at `most` so many shares."""
    if is_tiled(n_mzi, samples, task):
        return True, tile_shares(n_mzi, samples, lanes, most)
    return False, threads.shares(samples, 1, COLUMN_WORK * samples * n_mzi, most)


def suits_blocks(n: int, n_mzi: int, chips: Literal["one", "many"]) -> bool:
    most_mzis, most_ports = _MOST_FOR_BLOCKS[chips]
    return n <= most_ports and n_mzi <= most_mzis


def block_work(
    n: int, elements: int, samples: int, with_gradient: bool
) -> tuple[bool, float, float]:
    """Whether to go through the matrix; then the fixed work, and that which threads can share.

    The unit is that in which `threads.shares` counts.
    """
    sweep = (elements + 2 * n) * (_SWEEP + with_gradient * _SWEEP_BACK)  # packing counts as 2n
    direct, units = -(-samples // LANES) * sweep, -(-n // LANES) * sweep
    products = samples / LANES * (1 + 2 * with_gradient) * _PRODUCT * n * n
    dense = units + products < direct
    return dense, 30 * elements + dense * units, products if dense else direct
