"""Running the kernels: which ones, on which threads, and with which checkpoints.

A call on one mesh goes through `propagator.py`, which asks `planning.py` for a plan and carries it
out. Kernels check nothing, so all arrays are allocated here, once it is known that they fit.
"""
