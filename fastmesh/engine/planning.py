"""Choosing how to run a call: the family of kernels, the shares of the batch, and the threads.

The choice depends only on sizes, the width of the CPU's vectors and the thread count. It never
depends on what is cached or on timing, so equal calls give equal bits. All tuned numbers are in
`costs.py`.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

from ..kernels.entries.from_python import GRANULE
from ..kernels.products import wide
from ..kernels.shears.fold import PANEL_COLUMNS
from ..kernels.stacks.chunks import chunk_samples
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
        most = _most_shares(sizes, "shears", itemsize, samples, 0, 0)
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

    most = most_in_one_call = samples
    span = sizes.span
    has_one_kernel = family == "shears" and purpose != "transpose"
    if has_gradient:  # which goes back through one segment at a time
        span = min(span, (sizes.depth + 1) // segments)
        most = most_in_one_call = _most_shares(sizes, family, itemsize, samples, flaw_count, 0)
        if span >= 2 * costs.SPAN_PER_THREAD[family]:
            most = _most_shares(sizes, family, itemsize, samples, flaw_count, span)
        has_one_kernel = has_one_kernel and segments == 1
    limits = most, span, most_in_one_call if has_one_kernel else 0
    shares, group_size = _split(family, n_mzi, itemsize, samples, cost, *limits)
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


def _most_shares(
    sizes: Sizes, family: Family, itemsize: int, samples: int, flaw_count: int, span: int
) -> int:
    """Into how many shares the batch of a gradient may be cut, if its pipelines have this `span`.

    Each share holds a gradient of its own, and repeats some work on the whole mesh. Together they
    may add only a part to the memory and to the processor time that one thread would need. Further
    threads go into the shares' pipelines, which cost neither.
    """
    gradient = 8 * (sizes.n_phases + flaw_count)
    batch = samples * sizes.n * itemsize
    alone = 8 * sizes.n_phases + gradient + 5 * batch
    per_share = gradient
    group_size = max(span // costs.SPAN_PER_THREAD[family], 1)
    if family == "shears":  # the table, and the sums that each thread holds for one panel
        alone += sizes.n_mzi * (2 * itemsize + 4)
        per_share += group_size * sizes.n * (PANEL_COLUMNS * itemsize + 200)
    by_memory = 1 + int(costs.SHARES_MEMORY * alone / per_share)
    repeated = costs.REPEATED_SAMPLES[family]
    by_time = 1 + int(costs.SHARES_TIME * (samples + repeated) / repeated)
    by_sum = math.isqrt(2 * samples)  # one thread adds up the gradients, and more would slow it
    affordable = max(costs.PARTIAL_GRADIENT_BYTES, 8 * batch) // gradient
    # A second core must always have work. For a small batch, a pipeline can give it that.
    has_pipeline = group_size > 1 and span >= costs.LEAST_PIPELINE_SPAN
    own_share = costs.VECTORS_PER_THREAD["vjp"] * 2 * VECTOR_BYTES // itemsize
    fewest = 1 if has_pipeline and samples < 2 * min(own_share, costs.SHARE_SAMPLES) else 2
    return min(max(min(by_memory, by_time, by_sum), fewest), affordable)


def _split(
    family: Family,
    n_mzi: int,
    itemsize: int,
    samples: int,
    cost: _Cost,
    most: int,
    span: int,
    most_in_one_call: int = 0,
) -> tuple[list[slice], int]:
    """The shares of the batch, and the number of threads in the pipeline of each.

    Args:
        most: A limit on the number of shares.
        span: The ports or columns, whichever are fewer, over which a pipeline can spread.
        most_in_one_call: That limit if one kernel does the whole pass, or 0 if none can. Spinning
            workers share such a kernel, and they repay much less work than threads in Python do.
    """
    work = _work(family, n_mzi, samples, cost)
    is_little = work < 2 * threads.THREAD_WORK
    granule = 2 * VECTOR_BYTES // itemsize if family == "shears" else 1  # the samples in a vector
    is_narrow = span < costs.LEAST_PIPELINE_SPAN
    if family == "shears" and cost == "fields":
        span //= 2  # this pass does the least work between two reports, and so waits the most
    largest_group = max(span // costs.SPAN_PER_THREAD[family], 1)
    count = 1 if is_little else min(work // threads.THREAD_WORK, threads.thread_count())
    most = min(most, -(-samples // granule))
    spinners = min(most_in_one_call, -(-samples // granule))
    # Even a narrow mesh takes pipelines if they give work to twice as many threads.
    has_spare_threads = min(count, most * largest_group) >= max(
        2 * spinners, costs.LEAST_SPARE_THREADS
    )
    if spinners and (is_little or (is_narrow and not has_spare_threads)):
        gain = samples * n_mzi * costs.VECTOR_WORK // granule
        return threads.cut(samples, granule, threads.spinning_thread_count(gain, spinners)), 1
    if is_little:
        return [slice(0, samples)], 1

    # Take the fewest shares that leave no thread idle, unless the batch is large.
    parts = max(count // largest_group, samples // costs.SHARE_SAMPLES)
    if family == "shears" and samples >= costs.VECTORS_PER_THREAD[cost] * granule * count:
        parts = count
    if family == "columns":  # every share computes all sines again
        work = work * samples // (samples + costs.SINE_WORK)
    shares = threads.shares(samples, granule, work, min(most, parts))
    return shares, min(largest_group, count // len(shares))


class ProductPlan(NamedTuple):
    """How threads share the products of a batch with an n × n matrix."""

    shares: int
    """Of the samples. Each has its own n × n sum of outer products, if those are taken."""
    row_blocks: int
    """The threads of each share, which divide the rows of its sum."""
    is_wide: bool
    """Whether they use the kernel for wide matrices, which needs far more scratch."""
    work: int


SMALL_PRODUCTS = ProductPlan(1, 1, False, 0)
"""For those that take only microseconds."""


def plan_products(n: int, samples: int, itemsize: int, with_sums: bool) -> ProductPlan:
    work = int((1 + with_sums) * samples * n * (n + 4) / costs.PRODUCT_ENTRIES_PER_WORK)
    is_wide = wide.pays(n, 2 * VECTOR_BYTES // itemsize)
    if work < 4 * threads.SPINNING_WORK and not is_wide:
        return SMALL_PRODUCTS
    count = threads.spinning_thread_count(work, samples // GRANULE)
    if count <= 2:
        return ProductPlan(count, 1, is_wide, work)

    count = min(count, max(samples // costs.PRODUCT_THREAD_SAMPLES, 2))
    # The scratch and the sums may each take as much memory as the batch, of which a vjp has five.
    most_wide = max(2 * samples * n // wide.SCRATCH_SIZE, 2)
    if is_wide and count > most_wide * costs.WIDE_GAIN:
        is_wide = False
    elif is_wide:
        count = min(count, most_wide)
    if not with_sums:
        return ProductPlan(count, 1, is_wide, work)
    # One thread adds up the shares' sums, so beyond √(samples/2) of them the whole gets slower.
    most_shares = max(min(samples // n, math.isqrt(samples // 2)), 2)
    most_blocks = max(n // costs.PRODUCT_BLOCK_ROWS, 1)
    ways = ((min(count // blocks, most_shares), blocks) for blocks in range(1, most_blocks + 1))
    return ProductPlan(*max(ways, key=math.prod), is_wide, work)


def product_work(n: int, samples: int, itemsize: int) -> int:
    """The work of multiplying so many samples by small matrices, whose rows fill whole vectors."""
    vectors = -(-n * itemsize // VECTOR_BYTES)
    return int(samples * vectors * (n + 2) * costs.STACK_PRODUCT_WORK)


class StackPlan(NamedTuple):
    """How to run one call on a stack of meshes."""

    by_products: bool
    """Whether only the unit vectors are swept, and each mesh's batch is multiplied by its
    matrix.
    """
    threads: int
    work: int
    """That of the whole call."""
    memory: int
    """The bytes that it needs."""


def plan_stack(
    sizes: Sizes, count: int, itemsize: int, samples: int, purpose: Purpose
) -> StackPlan:
    """For `count` meshes with so many `samples` each. `purpose` is "forward", "vjp" or "jvp"."""
    n = sizes.n
    groups = -(-count // (2 * VECTOR_BYTES // itemsize))
    blocks = sizes.n_phases - sizes.n_mzi
    per_sample = groups * (blocks + 2 * n) * costs.STACK_SWEEP_WORK[purpose]  # 2n for transposing
    products = (1 if purpose == "forward" else 2) * product_work(n, count * samples, itemsize)
    # The matrices are written to memory and read again, for which half a sweep of them is allowed.
    by_products = 1.5 * n * per_sample + products < samples * per_sample
    swept = n if by_products else samples
    work = groups * blocks * costs.STACK_TABLE_WORK + swept * per_sample
    thread_count = threads.spinning_thread_count(work, groups)
    # A thread has under 32 vectors for each block, and a tape of 4 more for each sample of a chunk.
    taped = chunk_samples(n, max(swept, 1)) if purpose == "vjp" else 0
    memory = thread_count * VECTOR_BYTES * ((32 + 4 * taped) * (blocks + n) + 2 * n * sizes.depth)
    memory += count * (2 * samples + 3 * n * by_products) * n * itemsize
    return StackPlan(by_products, thread_count, work + by_products * products, memory)


def plan_tiles(
    sizes: Sizes, count: int, itemsize: int, purpose: Purpose, samples: int = 0
) -> tuple[StackPlan, int]:
    """For `count` tiles, and how many of them make a group.

    `purpose` is "forward" or "vjp". With `samples`, it is for TRIM on a batch of so many.
    """
    n = sizes.n
    lanes = 2 * VECTOR_BYTES // itemsize
    groups = -(-count // lanes)
    blocks = sizes.n_phases - sizes.n_mzi
    sweeps = 2 * groups * blocks * (costs.STACK_TABLE_WORK + n * costs.STACK_SWEEP_WORK[purpose])
    moments = count * -(-samples // lanes) * n * (n + 1) // 2 * costs.TRIM_SAMPLE_WORK
    work = sweeps + moments
    # If the batch is most of the work, idle lanes cost less than idle threads do.
    thread_count = threads.spinning_thread_count(work, count if moments > sweeps else groups)
    width = min(lanes, -(-count // (4 * thread_count))) if moments > sweeps else lanes
    taped = chunk_samples(n, n) if purpose == "vjp" else 0
    vectors = 2 * ((32 + 4 * taped) * (blocks + n) + 2 * n * sizes.depth) + 32 * n * n
    return StackPlan(False, thread_count, work, thread_count * VECTOR_BYTES * vectors), width


def stack_pays(sizes: Sizes, count: int, itemsize: int) -> bool:
    """Whether the stack kernels are quicker for `count` meshes than a call for each one is.

    Their tables are those of a whole vector of meshes, so for large meshes they leave the cache,
    and for few meshes they are mostly wasted.
    """
    if sizes.n > costs.STACK_MOST_PORTS or sizes.n_mzi > costs.STACK_MOST_MZIS:
        return False
    lanes = 2 * VECTOR_BYTES // itemsize
    return count >= lanes or sizes.n_mzi * (lanes - count) <= count * costs.STACK_IDLE_MZIS


def suits_blocks(n: int, n_mzi: int) -> bool:
    """Whether a mesh is small enough for the block kernels, in training or in a program of JAX."""
    return n <= costs.BLOCK_MOST_PORTS and n_mzi <= costs.BLOCK_MOST_MZIS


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
