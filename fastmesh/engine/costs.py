"""The one table of costs and limits from which `planning.py` chooses how to run a call.

*Work* has the unit of `parallel/threads.py`: one sample passing one MZI in the shear kernels.

Each limit between two ways of running a call lies where both take the same time, so that the time
does not jump as the batch grows. The limits were set by timing both ways on two cores of an AMD
Zen 5, with AVX-512 code and with AVX2 code. To check them on another CPU, run
`python -m benchmarks.report.map`, which shows any batch that takes longer than a larger one.
"""

from ..simd.jit import VECTOR_BYTES

_IS_WIDE = VECTOR_BYTES == 64

# Columns or shears. Shears are quicker per sample, but first fold the mesh into a table. They are
# taken once `(samples − SHEAR_SAMPLES)·MZIs ≥ SHEAR_SETUP`.
SHEAR_SAMPLES = {"fields": 10, "vjp": 11} if _IS_WIDE else {"fields": 7, "vjp": 7}
"""The samples that repay the table. Wide vectors speed up the column kernels more than folding."""

SHEAR_SETUP = 22_000 if _IS_WIDE else 14_000
"""Samples times MZIs that repay the further Python around the shear kernels."""

# Shears or products. Products first build the matrix, by sweeping `n` samples. They are taken once
# `(samples − PRODUCT_SAMPLES_PER_PORT·n)·MZIs ≥ PRODUCT_SETUP`.
PRODUCT_SAMPLES_PER_PORT = {"fields": 3.8, "vjp": 2.5, "gradient": 1.25}
"""The batch that repays the matrix. A gradient alone needs only one product, and gains soonest."""

PRODUCT_SETUP = {"fields": 2500, "vjp": 4500, "gradient": 6000}
"""Samples times MZIs that repay the further Python around the products."""

PRODUCT_LEAST_FILL = 0.8
"""A mesh with less than this share of a full one's MZIs is quicker to sweep than to multiply by."""

# The work of a call, which decides how many threads it repays.
FOLD_WORK = 6
"""Per MZI: the part of folding it into shears that threads gain from sharing."""

SINE_WORK = 2
"""Per MZI: its sines in the column kernels. Each share of the samples repeats them."""

VECTOR_WORK = 7
"""Per MZI and vector of samples: what spinning workers gain from sharing it."""

WAKING_FACTOR = 2
"""With few samples, folding and short rows make a pass this many times as long as its work says.
That counts only for whether sleeping workers are woken, and not for how the pass is cut."""

TANGENT_WORK = 4
"""Per MZI and sample, to carry a field and its tangent along the columns."""

READING_WORK = 2
"""Per phase shifter and sample, to carry a field along the columns and store its amplitudes."""

PRODUCT_ENTRIES_PER_WORK = 0.28 * VECTOR_BYTES / 8
"""The complex multiply-adds of a matrix product that take as long as one unit of work."""

# Shares of the samples or a pipeline. Each share repeats the work on the mesh's tables and holds a
# whole gradient. A pipeline does neither, but its threads wait for each other.
SHARE_SAMPLES = 64
"""So many samples repay a share of their own, even where a pipeline could use their threads."""

VECTORS_PER_THREAD = {"fields": 2, "vjp": 8}
"""With so many vectors of samples for every thread, shares alone are as quick as any pipeline. A
forward pass needs fewer, since its shares repeat nothing."""

SPAN_PER_THREAD = {"shears": 80, "columns": 256}
"""The ports and columns that each thread of a pipeline needs. With fewer, it would mostly wait."""

LEAST_PIPELINE_SPAN = 320
"""On smaller meshes a pipeline gained little over spinning workers, and lost up to 46% when the
host withheld a core."""

LEAST_SPARE_THREADS = 4
"""With fewer threads than this, a mesh below that span never takes a pipeline."""

REPEATED_SAMPLES = {"shears": 18, "columns": 2}
"""What each share of a gradient repeats, as the samples that would take as long. The shears unfold
the whole mesh, and the columns compute all sines."""

SHARES_TIME = 0.5
"""The most that shares may add to one thread's processor time. With what pipelines add, which is up
to 0.4, a vjp then takes at most twice that time."""

SHARES_MEMORY = 0.4
"""The most that they may add to one thread's memory. That leaves a tenth for what is not
counted.
"""

PRODUCT_BLOCK_ROWS = 48
"""The fewest rows of `Σ x δᵀ` for one thread. Each thread copies all of its share's fields, which
then costs about a tenth of its products."""

PRODUCT_THREAD_SAMPLES = 48
"""The fewest samples for one thread. Each thread reads the whole matrix, and with half as many a
vjp at 1024 ports took over twice the processor time of one thread."""

WIDE_GAIN = 1.3
"""Three real products in place of four gain up to this factor."""

# Blocks, for compiled training and for small meshes in a program of JAX.
BLOCK_MOST_MZIS = 4096
"""Beyond these, shears repay their table."""

BLOCK_MOST_PORTS = 128
"""Beyond these, too."""

BLOCK_FORWARD_WORK = 17
"""Per block and vector of samples. Of these, 16 are its real multiply-adds."""

BLOCK_BACKWARD_WORK = 46
"""The same for the backward pass, which moves two fields and sums their products."""

BLOCK_PRODUCT_WORK = 4.4
"""Per entry of a matrix and vector of samples. Of these, 4 are its real multiply-adds."""

BLOCK_TABLE_WORK = 30
"""Per block, for its sines and its matrix."""

CHIP_WORK = 1500
"""What any mesh costs the block kernels, however small it is."""

# Stacks, with one mesh in each lane. Work is counted for a whole vector of meshes.
STACK_TABLE_WORK = 40
"""Per block, for transposing its phases, their sines and its matrix."""

STACK_SWEEP_WORK = {"forward": 8, "vjp": 24, "jvp": 40}
"""Per block and sample. These are about half the numbers of their multiply-adds."""

STACK_PRODUCT_WORK = 1.5
"""Per entry of a sample and vector of a matrix's row, which take two multiply-adds."""

HEATER_WORK = 1
"""Per phase, for its driver, its gain and its crosstalk."""

TRIM_SAMPLE_WORK = 12
"""Per pair of a tile's ports and vector of samples, for TRIM's moments."""

STACK_MOST_PORTS = 256
"""Larger meshes run one at a time."""

STACK_MOST_MZIS = 32768
"""So do those with more MZIs, for which each thread's tables would pass 100 MB."""

STACK_IDLE_MZIS = 1000
"""A stack that fills no vector may waste this many MZIs in idle lanes for each mesh that it has.
They cost about as much as the Python of a call for that mesh would."""

# Memory, in bytes. These two are budgets, and were not tuned.
CHECKPOINT_BYTES = 128 * 2**20
"""For the fields that one level of a `Tape` keeps, over all threads."""

PARTIAL_GRADIENT_BYTES = 512 * 2**20
"""For the gradients of all shares, unless the batch itself takes more than an eighth of that."""
