"""The kernels for few samples, whose vectors run along a column: each lane is another MZI.

They apply each element of the cell in turn, as light meets it. A coupler gives

    u' = c·u + i·s·v,    v' = i·s·u + c·v,

and a shifter multiplies one waveguide by `exp(iφ)`. Every element is its own transpose, so an
adjoint field meets the same elements in the other order. Negating `s` or `φ` gives an element's
inverse, by which the backward pass recovers the forward field.

This takes more arithmetic for each sample than the shear kernels do. But it needs no table, whose
making costs as much as several samples, and the fields are at all times the true ones. So these
kernels also give the amplitude at every shifter.

A *state* holds the fields of all samples, in the shape (samples, 2, plane), with the real parts
before the imaginary parts (see `circuit.py` for planes). It is float64 for meshes of either dtype.

| File | Has |
| --- | --- |
| `planes.py` | the forward pass and the transpose |
| `derivatives.py` | the backward pass, and forward-mode derivatives |
| `pipelined.py`, `bands.py` | the same passes on several threads |
"""
