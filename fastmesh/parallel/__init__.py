"""Running work on threads, and ending it early. Nothing here knows about photonics.

All kernels release the GIL, and run on the one pool of `threads.py`. A call can use that pool in
three ways, between which `engine/planning.py` chooses.

| File | Each thread | Suits |
| --- | --- | --- |
| `threads.py` | runs a Python function on its share of the samples | any long call |
| `spinning.py` | takes a share from inside a kernel, without Python | calls under a millisecond |
| `pipelines.py` | carries the same samples through other columns | large meshes, few samples |

In all three, the parts of a call are fixed before it starts, and sums over them are taken in a
fixed order. So the bits of a result do not depend on which thread ran a part, or on timing.
`tokens.py` explains how Ctrl-C ends a call.
"""
