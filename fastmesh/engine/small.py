"""When to run a mesh as 2×2 blocks (see `kernels/blocks.py`), and what that costs."""

from ..simd.access import LANES

_MOST_MZIS, _MOST_PORTS = 4096, 128  # beyond these, shears repay their table

# Times, in units of one multiply-add on a vector, for an MZI and for an entry of the matrix.
_SWEEP, _SWEEP_BACK, _PRODUCT = 17, 46, 4.4


def is_small(n: int, n_mzi: int) -> bool:
    return n <= _MOST_PORTS and n_mzi <= _MOST_MZIS


def work(n: int, elements: int, samples: int, with_gradient: bool) -> tuple[bool, float, float]:
    """Whether to go through the matrix; then the fixed work, and that which threads can share.

    The unit is that in which `threads.shares` counts.
    """
    sweep = (elements + 2 * n) * (_SWEEP + with_gradient * _SWEEP_BACK)  # packing counts as 2n
    direct, units = -(-samples // LANES) * sweep, -(-n // LANES) * sweep
    products = samples / LANES * (1 + 2 * with_gradient) * _PRODUCT * n * n
    dense = units + products < direct
    return dense, 30 * elements + dense * units, products if dense else direct
