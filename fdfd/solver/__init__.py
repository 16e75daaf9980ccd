"""Sparse direct solves: PARDISO, with SuperLU where MKL is missing."""
