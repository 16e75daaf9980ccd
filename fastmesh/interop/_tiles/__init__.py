"""Putting a PyTorch model on photonic tiles. `fastmesh.interop.torch` exports its functions.

Each weight matrix becomes a *parametrization* (`torch.nn.utils.parametrize`): a module whose
parameters are the tiles' phases and attenuators, and which computes the weight whenever its layer
asks for it. The layer itself stays as it is, so one mechanism serves every kind of layer.

Shot noise depends on the light that is sent, and so on the layer's inputs. For it, and for TRIM,
the `forward` of a plain linear layer or convolution is replaced by one that hands them over.

| File | Has |
| --- | --- |
| `converting.py` | `convert`, and the way back to a plain model |
| `choosing.py` | which weights go on tiles, and why the others do not |
| `attaching.py` | giving a layer its tiles, and taking them away |
| `weight.py` | the parametrization, and its saved state |
| `arranging.py` | between a weight tensor, its matrices and their tiles |
| `layers.py` | the layers whose inputs can be seen, with their shot noise and TRIM |
| `operators.py` | the kernels as PyTorch operators, and their rules for autograd |
| `inspecting.py` | the summary, and one tile as ordinary meshes |
"""
