"""The forward states that a gradient needs, held in bounded memory."""

from _fastmesh import Array
from .sweeps import Sweep


class Tape:
    """Runs segments `start` to `stop − 1`, and keeps the state after at most `slots` of them.

    If there are more segments than slots, `rewind` recomputes each gap between two kept
    states on a tape of its own. Each such level costs one more forward pass.
    """

    def __init__(self, sweep: Sweep, state: Array, start: int, stop: int, slots: int) -> None:
        """`state` is the field before segment `start`, and is used up."""
        self.sweep, self.stop, self.slots = sweep, stop, slots
        stride = -(-(stop - start) // slots)
        self.kept: list[tuple[int, Array]] = []
        for segment in range(start, stop, stride):
            if self.kept:
                state = sweep.copy(state)
            sweep.advance(state, start, segment + 1)
            self.kept.append((segment, state))
            start = segment + 1

    def finish(self) -> Array:
        """The state after the last segment. The caller must not change it."""
        segment, state = self.kept[-1]
        if segment + 1 < self.stop:
            state = self.sweep.copy(state)
            self.sweep.advance(state, segment + 1, self.stop)
        return state

    def rewind(self, adjoint: Array, gradient: Array, again: bool) -> None:
        """Carry `adjoint` back, and set the gradients on the way. Unless `again`, only once."""
        sweep, stop = self.sweep, self.stop
        for segment, state in reversed(self.kept):
            if segment + 1 < stop:
                gap = Tape(sweep, sweep.copy(state), segment + 1, stop, self.slots)
                gap.rewind(adjoint, gradient, again=False)
                del gap  # before the next one is allocated
            sweep.retreat(sweep.copy(state) if again else state, adjoint, segment, gradient)
            stop = segment
