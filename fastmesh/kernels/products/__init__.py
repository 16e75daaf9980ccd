"""Complex matrix products, for batches so large that it pays to build the mesh's matrix first.

With a sample in each row, such a batch needs three products:

    y = x Wᵀ,    gamma = δ W,    S = xᵀ δ.

The gradient depends on the batch only through `S` (see `engine/propagator.py`). BLAS could do
these, but its threads stall on a busy machine, compete with ours, and cannot be called from our
kernels.

Both files follow the usual method of BLAS libraries. A *panel* of the right factor is kept in the
L1 cache and some rows of the left factor in the L2 cache, while a few entries of the result are
summed in registers. Matrices are real arrays of shape (rows, 2·columns), with real and imaginary
parts in turn. `wide.pays` chooses between the two.
"""
