"""The arguments of a `vmap`, in JAX or PyTorch. `xp` is `jax.numpy` or `torch`."""

from collections.abc import Sequence
from typing import Any


def moved(array: Any, axis: int, place: int, xp: Any) -> Any:
    """`torch.moveaxis` fails under an outer `vmap`, and JAX has no `movedim`."""
    return getattr(xp, "movedim", xp.moveaxis)(array, axis, place)


def stacked(arrays: Sequence[Any], axes: Sequence[int | None], xp: Any) -> list[Any]:
    """Each with one more leading axis: the one that `vmap` maps, or one of length 1."""
    pairs = zip(arrays, axes, strict=True)
    return [array[None] if axis is None else moved(array, axis, 0, xp) for array, axis in pairs]
