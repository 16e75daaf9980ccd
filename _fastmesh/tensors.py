"""Reading PyTorch's tensors, and refusing those that cannot be read."""

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from . import Array, torch_private


def check(name: str, tensor: object, package: str) -> None:
    """Refuse all but a dense tensor on the CPU. `package` is the one that the caller called."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(tensor).__name__}")
    if not tensor.is_cpu:
        raise ValueError(f"{name} is on {tensor.device}, but {package} runs on the CPU; use .cpu()")
    if tensor.is_nested:
        raise TypeError(f"{name} is a nested tensor; pass each of its .unbind(), or a padded one")
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} must be dense, but is {tensor.layout}; use .to_dense()")
    if tensor.is_quantized:
        raise TypeError(f"{name} is quantized; use .dequantize()")


def refuse_batched(*tensors: Tensor) -> None:
    """PyTorch's older `vmap` asks no rule of a custom function, and its tensors have no memory."""
    if any(map(torch_private.is_legacy_batched, tensors)):
        raise NotImplementedError(
            "is_grads_batched=True and vectorize=True are not supported; use torch.func.jacrev, "
            "jacfwd or hessian, or torch.func.vmap of torch.autograd.grad"
        )


def view(tensor: Tensor) -> Array:
    """Its values, in its own memory unless they are lazily conjugated or negated.

    `Tensor.numpy` would forbid resizing the caller's storage for good. DLPack gives us a second
    storage on the same memory.
    """
    if tensor.is_conj() or tensor.is_neg():
        return np.asarray(tensor.numpy(force=True))
    return np.asarray(from_dlpack(to_dlpack(tensor)).numpy())
