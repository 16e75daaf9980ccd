"""Ending a long kernel early, as on Ctrl-C.

Python runs a signal's handler only on the main thread, and only between two bytecodes, so Ctrl-C
would wait for a kernel's end. A kernel that can be long therefore takes a *cancellation token*, an
array that all threads of one call share, and asks `is_cancelled` in its outer loops. On the main
thread, that also runs the handlers, five times a second. If one raises, its exception is put in the
token, and all threads return with their work half done. `cancellation.py` then raises it.

Kernels return and do not raise, because Numba would never free their arrays.
"""

import numpy as np

from _fastmesh import Array
from ..simd.jit import allocating, inline, routine
from .primitives import load_acquire, store_release
from .signals import nanoseconds, run_signal_handlers, thread_ident

# The words of a token.
CANCELLED = 0
"""1 once the call is cancelled. It never goes back to 0."""
MAIN_THREAD = 1
"""The identifier of the thread that runs the handlers, or 0 if none may."""
_LAST_CHECK = 2
"""When it last ran them or first asked, in nanoseconds."""
EXCEPTION = 3
"""This and the next two: the addresses of an exception's type, value and traceback."""
TOKEN_WORDS = 6

_CHECK_NANOSECONDS = 200_000_000
"""Beside a busy Python thread it takes 5 ms to get the GIL, which is 2.5% of this."""


@allocating
def never_cancelled() -> Array:
    """A token for calls from compiled code, which could not pass an exception on."""
    return np.zeros(TOKEN_WORDS, np.int64)


@routine
def _check_signals(token: Array) -> None:
    now = nanoseconds()
    if not token[_LAST_CHECK]:  # so a short call never takes the GIL
        token[_LAST_CHECK] = now
    if abs(now - token[_LAST_CHECK]) > _CHECK_NANOSECONDS and not load_acquire(token, CANCELLED):
        run_signal_handlers(token, EXCEPTION)
        token[_LAST_CHECK] = nanoseconds()
        if token[EXCEPTION]:
            store_release(token, CANCELLED, 1)


@inline
def is_cancelled(token: Array) -> bool:
    """It takes some tens of nanoseconds, so ask between pieces of at least a few microseconds."""
    if token[MAIN_THREAD] == thread_ident():
        _check_signals(token)
    return bool(load_acquire(token, CANCELLED))
