"""The kernels for small meshes, in which each MZI is a plain 2×2 matrix, called a *block*.

Vectors run across the samples. For the upper and lower fields `f = (u, v)` and their adjoints `δ`,

    forward pass:    f' = T f
    backward pass:   f = T† f',    δ = Tᵀ δ',    H += (f δᵀ − (f δᵀ)†)/2i

since a lossless block is unitary. `cell.diagonals` turns each block's `H` into its two gradients.
Loss is kept apart from the blocks, as a factor on each of their inputs, so that they stay unitary.

A block takes twice the arithmetic of a shear. But its table needs no walk through the columns: all
sines, all blocks and all gradients are each one flat loop. Up to some tens of ports, that is worth
more.

| File | Has |
| --- | --- |
| `single.py` | the passes through one mesh |
| `interference.py` | TRIM, for compiled training |
| `density.py` | mean powers when the phases are uncertain, for calibration |
"""
