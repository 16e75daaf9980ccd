"""The kernels for the tiles of a weight matrix, with one tile in each vector lane.

A *tile* is a square block of the matrix, made as `W = U·diag(σ)·V`. Light meets the mesh `V` first,
then an attenuator on each waveguide, and then the mesh `U`. The meshes of all tiles form two
stacks, so the tables and the sweeps are those of `stacks`. A group of tiles stays in the cache from
its phases to its weights, and from the gradient by its weights to that by its phases.

| File | Has |
| --- | --- |
| `weights.py` | the tiles' matrices, and the exact gradient |
| `trim.py` | the gradient that TRIM measures, with its bias and its noise |
| `measuring.py` | its three steps on one mesh |
| `moments.py` | the sums over a batch on which they depend |
| `monitors.py` | from such sums to the power at every shifter |
| `squares.py` | arithmetic on square matrices |
"""
