"""Making `fork` wait while another thread compiles.

A child has only the thread that forked. It would inherit LLVM half way through its work, and locks
that nobody is left to release, so its own first call would never return. The forking thread
therefore takes those locks first, and both processes release them afterwards.
"""

import functools
import os
from typing import Any

from _fastmesh import interrupts
from .numba_private import compiler_locks


def _acquire(locks: list[Any]) -> None:
    with interrupts.deferred():
        for lock in locks:
            lock.acquire()


def wait_for_compiler() -> None:
    """Arrange that for all later forks of this process."""
    if not hasattr(os, "register_at_fork"):
        return
    locks = compiler_locks()
    os.register_at_fork(before=functools.partial(interrupts.cleaning_up, _acquire, locks))
    for lock in locks:  # `release` is not Python code, so no signal's handler can come before it
        os.register_at_fork(after_in_parent=lock.release, after_in_child=lock.release)
