"""Sharing a kernel's work among threads, with no way back through Python.

To wake a thread, pass it the GIL and wait for its answer can take a tenth of a millisecond. So the
caller puts its task on a *board*, which helpers watch from inside `serve`, and all take parts until
none is left. A helper stays for a short while after its last part, so that a loop of calls finds
it awake. It yields its core between looks, to whatever else wants to run.

The caller waits only for parts that a helper has begun. So any number may help, at any time, and
with none it does all. A part's result does not depend on who runs it.
"""

from typing import Any

import numpy as np

from _fastmesh import Array
from ..simd.jit import also_compiled, inline, kernel
from .sharing import (
    adopt_mode,
    closure,
    count_up,
    give_way,
    nap,
    publish,
    published,
    run_closure,
    save_mode,
)
from .tokens import is_cancelled

_NEXT, _CODE, _DATA, _DONE, _FAILED, _IN_USE, _MODE = range(7)
"""`_NEXT` counts up to 0: it is minus the number of the next part. A call finds the board `_IN_USE`
if it comes from a signal's handler that another call is running."""

DUE, LEFT = 32, 33
"""1 from when Python has counted its helpers until the task is up; and how many have gone home."""

_LOOKS = 500  # some tenths of a millisecond
_LOOKS_IF_DUE = 20_000  # a caller with cold caches is slow to come, and will wake nobody else
_SPINS = 200_000  # about one tenth


def new_board() -> Array:
    return np.zeros(LEFT + 1, np.int64)


@also_compiled
def share_of(samples: int, granule: int, part: int, parts: int) -> tuple[int, int]:
    """The start and the stop of one of near-equal shares, in whole granules."""
    granules = -(-samples // granule)
    start, stop = granule * (granules * part // parts), granule * (granules * (part + 1) // parts)
    return min(start, samples), min(stop, samples)


@inline
def _take_part(board: Array) -> bool:
    """The task is read only once a part is claimed: until that is done, it cannot change."""
    if published(board, _NEXT) >= 0:
        return False
    part = -count_up(board, _NEXT)
    if part <= 0:
        return False
    adopt_mode(board, _MODE)
    if not run_closure(board[_CODE], board[_DATA], part):
        board[_FAILED] = 1
    count_up(board, _DONE)
    return True


@inline
def _with_helpers(board: Array, task: tuple[int, int], parts: int, token: Array) -> bool:
    """Whether any part failed."""
    board[_CODE], board[_DATA], board[_DONE], board[_FAILED] = task[0], task[1], 0, 0
    board[_IN_USE] = 1
    save_mode(board, _MODE)
    publish(board, _NEXT, 1 - parts)
    publish(board, DUE, 0)
    failed, spins = not run_closure(task[0], task[1], 0), 0
    while _take_part(board):
        pass
    while published(board, _DONE) < parts - 1:
        spins += 1
        if spins > _SPINS:  # a helper may need this core
            is_cancelled(token)  # which lets Ctrl-C reach the helpers
            nap()
    board[_IN_USE] = 0
    return failed or board[_FAILED] != 0


@inline
def share_out(board: Array, helper: Any, given: Any, parts: int, token: Array) -> None:
    """Run `helper(given, part)` for all parts. It can fail in one way alone: for want of memory."""
    task = closure(helper, given)
    failed = False
    if parts > 1 and not board[_IN_USE]:
        failed = _with_helpers(board, task, parts, token)
    else:
        for part in range(parts):
            failed |= not run_closure(task[0], task[1], part)
    if failed:
        raise MemoryError("a thread has no memory for its work arrays; use a smaller batch")


@kernel
def serve(board: Array, offers: Array, seen: int) -> None:
    """Help, until the work stops coming or the pool has had more `offers` than were `seen`."""
    looks = 0
    while True:
        # This comes first: once `DUE` is 0 again the task is up, and the look below finds it.
        most = _LOOKS_IF_DUE if published(board, DUE) else _LOOKS
        if _take_part(board):
            looks = 0
        elif looks >= most or published(offers, 0) != seen:
            break
        else:
            looks += 1
            give_way()
    count_up(board, LEFT)


@inline
def add_rows(rows: Array, total: Array, token: Array) -> None:
    """The other parts' sums, in a fixed order."""
    for part in range(len(rows)):
        if is_cancelled(token):
            return
        for at in range(total.size):
            total[np.uint64(at)] += rows[np.uint64(part), np.uint64(at)]
