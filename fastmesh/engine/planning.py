"""Choosing how to run a call: the family of kernels, the shares of the batch, and the threads.

The choice depends only on sizes, the width of the CPU's vectors and the thread count. It never
depends on what is cached or on timing, so equal calls give equal bits. All tuned numbers are in
`costs.py`.
"""

from typing import Literal, NamedTuple, TypeAlias

from ..parallel import threads
from ..simd.access import LANES
from ..simd.jit import VECTOR_BYTES
from . import costs

Family: TypeAlias = Literal["columns", "shears", "products"]
"""The folder of `kernels` whose kernels carry the batch."""

Purpose: TypeAlias = Literal["forward", "transpose", "vjp", "gradient", "jvp", "readings", "powers"]
"""What a call computes. The methods of `Propagator` say what each means."""

_Cost: TypeAlias = Literal["fields", "vjp", "gradient"]
"""The entry of the tables in `costs.py` that applies to a purpose."""

_COST_OF: dict[Purpose, _Cost] = {
    "forward": "fields",
    "transpose": "fields",
    "vjp": "vjp",
    "gradient": "gradient",
    "jvp": "gradient",
}


class Sizes(NamedTuple):
    """All that a plan needs to know about a mesh's layout and cell."""

    n: int
    depth: int
    n_mzi: int
    n_phases: int
    plane: int
    """The numbers that the column kernels hold for one real part of one sample."""
    span: int
    """The ports or the columns, whichever are fewer, over which a pipeline of threads can spread.
    It is 0 unless all MZIs join neighbouring ports.
    """


class Plan(NamedTuple):
    family: Family
    shares: list[slice]
    """The samples of each thread, or of each group of threads. Products cut their own."""
    group_size: int = 1
    """The threads that carry each share through the mesh together, as a pipeline."""
    is_one_call: bool = False
    """Whether a single kernel does the whole pass, for all shares."""
    work: int = 0
    """Of a forward pass in one call of the shears. It decides whether sleeping workers are woken.
    """
    checkpoints: int = 1
    """The most states that each level of a `Tape` may keep."""
    memory: int = 0
    """The bytes that a gradient needs, or 0 if they are too few to check."""


# Small calls take only microseconds, so these two are made once.
_PRODUCTS = Plan("products", [])
_SMALL = Plan("columns", [slice(None)], is_one_call=True)


