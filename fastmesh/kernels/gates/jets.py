"""Derivatives of any order, by phases, splitter errors and loss alike: the walk with no pulses."""

from _fastmesh import Array
from ...simd.jit import kernel
from ...simd.views import window
from . import walk


@kernel
def advance(gates: walk.Gates, transposed: bool, jets: Array, kept: Array) -> None:
    none = window(jets, (0, 0))
    walk.advance(gates, walk.Pulses(none, none, none), transposed, jets, kept)


@kernel
def retreat(gates: walk.Gates, jets: Array, adjoints: Array, kept: Array, gradient: Array) -> None:
    none = window(jets, (0, 0))
    walk.retreat(gates, walk.Pulses(none, none, none), jets, adjoints, kept, gradient)
