"""Training steps of whole networks, in one call, for meshes so small that Python would dominate.

This is ordinary backpropagation, with the adjoints of this package: for a layer `y = f(z)`, the
adjoint `δz` is defined by `Re Σ δz·dz = Re Σ δy·dy`. Activations need not be holomorphic, so

    δz = δy·∂f/∂z + conj(δy·∂f/∂z̄).

| File | Has |
| --- | --- |
| `activations.py` | each activation, and that adjoint |
| `losses.py` | each loss, and the adjoint with which the backward pass starts |
| `steps.py` | the loop over steps and layers, and the optimizers |

Meshes run on the block kernels. `nn/training/compiled.py` lays out the tables.
"""
