"""All uses of the parts of PyTorch that it does not document, and so may change.

Most only tell whether a shortcut is safe. If a new release lacks one of those, the answer is that
it is not, and calls take the general path. Where a result could be wrong without a part, the call
that needs it raises an error, which names the releases that work.
"""

import ctypes
import functools
import os
import pkgutil
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .threads import may_be_forked

_WORKING = "torch>=2.7,<2.15"


def _refuse(name: str) -> NoReturn:
    raise RuntimeError(
        f"this call needs {name}, which PyTorch {torch.__version__} lacks; "
        f"upgrade fastmesh, or install '{_WORKING}'"
    )


def _find(name: str, otherwise: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """PyTorch's function of this name. In its absence, `otherwise` or one that raises."""
    try:
        found: Callable[..., Any] = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return otherwise or (lambda *_: _refuse(name))
    return found


is_in_dispatch_mode = _find("torch.utils._python_dispatch:is_in_torch_dispatch_mode", lambda: True)
"""Whether a `TorchDispatchMode` is active, as it is while a graph is traced."""

are_transforms_active = _find("torch._C:_are_functorch_transforms_active", lambda: True)
"""Whether a transform of `torch.func` is at work."""

has_storage = _find("torch._C:_has_storage", lambda _: False)
"""Whether a tensor has memory of its own, which one that a transform has wrapped has not."""

is_legacy_batched = _find("torch._C:_functorch.is_legacy_batchedtensor", lambda _: False)
"""Whether a tensor comes from the older `vmap`. This only serves a clearer message than PyTorch's.
"""

below_autograd = _find("torch._C:_AutoDispatchBelowAutograd")
"""A context in which an operator goes straight to its kernel, and not to its own autograd rule."""

current_node = _find("torch._C:_current_autograd_node")
"""The node of the graph whose `backward` is running, or None."""

next_node_number = _find("torch.autograd:_get_sequence_nr")
"""Autograd numbers a thread's nodes as it makes them. This is the number of the next."""


def node_number(node: Any) -> int:
    if not hasattr(node, "_sequence_nr"):
        _refuse("torch.autograd.graph.Node._sequence_nr")
    return int(node._sequence_nr())


def intercept_conversions(
    module_type: type, wrap: Callable[[Any, Callable[[Tensor], Tensor]], Callable[[Tensor], Tensor]]
) -> None:
    """Let a subclass of `Module` change what `to`, `float` and their like do to its tensors.

    They all call `_apply(convert)`, and will use `wrap(module, convert)` in place of `convert`.
    """
    original = _find("torch.nn:Module._apply")

    def apply(self: Any, convert: Callable[[Tensor], Tensor], *rest: Any, **more: Any) -> Any:
        return original(self, wrap(self, convert), *rest, **more)

    module_type._apply = apply  # type: ignore[attr-defined]


@functools.cache
def _openmp_functions(process: int) -> tuple[int, ...]:
    """Empty where they cannot be used. The cache's key is the process, since it may fork."""
    if not torch.backends.openmp.is_available() or may_be_forked():
        return ()  # after a fork, GNU OpenMP would wait for threads that only the parent has
    try:
        library = ctypes.CDLL(torch._C.__file__)  # its own OpenMP is among what that links to
        functions = library.GOMP_parallel_start, library.GOMP_parallel_end
    except (AttributeError, OSError):
        return ()
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


def openmp_team() -> tuple[int, int, int]:
    """The number of PyTorch's threads, and the addresses of the functions that start and end a
    parallel region on them. All are 0 if those threads cannot be borrowed."""
    if functions := _openmp_functions(os.getpid()):
        return torch.get_num_threads(), functions[0], functions[1]
    return 0, 0, 0
