"""Activations for which NumPy would need many passes. All arrays are flat."""

import math

import numpy as np

from .circuit import Array
from .jit import kernel


@kernel
def polar(z: Array, modulus: Array, slope: Array) -> None:
    """`|z|`, and `conj(z)/|z|`, which is 0 at `z = 0`."""
    unsafe = 0
    for i in range(z.size):
        x, y = np.float64(z[i].real), np.float64(z[i].imag)
        size = math.sqrt(x * x + y * y)
        unsafe += (size < 1e-150) | (size > 1e150)
        inverse = 1 / size
        modulus[i], slope[i] = size, complex(x * inverse, -y * inverse)
    if unsafe:  # a square left the range of floats, or z is 0
        for i in range(z.size):
            x, y = np.float64(z[i].real), np.float64(z[i].imag)
            if not 1e-150 <= math.sqrt(x * x + y * y) <= 1e150:
                size = math.hypot(x, y)
                modulus[i], slope[i] = size, complex(x / size, -y / size) if size else 0j
