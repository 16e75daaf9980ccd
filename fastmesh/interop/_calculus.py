"""The operations that JAX and PyTorch see, and their derivatives, which are again such operations.

`p` holds the phases, and perhaps splitter errors and loss. With directions `v` like it, and
`D = DᵏW(p)[v₁, …, vₖ]`:

| Operation | Arguments | Results |
| `fields` | `p, x, *v` | `D x` |
| `transposed` | `p, δ, *v` | `Dᵀδ` |
| `gradient` | `p, x, δ, *v` | that of `Re Σ δ·D x` by `p` |
| `push` | `p, x, y, v, dx` | `fields(p, x, v) + fields(p, dx)` |
| `pull` | `p, x, y, δ` | `gradient(p, x, δ)` and `transposed(p, δ)` |

The last two are each other's transpose. Their `y = W x` only saves `pull` a forward pass.
Fields have shape (..., B, n) and the others (..., P). The leading axes broadcast, and all
arguments have equally many. Adjoints have no conjugate, as everywhere in this package.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from _fastmesh.mapping import moved, stacked

ArrayShape: TypeAlias = tuple[int, ...]
Apply: TypeAlias = Callable[..., Sequence[Any]]
"""Takes an operation and its arguments."""

_FIELD_ARGUMENTS = {
    "fields": (1,),
    "transposed": (1,),
    "gradient": (1, 2),
    "push": (1, 2, 4),
    "pull": (1, 2, 3),
}
_FUSED = {
    "push": [(0, "fields", (0, 1, 3)), (0, "fields", (0, 4))],
    "pull": [(0, "gradient", (0, 1, 3)), (1, "transposed", (0, 3))],
}


def is_field(operation: str, argument: int) -> bool:
    return argument in _FIELD_ARGUMENTS[operation]


def terms(operation: str, count: int) -> list[tuple[int, str, tuple[int, ...]]]:
    """What the results are sums of: a result's number, a plain operation and its arguments."""
    return _FUSED.get(operation) or [(0, operation, tuple(range(count)))]


def models(operation: str) -> list[int]:
    """For each result, the argument whose type and last axes it has."""
    return {"gradient": [0], "pull": [0, 1]}.get(operation, [1])


def result_shapes(operation: str, shapes: Sequence[ArrayShape], xp: Any) -> list[ArrayShape]:
    rank = len(shapes[0]) - 1
    leading = xp.broadcast_shapes(*(shape[:rank] for shape in shapes))
    return [(*leading, *shapes[model][rank:]) for model in models(operation)]


def tangent_terms(
    apply: Apply, operation: str, arguments: Sequence[Any], tangents: Sequence[Any]
) -> list[list[Any]]:
    """For each result, what its tangent is the sum of. None stands for a zero tangent."""
    found: list[list[Any]] = [[] for _ in models(operation)]
    for result, plain, places in terms(operation, len(arguments)):
        own = [arguments[place] for place in places]
        for index, place in enumerate(places):
            if (tangent := tangents[place]) is not None:
                changed = [*own[:index], tangent, *own[index + 1 :]] if index else [*own, tangent]
                found[result] += apply(plain, *changed)
    return found


def adjoints(
    apply: Apply,
    operation: str,
    arguments: Sequence[Any],
    given: Sequence[Any],
    wanted: Sequence[bool],
) -> list[Any]:
    """For each wanted argument its adjoint, before any sum over the axes that it lacks.

    Paired with its adjoint, every term is `Re Σ δ·D x` for some `x`, `δ` and directions.
    """
    found: list[Any] = [None] * len(arguments)
    for result, plain, places in terms(operation, len(arguments)):
        if given[result] is None:
            continue
        roles: list[int | None] = [*places[1:]]
        roles.insert({"transposed": 0, "fields": 1, "gradient": 2}[plain], None)
        p = arguments[0]
        (x, delta, *v) = (given[result] if r is None else arguments[r] for r in roles)
        calls = [("gradient", x, delta, *v), ("transposed", delta, *v), ("fields", x, *v)]
        calls += [("gradient", x, delta, *v[:j], *v[j + 1 :]) for j in range(len(v))]
        for place, (name, *rest) in zip([0, *roles], calls, strict=True):
            if place is not None and wanted[place]:
                (adjoint,) = apply(name, p, *rest)
                found[place] = adjoint if found[place] is None else found[place] + adjoint
    return found


def mapped(
    apply: Apply, operation: str, arguments: Sequence[Any], axes: Sequence[int | None], xp: Any
) -> tuple[list[Any], list[int]]:
    """The results under `vmap`, and their mapped axes. `xp` is `jax.numpy` or `torch`."""
    varying = [index for index, axis in enumerate(axes) if axis is not None]
    if models(operation) != [1] or not all(is_field(operation, index) for index in varying):
        results = list(apply(operation, *stacked(arguments, axes, xp)))
        return results, [0] * len(results)

    # All meet the same matrices, so they become one batch.
    size = arguments[varying[0]].shape[axes[varying[0]]]
    joined = list(arguments)
    for index in _FIELD_ARGUMENTS[operation]:
        array = arguments[index]
        axis = axes[index]
        array = array[..., None, :, :] if axis is None else moved(array, axis, -3, xp)
        *leading, _, samples, n = array.shape
        array = xp.broadcast_to(array, (*leading, size, samples, n))
        joined[index] = array.reshape(*leading, size * samples, n)
    (y,) = apply(operation, *joined)
    return [y.reshape(*y.shape[:-2], size, samples, n)], [y.ndim - 2]
