"""Derivatives of any order, by phases, splitter errors and loss alike.

These are the passes of `walk.py` as entry points, for samples that all meet the same mesh.
"""

from _fastmesh import Array
from ...simd.jit import kernel
from ...simd.views import window
from . import walk


@kernel
def forward_pass(elements: walk.Elements, transposed: bool, jets: Array, kept: Array) -> None:
    none = window(jets, (0, 0))
    walk.forward_pass(elements, walk.PerSample(none, none, none), transposed, jets, kept)


@kernel
def backward_pass(
    elements: walk.Elements, jets: Array, adjoints: Array, kept: Array, gradient: Array
) -> None:
    none = window(jets, (0, 0))
    walk.backward_pass(elements, walk.PerSample(none, none, none), jets, adjoints, kept, gradient)
