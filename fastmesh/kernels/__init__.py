"""Numba code: arrays in, arrays out. Nothing here validates its arguments."""
