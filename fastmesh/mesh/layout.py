"""Which ports each column of a mesh couples."""

import functools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from _fastmesh.checks import frozen
from _fastmesh.threads import cached_property

NAMES = ("clements", "reck", "butterfly")


@dataclass(frozen=True, eq=False)
class Layout:
    """Column `c` has the pairs `table[starts[c] : starts[c] + sizes[c]]`. Columns share rows."""

    name: str
    n: int
    table: Array
    starts: Array
    sizes: Array

    @property
    def depth(self) -> int:
        return len(self.sizes)

    @cached_property
    def offsets(self) -> Array:
        """Number of the first MZI of each column, then the total."""
        return frozen(np.concatenate([[0], np.cumsum(self.sizes, dtype=np.int64)]))

    @cached_property
    def n_mzi(self) -> int:
        return int(self.offsets[-1])

    def columns(self) -> Iterator[Array]:
        for start, size in zip(self.starts.tolist(), self.sizes.tolist(), strict=True):
            yield self.table[start : start + size]

    def column_numbers(self) -> Array:
        """The column of every MZI."""
        return np.repeat(np.arange(self.depth), self.sizes)

    def pairs(self) -> Array:
        """(n_mzi, 2): the upper and the lower port of every MZI."""
        shifts = np.repeat(self.starts - self.offsets[:-1], self.sizes)
        return self.table[np.arange(self.n_mzi) + shifts]


def check_size(n: int, depth: int, n_mzi: int) -> None:
    size = 8 * (n + 2 * n_mzi) + 24 * n + 120 * depth
    checks.memory(size, f"a mesh with n={n} and depth={depth}", "use a smaller n or depth")


def full_depth(name: str, n: int) -> int:
    """With this many columns the layout reaches every unitary."""
    return {"clements": n, "reck": max(2 * n - 3, 0), "butterfly": n - 1}[name]


def count_mzis(name: str, n: int, depth: int) -> int:
    """Refuses sizes that the layout does not have. Nothing is allocated."""
    if name == "butterfly" and n & (n - 1):
        raise ValueError(f"a butterfly needs a power of two as its number of ports, got {n}")
    fft = name == "butterfly" and depth == n.bit_length() - 1
    if name != "clements" and depth != full_depth(name, n) and not fft:
        raise ValueError(f"a {name} mesh with n={n} cannot have depth={depth}")
    if name == "reck":
        return n * (n - 1) // 2
    return depth * (n // 2) if name == "butterfly" else depth // 2 * (n - 1) + depth % 2 * (n // 2)


@functools.lru_cache(32)
def named(name: str, n: int, depth: int) -> Layout:
    """A Clements column `c` joins `(p, p + 1)` for `p = c % 2, c % 2 + 2, …`, to the last port.

    Reck columns grow from port 0 and shrink again. A butterfly column joins each port to the one
    that differs in one bit: the next bit in each column of the FFT, and the lowest set bit of
    `c + 1` in the universal one.
    """
    check_size(n, depth, count_mzis(name, n, depth))
    column = np.arange(depth)
    ports = np.arange(n)
    if name == "butterfly":
        bits = np.arange(n.bit_length() - 1)
        bit, upper = np.nonzero(ports >> bits[:, None] & 1 == 0)
        table = np.column_stack([upper, upper + (1 << bit)])
        level = column if depth == len(bits) else np.bitwise_count(column ^ (column + 1)) - 1
        starts = level.astype(np.int64) * (n // 2)
        sizes = np.full(depth, n // 2)
    else:
        upper = np.concatenate([ports[:-1:2], ports[1:-1:2]])
        table = np.column_stack([upper, upper + 1])
        starts = column % 2 * (n // 2)
        reck_sizes = np.minimum(column, depth - 1 - column) // 2 + 1
        sizes = reck_sizes if name == "reck" else (n - column % 2) // 2
    return Layout(name, n, frozen(table.astype(np.int32)), frozen(starts), frozen(sizes))


def full(name: str, n: int) -> Layout:
    return named(name, n, full_depth(name, n))


def _port(column: int, port: Any) -> int:
    if isinstance(port, bool) or not isinstance(port, numbers.Integral):
        raise TypeError(f"column {column}: the port {port!r} is not an integer")
    return int(port)


def _pairs_in(column: int, given: Any, n: int) -> Array:
    """A column's pairs as a (pairs, 2) array, once every port is found to be a good one."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "iu" and given.shape[1:] == (2,):
        ports = given.ravel().tolist()
    elif isinstance(given, str) or not np.iterable(given):
        raise TypeError(f"column {column} must be a list of (upper, lower) pairs, got {given!r}")
    else:
        ports = []
        for pair in given:
            if not isinstance(pair, (tuple, list, range, np.ndarray)) or np.shape(pair) != (2,):
                raise ValueError(f"column {column}: {pair!r} is not a pair of ports (upper, lower)")
            ports += [_port(column, port) for port in pair]
    if ports and (min(ports) < 0 or max(ports) >= n):
        port = next(port for port in ports if not 0 <= port < n)
        raise ValueError(f"column {column}: port {port} does not exist; they run from 0 to {n - 1}")
    if len(set(ports)) < len(ports):
        port = int(np.argmax(np.bincount(ports) > 1))
        raise ValueError(f"column {column}: port {port} is used twice")
    return np.array(ports, np.int32).reshape(-1, 2)


def from_columns(n: int, columns: Any) -> Layout:
    """Any columns of disjoint pairs. Those of a named layout give that layout."""
    n = checks.integer("n", n, 1)
    if isinstance(columns, str) or not np.iterable(columns):
        raise TypeError(f"columns must be a list of lists of (upper, lower) pairs, got {columns!r}")
    check_size(n, 0, 0)
    known: dict[bytes, int] = {}
    parts = [np.empty((0, 2), np.int32)]
    starts = []
    sizes = []
    rows = 0
    for column, given in enumerate(columns):
        pairs = _pairs_in(column, given, n)
        if (key := pairs.tobytes()) not in known:
            known[key] = rows
            rows = rows + len(pairs)
            parts.append(pairs)
        starts.append(known[key])
        sizes.append(len(pairs))
    arrays = np.concatenate(parts), np.array(starts, np.int64), np.array(sizes, np.int64)
    layout = Layout("columns", n, *(frozen(np.asarray(array)) for array in arrays))
    check_size(n, layout.depth, layout.n_mzi)
    for name in NAMES:
        try:
            alike = count_mzis(name, n, layout.depth) == layout.n_mzi
        except ValueError:
            continue
        if alike and all(
            map(np.array_equal, named(name, n, layout.depth).columns(), layout.columns())
        ):
            return named(name, n, layout.depth)
    return layout
