"""Refusing work that cannot fit, and reusing the memory of work that does."""

import functools

import numpy as np

from _fastmesh.cgroup import free_memory as available

_ALWAYS_FITS = 64 * 2**20  # smaller requests are not worth the cost of asking


def _readable(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"


def require(size: int, what: str, advice: str) -> None:
    """Raise MemoryError unless `size` bytes are free."""
    if size > _ALWAYS_FITS and size > (free := available()):
        raise MemoryError(
            f"{what} would need {_readable(size)} of memory, "
            f"but only {_readable(free)} is available; {advice}"
        )


@functools.cache
def keep_freed_blocks() -> None:
    """Let the allocator reuse our megabyte-sized work arrays from one call to the next.

    glibc hands freed blocks back to the system, and the page faults of taking them again cost
    as much as the arithmetic. It stops doing so for blocks smaller than the largest that it
    has seen freed, up to 32 MiB (see M_MMAP_THRESHOLD in mallopt(3)). This block is never
    touched, so it costs nothing, there or with other allocators.
    """
    np.empty(31 * 2**20, np.uint8)
