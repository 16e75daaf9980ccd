"""The forward states that a gradient needs, held in bounded memory."""

from _fastmesh import Array
from .sweeps import Sweep


class Tape:
    """A forward pass through segments `start` to `stop − 1`, which keeps the state after at most
    `checkpoints` of them.

    This is gradient checkpointing. If there are more segments than checkpoints, `rewind` recomputes
    each gap between two kept states on a tape of its own. Each such level costs one more forward
    pass.
    """

    def __init__(self, sweep: Sweep, state: Array, start: int, stop: int, checkpoints: int) -> None:
        """`state` is the field before segment `start`, and is used up."""
        self.sweep = sweep
        self.stop = stop
        self.checkpoints = checkpoints
        stride = -(-(stop - start) // checkpoints)
        self.kept: list[tuple[int, Array]] = []
        for segment in range(start, stop, stride):
            if self.kept:
                state = sweep.copy(state)
            sweep.forward_pass(state, start, segment + 1)
            self.kept.append((segment, state))
            start = segment + 1

    def finish(self) -> Array:
        """The state after the last segment. The caller must not change it."""
        segment, state = self.kept[-1]
        if segment + 1 < self.stop:
            state = self.sweep.copy(state)
            self.sweep.forward_pass(state, segment + 1, self.stop)
        return state

    def rewind(self, adjoint: Array, gradient: Array, again: bool) -> None:
        """Carry `adjoint` back in place, and set the entries of `gradient` on the way.

        Unless the tape will be rewound `again`, its states are used up.
        """
        sweep = self.sweep
        stop = self.stop
        for segment, state in reversed(self.kept):
            if segment + 1 < stop:
                gap = Tape(sweep, sweep.copy(state), segment + 1, stop, self.checkpoints)
                gap.rewind(adjoint, gradient, again=False)
                del gap  # before the next one is allocated
            sweep.backward_pass(sweep.copy(state) if again else state, adjoint, segment, gradient)
            stop = segment
