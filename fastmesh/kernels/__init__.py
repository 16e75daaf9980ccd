"""The compiled algorithms. Each folder is one family of kernels, and opens with its method.

A mesh of `n` ports has the matrix `W`, and turns the input fields `x` into `y = W x`. Training
needs the derivative of a real loss `L` by every phase. Let the *adjoint field* `δ` be such that
`dL = Re Σ δ·dy`, summed over ports and samples, and with no complex conjugate. As in Hughes et al.
(2018), send `δ` backward from the outputs. A reciprocal mesh applies `Wᵀ` to it, which gives
`gamma = Wᵀδ` at the inputs. A shifter multiplies its field by `exp(iφ)`, so

    dL/dφ = Re Σ i·A·A_adj = −Im Σ A·A_adj,

where `A` and `A_adj` are the forward and the adjoint amplitude at that shifter. Three passes recur:

- A *forward pass* carries `x` to `y`.
- A *transpose* carries `δ` to `gamma`.
- A *backward pass* carries `y` and `δ` back together, and takes the gradients on the way. It
  recovers `A` by undoing each element, so no amplitudes are stored.

`circuit.py` describes a mesh to the kernels, and `cell.py` describes one of its MZIs. Kernels check
nothing, and trust `engine` to pass arrays of the right shapes. An index is often cast to
`np.uint64`, which saves Numba's test for a negative one.
"""
