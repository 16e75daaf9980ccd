"""The kernels for many samples, whose vectors run across the batch: each lane is another sample.

The mesh is first rewritten so that each MZI is two *shears* of its upper and lower fields,

    u' = u + a·v,    v' = v + b·u',

with complex numbers `a` and `b`. `fold.py` shows why that is always possible. An MZI then costs 8
real multiply-adds for each sample, so a Clements mesh costs as much as a product with its matrix.
Making the table of all `a` and `b` takes about as long as a few samples do.

The shears have a simple transpose and a simple inverse, and the derivatives by `a` and `b` are sums
over the samples:

    transpose:    δu = δu' + b·δv',    δv = δv' + a·δu
    inverse:      v = v' − b·u',       u = u' − a·v
    derivatives:  sum_a = Σ δu·v,      sum_b = Σ δv'·u'

So a backward pass costs 24 multiply-adds. It leaves two sums for each MZI, from which `unfold.py`
finds the gradients by θ and φ at a cost that does not depend on the batch.

| File | Has |
| --- | --- |
| `fold.py`, `strips.py` | the table of shears, and the order of its MZIs |
| `microbatches.py` | the layout of the fields in memory |
| `propagation.py` | the forward pass and the transpose |
| `backpropagation.py`, `unfold.py` | the backward pass, and from its sums to the gradients |
| `monitor.py` | the power at every shifter |
| `one_call.py` | whole passes, whose samples spinning workers share |
| `cone.py` | leaving out the MZIs that the light of unit vectors cannot reach |
| `chunks.py` | cutting a panel for a pipeline of threads |
"""
