"""A chip's splitter errors, loss and offsets, checked and put in the form that the kernels read."""

import itertools
import secrets
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastmesh import Array, checks
from _fastmesh.checks import frozen
from ..engine.planning import suits_blocks
from ..engine.schedule import Schedule, is_one_segment
from ..engine.stacks import OPAQUE_DB
from ..kernels.cell import NEPERS_PER_DB
from ..kernels.circuit import half_plane
from ..kernels.entries.from_python import fill_splitters, is_within
from ..simd.access import LANES
from ..simd.trig import PHASE_LIMIT
from .architecture import Architecture, architecture
from .cells import cell_named
from .layout import Layout

_NOTHING = frozen(np.empty((0, 0)))
_NO_OFFSETS = frozen(np.empty(0))

# A number from another process, as in an exported program, must not find hardware in this one.
_numbers = itertools.count(secrets.randbits(60))
_numbered: "weakref.WeakValueDictionary[int, Hardware]" = weakref.WeakValueDictionary()


def _broadcast(name: str, value: ArrayLike, shape: tuple[int, ...], axes: str) -> Array:
    array = checks.finite(name, frozen(checks.real(name, value).astype(np.float64)))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must broadcast to {axes} = {shape}, got {array.shape}") from None


def in_range(errors: Array) -> Array:
    """Splitter errors that the kernels' sine can take."""
    is_small = is_within(errors.ravel(), PHASE_LIMIT - 1)
    return errors if is_small else np.angle(np.exp(1j * errors))


def _within_a_turn(angles: Array) -> Array:
    return np.where(abs(angles) > 2 * np.pi, np.angle(np.exp(1j * angles)), angles)


def check_loss(loss_db: Array) -> bool:
    """Refuse a negative loss, and tell whether there is any loss at all."""
    if not loss_db.size or not any(loss_db.strides):  # a single number need not be read twice
        loss_db = loss_db.flat[:1]
    if loss_db.min(initial=0) < 0:
        raise ValueError(f"loss_db must not be negative (that is gain), got {loss_db.min()}")
    return bool(loss_db.any())


def _splitters(errors: Array) -> Array:
    """`Circuit.splitters` for each chip, from errors of shape (chips, MZIs, couplers)."""
    chips, count, couplers = errors.shape
    tables = np.empty((chips, 2 * couplers, count + LANES))
    fill_splitters(frozen(in_range(np.ascontiguousarray(errors))), tables)
    return frozen(tables)


