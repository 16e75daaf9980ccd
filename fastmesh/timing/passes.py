"""The calls that `fastmesh bench` times. Workers read this file, and run it on any release."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

LAYOUTS = "clements", "reck", "butterfly", "fft"


def passes(n: int, batch: int, layout: str, cell: str, dtype: str) -> dict[str, Callable[[], Any]]:
    """Each call sets new phases, so no table is reused."""
    import fastmesh

    rng = np.random.default_rng(0)
    options: dict[str, Any] = {} if cell == "mzi" else {"cell": cell}  # 0.1 has no cells
    options |= {"universal": True} if layout == "butterfly" else {}
    make = getattr(fastmesh, "butterfly" if layout == "fft" else layout)
    mesh = make(n, seed=rng, dtype=dtype, **options)
    x, delta = np.exp(2j * np.pi * rng.random((2, batch, n))).astype(dtype)
    dense = functools.cache(lambda: np.full((n, n), 1 + 1j, dtype))  # only if it is timed
    return {
        "forward": lambda: mesh.with_phases(mesh.phases)(x),
        "vjp": lambda: mesh.with_phases(mesh.phases).vjp(x)[1](delta),
        "dense": lambda: x @ dense(),
    }


def bytes_needed(n: int, batch: int, layout: str, with_dense: bool) -> int:
    """About what one process needs for these calls."""
    phases = n * n.bit_length() if layout == "fft" else n * n
    return 74 * phases + 160 * n * batch + 16 * n * n * with_dense


def one_pass(operation: str, *problem: Any) -> Callable[[], Any]:
    return passes(*problem)[operation]
