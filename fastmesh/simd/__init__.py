"""Vectors for Numba, and the options and cache with which it compiles. No photonics."""