def _transmission(loss_db: Array) -> Array:
    """`Circuit.transmission` for each chip, from losses of shape (chips, depth, n)."""
    chips, depth, n = loss_db.shape
    planes = np.ones((chips, depth, 2, half_plane(n)))
    passed = np.exp(loss_db * -NEPERS_PER_DB)
    for parity in range(2):
        planes[..., parity, : (n + 1 - parity) // 2] = passed[..., parity::2]
    return frozen(planes.reshape(chips, depth, 2 * half_plane(n)))


class Hardware:
    """Everything about a mesh that stays the same when its phases change."""

    def __init__(
        self,
        architecture: Architecture,
        splitter_error: ArrayLike = 0.0,
        loss_db: ArrayLike = 0.0,
        phase_offset: ArrayLike = 0.0,
        *,
        allow_gain: bool = False,
    ) -> None:
        self.architecture = architecture
        layout = architecture.layout
        couplers = architecture.cell.couplers
        errors = _broadcast(
            "splitter_error", splitter_error, (layout.n_mzi, couplers), f"(n_mzi, {couplers})"
        )
        loss = _broadcast("loss_db", loss_db, (layout.depth, layout.n), "(depth, n)")
        offset = _broadcast("phase_offset", phase_offset, (architecture.n_phases,), "(phases,)")
        self.splitter_error = errors
        self.loss_db = loss
        self.phase_offset = offset
        self.offsets = frozen(_within_a_turn(offset)) if np.any(phase_offset) else _NO_OFFSETS
        """What the kernels add to the phases. Empty if there are none."""
        has_errors = np.any(splitter_error) and errors.size
        lossy = loss.any() if allow_gain else check_loss(loss)
        size = 24 * errors.size * bool(has_errors) + 16 * loss.size * bool(lossy)
        checks.memory(size, "the tables of splitter errors and loss", "use a smaller mesh")
        self.splitters = _splitters(errors[None])[0] if has_errors else _NOTHING
        self.transmission = _transmission(loss[None])[0] if lossy else _NOTHING
        self.schedule = Schedule.for_loss(layout.depth, loss if lossy else None)
        self.shapes = {"splitter_error": errors.shape, "loss_db": loss.shape}
        self.shapes |= {"phases": (architecture.n_phases,), "x": (layout.n,)}
        self._register()

    def _register(self) -> None:
        self.number = next(_numbers)
        """Stands for it where only numbers can go, as in a graph of PyTorch."""
        _numbered[self.number] = self

    @staticmethod
    def numbered(number: int) -> "Hardware":
        if (hardware := _numbered.get(number)) is None:
            raise RuntimeError("the mesh of this traced program no longer exists; keep it alive")
        return hardware

    def __reduce__(self) -> tuple[Any, ...]:
        design = self.architecture
        offsets = [self.phase_offset] * bool(self.offsets.size)
        return _restored, (design.layout, design.cell.name, *self.flaws, *offsets)

    def reached(self, phases: Array) -> Array:
        """What the shifters do when they are sent these phases, on the last axis."""
        return phases + self.offsets if self.offsets.size else phases

    @property
    def tables(self) -> tuple[Array, Array, Array]:
        """What the kernels read of the errors, the loss and the offsets. Each is empty if
        it is 0.
        """
        return self.splitters, self.transmission, self.offsets

    @property
    def flaws(self) -> tuple[ArrayLike, ArrayLike]:
        """The splitter errors and the loss, each as one 0 if there is none, for pickles."""
        errors = self.splitter_error if self.splitters.size else 0.0
        return errors, self.loss_db if self.transmission.size else 0.0

    def varied(self, errors: Array, loss_db: Array | None) -> Iterator["Hardware"]:
        """Copies of this hardware, one for each chip in a stack of checked `errors`, and of losses
        if those are given. Their tables are made in one pass.
        """
        tables = _splitters(frozen(errors)) if errors.any() else [_NOTHING] * len(errors)
        if lossy := loss_db is not None and loss_db.size:
            assert loss_db is not None
            planes = _transmission(frozen(checks.finite("loss_db", loss_db)))
            mild = Schedule.for_loss(loss_db.shape[1], None) if is_one_segment(loss_db) else None
        for chip, (own, table) in enumerate(zip(errors, tables, strict=True)):
            duplicate = object.__new__(Hardware)
            vars(duplicate).update(vars(self), splitter_error=own, splitters=table)
            if lossy and loss_db is not None:
                duplicate.loss_db = loss_db[chip]
                duplicate.transmission = planes[chip]
                duplicate.schedule = mild or Schedule.for_loss(
                    len(duplicate.loss_db), duplicate.loss_db
                )
            duplicate._register()
            yield duplicate

    @property
    def runs_as_blocks(self) -> bool:
        """Whether the block kernels can run it in training: it must be small, and one segment."""
        layout = self.architecture.layout
        is_small = suits_blocks(layout.n, layout.n_mzi)
        return is_small and len(self.schedule.segment_steps) == 2

    @property
    def has_even_loss(self) -> bool:
        return not self.transmission.size or not np.ptp(self.loss_db, axis=1).any()

    @property
    def blocks(self) -> Array:
        return self.architecture.blocks(lossy=bool(self.transmission.size))

    @property
    def attenuation(self) -> Array:
        """`BlockMesh.attenuation`. The loss between two blocks is a difference of running sums."""
        if not self.transmission.size:
            return _NOTHING
        blocks, steps, earlier = self.architecture.block_order
        total_db = np.zeros((len(self.loss_db) + 1, self.loss_db.shape[1]))
        np.cumsum(np.minimum(self.loss_db, OPAQUE_DB), axis=0, out=total_db[1:])
        ports = blocks[:, :2].clip(0)
        return np.exp((total_db[earlier, ports] - total_db[steps[:, None], ports]) * NEPERS_PER_DB)


def _restored(layout: Layout, cell: str, *flaws: ArrayLike) -> Hardware:
    return Hardware(architecture(layout, cell_named(cell)), *flaws)
