"""A log of a chip: checked as the caller gave it, and cut into chunks as the kernels read it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from _fastmesh import Array, checks
from ...kernels.elements.output_powers import CHUNK
from ...mesh import Mesh
from ...parallel import cancellation, threads

T = TypeVar("T")

_CHUNK_RECORDS = 256
"""The most records in a chunk. Their phases then stay in the L2 cache."""


class Records(NamedTuple):
    """A row for each: the drives, the input that was lit, and the output powers."""

    drives: Array
    ports: Array
    powers: Array


def fractions_of(readings: Array) -> Array:
    """Each row over its sum.

    Dark levels below 0 could bring a sum near 0, so it counts as at least half the sum of sizes.
    """
    total = np.maximum(readings.sum(axis=-1), abs(readings).sum(axis=-1) / 2)
    return np.asarray(readings / (total[..., None] + 1e-300))


def _owned(name: str, value: Any) -> Array:
    return checks.frozen(checks.finite(name, checks.real(name, value).astype(float)))


def _indices(name: str, value: Any, count: int, what: str) -> Array:
    values = _owned(name, value)
    if not (good := (values >= 0) & (values < count) & (values % 1 == 0)).all():
        where = f"{name}[{np.argmin(good)}]" if values.ndim else name
        raise ValueError(
            f"{name} must be {what}, from 0 to {count - 1}, but {where} is "
            f"{values.flat[np.argmin(good)]:g}"
        )
    return checks.frozen(values.astype(np.int64))


def checked_heaters(design: Mesh, heaters: Any) -> Array:
    checks.instance("design", design, Mesh, "clements(n)")
    if not design.n_mzi:
        raise ValueError("design has no MZIs, so its powers do not depend on any drive")
    size = design.phases.size
    given = np.arange(size) if heaters is None else heaters
    places = _indices("heaters", given, size, "places in design.phases")
    if places.ndim != 1 or not places.size or np.asarray(given).dtype == bool:
        raise ValueError("heaters must be a list, with a place in design.phases for each channel")
    if (uses := np.bincount(places)).max() > 1:
        raise ValueError(f"heaters gives shifter {uses.argmax()} to more than one channel")
    return places


def checked_limits(limits: Any, channels: int) -> Array:
    """The lowest and the highest drives, in the shape (2, channels)."""
    parts = [_owned("limits", part) for part in checks.listed("limits", limits, "two")]
    if len(parts) != 2 or any(part.shape not in ((), (channels,)) for part in parts):
        raise ValueError(f"limits must be (lowest, highest), each a number or {channels} of them")
    both = np.array([np.broadcast_to(part, channels) for part in parts])
    if (swapped := both[0] > both[1]).any():
        raise ValueError(f"the lowest limit of channel {swapped.argmax()} is above its highest")
    return checks.frozen(both)


def checked_settings(n: int, channels: int, drives: Any, ports: Any) -> tuple[Array, Array]:
    """The drives and the lit inputs of one record or of many. All records may share either."""
    drives = _owned("drives", drives)
    ports = _indices("ports", ports, n, "inputs")
    if drives.ndim not in (1, 2) or drives.shape[-1] != channels:
        raise ValueError(
            f"drives must have shape (records, {channels}), with a column for each heater, got "
            f"{drives.shape}; heaters= says which shifters have one"
        )
    if ports.ndim > 1 or (ports.ndim and drives.ndim == 2 and len(ports) != len(drives)):
        raise ValueError(f"ports must have one input for each row of drives, got {ports.shape}")
    return drives, ports


def checked_records(n: int, channels: int, drives: Any, ports: Any, powers: Any) -> Records:
    drives, ports = checked_settings(n, channels, drives, ports)
    if drives.ndim != 2:
        raise ValueError(f"drives must have shape (records, {channels}), got {drives.shape}")
    if (powers := _owned("powers", powers)).shape != (len(drives), n):
        raise ValueError(
            f"powers must have shape {(len(drives), n)}, with a column for each output of the "
            f"design, got {powers.shape}"
        )
    return Records(drives, checks.frozen(np.broadcast_to(ports, len(drives)).copy()), powers)


class RecordChunks:
    """Arrays with a row for each record, cut into chunks for threads to work on.

    A chunk has a column for each record, and is padded with zeros to whole vectors. Each method
    calls `task` with one chunk of every array.
    """

    def __init__(self, work: int, *arrays: Array) -> None:
        """`work` is that of one record (see `parallel/threads.py`)."""
        self.count = len(arrays[0])
        parts = len(threads.shares(self.count, CHUNK, work * self.count, self.count))
        chunks = parts * -(-self.count // (parts * _CHUNK_RECORDS))
        size = CHUNK * -(-self.count // (chunks * CHUNK))
        cut = [
            [self._chunk(array[start : start + size]) for array in arrays]
            for start in range(0, self.count, size)
        ]
        self.shares = [cut[k * chunks // parts : (k + 1) * chunks // parts] for k in range(parts)]

    @staticmethod
    def _chunk(rows: Array) -> Array:
        chunk = np.zeros((*rows.shape[1:], len(rows) - len(rows) % -CHUNK), rows.dtype)
        chunk[..., : len(rows)] = rows.T
        return chunk

    def _results(self, task: Callable[..., T], part: int) -> Iterator[T]:
        for chunk in self.shares[part]:
            cancellation.check()
            yield task(*chunk)

    def each(self, task: Callable[..., T]) -> list[T]:
        """The results for all chunks, in order."""
        found = threads.run(lambda part: [*self._results(task, part)], len(self.shares))
        return [result for share in found for result in share]

    def total(self, task: Callable[..., tuple[Any, ...]]) -> list[Any]:
        """The sums over all chunks of each of the results."""

        def summed(results: Any) -> list[Any]:
            sums: list[Any] = []
            for parts in filter(None, results):
                sums = [a + b for a, b in zip(sums, parts, strict=True)] if sums else [*parts]
            return sums

        return summed(threads.run(lambda part: summed(self._results(task, part)), len(self.shares)))

    def rows(self, task: Callable[..., Array]) -> Array:
        """The results joined, with a row for each record again."""
        return np.concatenate(self.each(task), axis=-1).T[: self.count]