def plan(
    sizes: Sizes, segments: int, itemsize: int, samples: int, purpose: Purpose, flaw_count: int = 0
) -> Plan:
    """How to run one call on one mesh.

    Args:
        segments: Into how many its loss cuts the mesh (see `schedule.py`).
        itemsize: The bytes of one complex amplitude, 8 or 16.
        samples: The length of the batch.
        flaw_count: The number of splitter errors and losses whose derivatives are wanted too. Only
            the shear kernels take the sums that those need.
    """
    n_mzi = sizes.n_mzi
    if purpose == "readings":
        work = costs.READING_WORK * samples * sizes.n_phases
        return Plan("columns", threads.shares(samples, 1, work, samples))
    if purpose == "powers":
        most = _most_gradients(sizes, itemsize, samples)
        return Plan("shears", _split("shears", n_mzi, itemsize, samples, "vjp", most, 0)[0])

    cost = _COST_OF[purpose]
    if products_pay(sizes.n, n_mzi, samples, cost):
        return _PRODUCTS
    if purpose == "jvp":
        work = costs.TANGENT_WORK * samples * n_mzi
        return Plan("columns", threads.shares(samples, 1, work, samples))

    has_gradient = cost != "fields"
    cost = "vjp" if has_gradient else "fields"
    family: Family = "shears" if flaw_count or shears_pay(n_mzi, samples, cost) else "columns"
    work = _work(family, n_mzi, samples, cost)
    if family == "columns" and segments == 1 and work < 2 * threads.THREAD_WORK:
        return _SMALL

    most = samples
    span = sizes.span
    has_one_kernel = family == "shears" and purpose != "transpose"
    if has_gradient:  # which goes back through one segment at a time
        most = _most_gradients(sizes, itemsize, samples) // (3 if flaw_count else 1)
        span = min(span, (sizes.depth + 1) // segments)
        has_one_kernel = has_one_kernel and segments == 1
    shares, group_size = _split(family, n_mzi, itemsize, samples, cost, most, span, has_one_kernel)
    is_one_call = has_one_kernel and group_size == 1
    if not has_gradient:
        return Plan(family, shares, group_size, is_one_call, costs.WAKING_FACTOR * work)

    batch_bytes = samples * sizes.n * itemsize
    checkpoints = max(4, costs.CHECKPOINT_BYTES // max(batch_bytes, 16 * sizes.plane))
    memory = len(shares) * 8 * (sizes.n_phases + flaw_count)
    memory += (4 + 2 * min(checkpoints, segments - 1)) * batch_bytes
    work *= costs.WAKING_FACTOR
    return Plan(family, shares, group_size, is_one_call, work, checkpoints, memory)


def products_pay(n: int, n_mzi: int, samples: int, cost: _Cost) -> bool:
    """Whether it is quicker to build the mesh's matrix and multiply by it than to sweep
    the batch.
    """
    spare = samples - costs.PRODUCT_SAMPLES_PER_PORT[cost] * n
    if spare * n_mzi < costs.PRODUCT_SETUP[cost]:
        return False
    return n_mzi >= costs.PRODUCT_LEAST_FILL * (n * (n - 1) // 2)


def shears_pay(n_mzi: int, samples: int, cost: _Cost) -> bool:
    """Whether the shear kernels are quicker than the column kernels."""
    return (samples - costs.SHEAR_SAMPLES[cost]) * n_mzi >= costs.SHEAR_SETUP


def _work(family: Family, n_mzi: int, samples: int, cost: _Cost) -> int:
    if family == "shears":
        return (samples + costs.FOLD_WORK) * n_mzi
    return (samples + costs.SINE_WORK) * n_mzi * (1 if cost == "fields" else 2)


def _most_gradients(sizes: Sizes, itemsize: int, samples: int) -> int:
    """How many shares may each hold one double for every phase."""
    budget = max(costs.PARTIAL_GRADIENT_BYTES, 8 * samples * sizes.n * itemsize)
    return budget // (8 * sizes.n_phases)


def _split(
    family: Family,
    n_mzi: int,
    itemsize: int,
    samples: int,
    cost: _Cost,
    most: int,
    span: int,
    has_one_kernel: bool = False,
) -> tuple[list[slice], int]:
    """The shares of the batch, and the number of threads in the pipeline of each.

    Args:
        most: A limit on the number of shares.
        span: The ports or columns, whichever are fewer, over which a pipeline can spread.
        has_one_kernel: Whether one kernel can do the whole pass. Spinning workers can then share
            it, and they repay much less work than threads in Python do.
    """
    work = _work(family, n_mzi, samples, cost)
    is_little = work < 2 * threads.THREAD_WORK
    granule = 2 * VECTOR_BYTES // itemsize if family == "shears" else 1  # the samples in a vector
    if has_one_kernel and (is_little or span < costs.LEAST_PIPELINE_SPAN):
        vectors = -(-samples // granule)
        gain = samples * n_mzi * costs.VECTOR_WORK // granule
        parts = threads.spinning_thread_count(gain, min(most, vectors))
        return threads.cut(samples, granule, parts), 1
    if is_little:
        return [slice(0, samples)], 1

    if family == "shears" and cost == "fields":
        span //= 2  # this pass does the least work between two reports, and so waits the most
    largest_group = max(span // costs.SPAN_PER_THREAD[family], 1)
    count = min(work // threads.THREAD_WORK, threads.thread_count())
    # Take the fewest shares that leave no thread idle, unless the batch is large.
    parts = max(count // largest_group, samples // costs.SHARE_SAMPLES)
    if family == "shears" and samples >= costs.VECTORS_PER_THREAD[cost] * granule * count:
        parts = count
    if family == "columns":  # every share computes all sines again
        work = work * samples // (samples + costs.SINE_WORK)
    shares = threads.shares(samples, granule, work, min(most, parts))
    return shares, min(largest_group, count // len(shares))


def product_threads(n: int, samples: int, products: int, granule: int) -> tuple[int, int]:
    """The threads for so many `products` of a batch with n × n matrices, and the work of those.

    Each thread gets at least a `granule` of samples.
    """
    work = int(products * samples * n * (n + 4) / costs.PRODUCT_ENTRIES_PER_WORK)
    return threads.spinning_thread_count(work, samples // granule), work


def suits_blocks(n: int, n_mzi: int, chips: Literal["one", "many"]) -> bool:
    """Whether a mesh is small enough for the block kernels, in training or in an ensemble."""
    most_mzis, most_ports = costs.MOST_FOR_BLOCKS[chips]
    return n <= most_ports and n_mzi <= most_mzis


class BlockPlan(NamedTuple):
    """How the block kernels run a batch through one small mesh."""

    dense: bool
    """Whether they sweep only the unit vectors, and multiply the batch by the matrix."""
    fixed_work: float
    """What does not depend on the batch, and so is repeated by every thread."""
    batch_work: float
    """What threads can share."""


def plan_blocks(
    n: int, blocks: int, samples: int, with_gradient: bool, lanes: int = LANES
) -> BlockPlan:
    """For a mesh of so many `blocks`, when a vector holds `lanes` samples."""
    per_block = costs.BLOCK_FORWARD_WORK + with_gradient * costs.BLOCK_BACKWARD_WORK
    per_vector = (blocks + 2 * n) * per_block  # packing and unpacking count as 2n blocks
    sweeping_batch = -(-samples // lanes) * per_vector
    sweeping_units = -(-n // lanes) * per_vector
    products = samples / lanes * (3 if with_gradient else 1) * costs.BLOCK_PRODUCT_WORK * n * n
    table = costs.BLOCK_TABLE_WORK * blocks
    if sweeping_units + products < sweeping_batch:
        return BlockPlan(True, table + sweeping_units, products)
    return BlockPlan(False, table, sweeping_batch)
