"""Algorithms in Numba. At the top are a mesh as all of them see it, and matrix products."""
