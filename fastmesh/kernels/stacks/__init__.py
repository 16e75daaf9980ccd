"""The kernels for a stack of small meshes of one design, with one mesh in each vector lane.

A small mesh has too few MZIs in a column to fill a vector, and its sines and tables cost as much as
its samples do. Across meshes, all of that is the same scalar code, so it fills every lane: the
sines, the splitter errors, the loss and the sweep. The meshes are taken a *group* at a time, which
is as many as a vector has lanes. Lanes never mix, so a mesh's result does not depend on its place.

For each group, the parameters are transposed so that each is one vector, and each MZI's 2×2 matrix
`T` is computed from them. The fields `f = (u, v)` of an MZI and their adjoints `δ` then follow

    forward pass:    f' = T f
    backward pass:   δ = Tᵀ δ',    Q = Σ f δᵀ over the samples

and `cell.diagonals` turns `Q` into the derivatives by the MZI's phases and splitter errors. A loss
acts on a waveguide before the next block, and the derivative by it is `−Re Σ f·δ` there. The
backward pass reads `f` from a tape that a forward pass has just written, and undoes nothing. So any
loss is allowed, and the caller need not keep the outputs.

| File | Has |
| --- | --- |
| `lanes.py` | moving numbers between a row for each mesh and a lane for each mesh |
| `tables.py` | the blocks of a group, and from its sums to its gradients |
| `sweeps.py` | carrying fields through the blocks |
| `chunks.py` | cutting a stack into groups, and a batch into chunks |
| `passes.py` | whole passes, whose groups spinning workers share |
| `drivers.py` | from the phases that are set to those that the heaters reach |
"""
