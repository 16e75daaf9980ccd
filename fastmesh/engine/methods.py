"""Which kernels serve a batch, and on how many threads.

Each limit lies where the methods on its two sides take the same time, so that the time of a call
does not jump there. `benchmarks/report/map.py` measures that. The choice depends only on
sizes, the CPU and the thread count, never on what is cached or on timing, so equal
calls give equal bits.
"""

from typing import Literal, NamedTuple, TypeAlias

from ..parallel import threads
from ..simd.access import LANES

Task: TypeAlias = Literal["fields", "vjp", "gradient"]

# A method with a set-up pays from some number of samples on. It also has more Python around it,
# which this many further MZI-samples must repay.
_TILE_SAMPLES, _TILE_WORK = {"fields": 7, "vjp": 7, "gradient": 7}, 14000
if LANES == 8:
    _TILE_SAMPLES, _TILE_WORK = {"fields": 10, "vjp": 11, "gradient": 11}, 22000
_DENSE_SAMPLES_PER_PORT = {"fields": 3.8, "vjp": 2.5, "gradient": 1.25}
_DENSE_WORK = {"fields": 2500, "vjp": 4500, "gradient": 6000}

COLUMN_WORK = 1  # one sample in the column kernels, in the units of `threads.shares`
_FOLD_WORK = 6  # the part of folding an MZI that threads gain from sharing
_SINE_WORK = 2  # the same for its sines, which only a team shares
_VECTOR_WORK = 7  # what a crew gains from sharing one vector of samples in one MZI
_SHARE_SAMPLES = 64  # are worth a team of their own
# With so many for each thread, no team is quicker. A forward pass repeats nothing in its shares.
_VECTORS_ALONE = {"fields": 2, "vjp": 8, "gradient": 8}
SPAN_PER_THREAD = {True: 80, False: 256}
"""For tiles and for columns: with less, a thread of a team would mostly wait for the one before."""
_LEAST_TEAM_SPAN = 320  # on less, a team gains little over a crew, and a busy host undoes it

# Beyond these MZIs and ports, shears repay their table. An ensemble saves a mesh per chip too.
_MOST_FOR_BLOCKS = {"one": (4096, 128), "many": (32768, 256)}

# Times, in units of one multiply-add on a vector, for an MZI and for an entry of the matrix.
_SWEEP, _SWEEP_BACK, _PRODUCT = 17, 46, 4.4


def is_dense(n: int, n_mzi: int, samples: int, task: Task) -> bool:
    """Whether to build `W`. A sparse mesh is quicker to sweep than its matrix is to multiply by."""
    spare = samples - _DENSE_SAMPLES_PER_PORT[task] * n
    return spare * n_mzi >= _DENSE_WORK[task] and 5 * n_mzi >= 2 * n * (n - 1)


def is_tiled(n_mzi: int, samples: int, task: Task) -> bool:
    return (samples - _TILE_SAMPLES[task]) * n_mzi >= _TILE_WORK


def tile_work(n_mzi: int, samples: int) -> int:
    """Of a forward pass, in the units of `threads.shares`."""
    return (samples + _FOLD_WORK) * n_mzi


def _work(tiled: bool, n_mzi: int, samples: int, task: Task) -> int:
    """In the units of `threads.shares`."""
    if tiled:
        return tile_work(n_mzi, samples)
    return (samples + _SINE_WORK) * n_mzi * (1 if task == "fields" else 2)


def is_small(n_mzi: int, samples: int, task: Task) -> bool:
    """Whether neither tiles nor a second thread would pay."""
    alone = _work(False, n_mzi, samples, task) < 2 * threads.THREAD_WORK
    return alone and not is_tiled(n_mzi, samples, task)


class Split(NamedTuple):
    """Each share of the samples goes to a team of threads, which share the mesh."""

    tiled: bool
    shares: list[slice]
    team: int


def split(
    tiled: bool,
    n_mzi: int,
    samples: int,
    task: Task,
    lanes: int,
    most: int,
    span: int,
    whole: bool = False,
) -> Split:
    """Into at `most` so many shares. A vector of a tile holds `lanes` samples.

    Every share repeats the work on the mesh's tables and holds a whole gradient, so shares are kept
    large where teams can use the threads. `span` is the lesser of the ports and the columns that a
    team could spread over. If one kernel can do the `whole` pass, less work repays a thread.
    """
    work = _work(tiled, n_mzi, samples, task)
    is_narrow = span < _LEAST_TEAM_SPAN
    if tiled and task == "fields":  # it does the least work between two handovers
        span //= 2
    widest, is_little = max(span // SPAN_PER_THREAD[tiled], 1), work < 2 * threads.THREAD_WORK
    if whole and (is_little or is_narrow):
        gain = samples * n_mzi * _VECTOR_WORK // lanes
        parts = threads.crew_size(gain, min(most, -(-samples // lanes)))
        return Split(tiled, threads.cut(samples, lanes, parts), 1)
    if is_little:
        return Split(tiled, [slice(0, samples)], 1)
    count = min(work // threads.THREAD_WORK, threads.thread_count())
    parts = min(most, max(count // widest, samples // _SHARE_SAMPLES))
    if tiled and samples >= _VECTORS_ALONE[task] * lanes * count:
        parts = min(most, count)
    shared = work if tiled else work * samples // (samples + _SINE_WORK)
    shares = threads.shares(samples, lanes if tiled else 1, shared, parts)
    return Split(tiled, shares, min(widest, count // len(shares)))


def suits_blocks(n: int, n_mzi: int, chips: Literal["one", "many"]) -> bool:
    most_mzis, most_ports = _MOST_FOR_BLOCKS[chips]
    return n <= most_ports and n_mzi <= most_mzis


def block_work(
    n: int, elements: int, samples: int, with_gradient: bool, lanes: int = LANES
) -> tuple[bool, float, float]:
    """Whether to go through the matrix; then the fixed work, and that which threads can share.

    The unit is that in which `threads.shares` counts.
    """
    sweep = (elements + 2 * n) * (_SWEEP + with_gradient * _SWEEP_BACK)  # packing counts as 2n
    direct, units = -(-samples // lanes) * sweep, -(-n // lanes) * sweep
    products = samples / lanes * (1 + 2 * with_gradient) * _PRODUCT * n * n
    dense = units + products < direct
    return dense, 30 * elements + dense * units, products if dense else direct
