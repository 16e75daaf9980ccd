"""The operations of `_calculus` on NumPy arrays, each by the fastest kernels that serve it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ..engine.elements import Jets
from ..engine.planning import stack_pays
from ..kernels.cell import NEPERS_PER_DB
from ..mesh import Hardware, assemble, engine_of, stack_of
from ..mesh.hardware import check_loss
from ..parallel import cancellation
from ._calculus import is_field, models, result_shapes, terms

FLAW_NAMES = ("splitter_error", "loss_db")

_FIRST_ORDER_ARGUMENTS = {"fields": 3, "transposed": 2, "gradient": 3, "push": 5, "pull": 4}
"""With more arguments than these, an operation is a second derivative or a higher one."""


@dataclass(frozen=True)
class Operation:
    """One of the operations of `_calculus`, for one mesh."""

    name: str
    hardware: Hardware
    dtype: np.dtype[Any]
    """In which first derivatives are computed. Higher ones are in double, and so is a single mesh
    whose `p` holds flaws."""
    flaw_names: tuple[str, ...]
    """Those of `FLAW_NAMES` that follow the phases in `p`, in place of the hardware's own."""

    def __call__(self, arguments: Sequence[Array], chip_flaws: Sequence[Array] = ()) -> list[Array]:
        """`chip_flaws` may hold stacks of errors, loss and offsets, to replace the
        hardware's own.
        """
        return cancellation.until_exit(self._results, arguments, chip_flaws)

    def _results(self, arguments: Sequence[Array], chip_flaws: Sequence[Array]) -> list[Array]:
        if arguments[0].ndim == 1 and arguments[1].size:
            checks.memory(3 * arguments[1].nbytes, "this call", "pass fewer samples at a time")
            results = self._on_one(self.name, arguments)
        else:
            results = self._on_many(arguments, chip_flaws)
        pairs = zip(results, models(self.name), strict=True)
        return [result.astype(arguments[model].dtype, copy=False) for result, model in pairs]

    def _on_many(self, arguments: Sequence[Array], chip_flaws: Sequence[Array]) -> list[Array]:
        """For arguments with leading axes: by the stack kernels if they serve, and else chip by
        chip.
        """
        shapes = result_shapes(self.name, [array.shape for array in arguments], np)
        leading = shapes[0][: arguments[0].ndim - 1]
        if not (count := math.prod(leading)) or not arguments[1].size:
            return [np.zeros(shape) for shape in shapes]
        size = 3 * count * math.prod(arguments[1].shape[-2:]) * self.dtype.itemsize
        checks.memory(size + 16 * math.prod(shapes[0]), "this call", "map fewer at a time")
        stacks = [_stacked(array, leading) for array in arguments]
        flaws = [_stacked(array, leading) for array in chip_flaws]
        is_first_order = len(arguments) <= _FIRST_ORDER_ARGUMENTS[self.name]
        sizes = self.hardware.architecture.sizes
        if is_first_order and stack_pays(sizes, count, self.dtype.itemsize):
            results = self._on_stack(count, flaws, *stacks)
        else:
            each = zip(*(self._on_chip(k, stacks, flaws) for k in range(count)), strict=True)
            results = [np.array(result) for result in each]
        return [result.reshape(shape) for result, shape in zip(results, shapes, strict=True)]

    def _on_chip(self, chip: int, stacks: list[Array], flaws: list[Array]) -> list[Array]:
        cancellation.check()
        arguments, own = ([a[chip % len(a)] for a in arrays] for arrays in (stacks, flaws))
        hardware = Hardware(self.hardware.architecture, *own) if own else self.hardware
        return replace(self, hardware=hardware)._on_one(self.name, arguments)

    def _parts(self, p: Array) -> list[Array | None]:
        """Views of the phases, the errors and the loss in rows like `p`, or None for those it
        lacks.
        """
        start = self.hardware.architecture.n_phases
        parts: list[Array | None] = [p[:, :start]]
        for name in FLAW_NAMES:
            stop = start + math.prod(self.hardware.shapes[name]) * (name in self.flaw_names)
            parts.append(p[:, start:stop] if name in self.flaw_names else None)
            start = stop
        return parts

    def _on_stack(self, count: int, flaws: list[Array], p: Array, *rest: Array) -> list[Array]:
        """An operation of at most first order on `count` meshes, by the stack kernels."""
        given = {}
        if flaws:
            errors, loss_db, offsets = flaws
            check_loss(loss_db)
            stated = {"splitter_error": errors, "loss_db": loss_db, "phase_offset": offsets}
            # Zeros replace the hardware's own flaws too, and are left out only if it has none.
            is_ideal = not any(map(np.size, self.hardware.tables))
            given = {name: array for name, array in stated.items() if not is_ideal or array.any()}
        for name, part in zip(("phases", *FLAW_NAMES), self._parts(p), strict=True):
            if part is not None:
                given[name] = part
        if "loss_db" in given:
            checks.finite("loss_db", given["loss_db"])
        stack = stack_of(self.hardware, count, self.dtype, given)

        if self.name in ("gradient", "pull"):
            gradient = np.empty((count, p.shape[1]), np.finfo(self.dtype).dtype)
            gamma = stack.pull_back(rest[0], rest[-1], self._parts(gradient), self.name == "pull")
            return [gradient] if gamma is None else [gradient, gamma]
        if self.name == "push":
            x, _, rates, dx = rest
            return [stack.push(x, dx, self._parts(rates))]
        if len(rest) == 2:
            return [stack.push(rest[0], None, self._parts(rest[1]))]
        return [stack.forward(rest[0], self.name == "transposed")]

    def _on_one(self, name: str, arguments: Sequence[Array]) -> list[Array]:
        """The operation `name` for arguments without leading axes.

        First derivatives go to the mesh's usual kernels, and higher ones to jets.
        """
        # Derivatives by the flaws are in double precision, which a rounded `y` would spoil.
        is_rounded = name == "pull" and self.flaw_names and arguments[2].dtype != complex
        if name == "push" or is_rounded:
            first, second = (
                self._on_one(plain, [arguments[place] for place in places])[0]
                for _, plain, places in terms(name, len(arguments))
            )
            return [first + second] if name == "push" else [first, second]
        fields = [array for index, array in enumerate(arguments) if is_field(name, index)]
        p = _ready(arguments[0], float)
        directions = arguments[1 + len(fields) :]
        if self.flaw_names and not directions:
            return self._with_flaws(name, p, [_ready(array, complex) for array in fields])
        if self.flaw_names or len(directions) > (name == "fields"):
            jets = self._jets(p, directions)
            fields = [_ready(array, complex) for array in fields]
            if name == "gradient":
                return [jets.gradient(*fields)[self._places(p.size)]]
            return [jets.fields(fields[0], name == "transposed")]

        engine = engine_of(assemble(self.hardware, p.view(), self.dtype))
        fields = [_ready(array, self.dtype) for array in fields]
        if directions:
            return [engine.jvp(fields[0], directions[0].astype(float))[1]]
        if name == "pull":
            return list(engine.pull_back(fields[0], fields[1], fields[2]))
        if name == "gradient":
            return [engine.gradient(fields[0], fields[1])]
        return [(engine.forward if name == "fields" else engine.backward)(fields[0])]

    def _with_flaws(self, name: str, p: Array, fields: list[Array]) -> list[Array]:
        """An operation with no directions, when `p` also holds splitter errors or loss."""
        own = self.hardware
        design = self.hardware.architecture
        phases, rest = np.split(p, [design.n_phases])
        flaws = []
        for flaw, values in zip(FLAW_NAMES, (own.splitter_error, own.loss_db), strict=True):
            given, rest = np.split(rest, [values.size * (flaw in self.flaw_names)])
            flaws.append(given.reshape(values.shape) if flaw in self.flaw_names else values)
        errors, loss = flaws
        offsets = own.offsets if own.offsets.size else 0.0
        hardware = Hardware(design, errors, loss, offsets, allow_gain=True)
        engine = engine_of(assemble(hardware, phases, np.dtype(complex)))
        if name in ("fields", "transposed"):
            return [(engine.forward if name == "fields" else engine.backward)(fields[0])]
        x = fields[0]
        count = errors.size + loss.size
        if name == "pull":
            gradient, *gamma = engine.pull_back(x, fields[1], fields[2], count)
        else:
            gradient = engine.gradient(x, fields[1], count)
            gamma = []
        gradient[gradient.size - loss.size :] *= -NEPERS_PER_DB
        return [gradient if len(self.flaw_names) == 2 else gradient[self._places(p.size)], *gamma]

    def _places(self, size: int) -> Array:
        """Where `p` lies among the phases, all splitter errors and all loss."""
        places = np.arange(size)
        phases = self.hardware.architecture.n_phases
        if "splitter_error" not in self.flaw_names:
            places[phases:] += self.hardware.splitter_error.size
        return places

    def _jets(self, p: Array, directions: Sequence[Array]) -> Jets:
        """The derivative along these `directions` at the point `p`, completed by the hardware's own
        flaws.
        """
        hardware = self.hardware
        design = self.hardware.architecture
        lossy = "loss_db" in self.flaw_names or hardware.transmission.size
        own = hardware.splitter_error, hardware.loss_db[: None if lossy else 0]
        size = design.n_phases + own[0].size + own[1].size
        checks.memory((100 + 16 * len(directions)) * size, "this derivative", "use a smaller mesh")
        values = np.zeros((1 + len(directions), size))
        values[0, design.n_phases :] = np.concatenate(own, axis=None)
        values[:, self._places(p.size)] = [p, *directions]
        angles, loss = np.split(values[0], [size - own[1].size])
        errors = angles[design.n_phases :].reshape(own[0].shape)
        loss = loss.reshape(own[1].shape)
        for name, part in zip(
            ("phases", *FLAW_NAMES), (p[: design.n_phases], errors, loss), strict=True
        ):
            checks.finite(name, part)
        errors += np.pi / 4
        angles[: hardware.offsets.size] += hardware.offsets
        return Jets(design.elements, angles, loss, list(values[1:]))


def _ready(array: Array, dtype: Any) -> Array:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def _stacked(array: Array, leading: tuple[int, ...]) -> Array:
    """With one leading axis, of length 1 if all share it."""
    own = array.shape[: len(leading)]
    rest = array.shape[len(leading) :]
    if math.prod(own) > 1 and own != leading:
        array = np.broadcast_to(array, leading + rest)
    return array.reshape(-1, *rest)


def check_shapes(hardware: Hardware, phases: Any, x: Any, flaws: dict[str, Any]) -> None:
    """For either library's arrays, which may be traced."""
    (n,) = hardware.shapes["x"]
    (count,) = hardware.shapes["phases"]
    if tuple(phases.shape) != (count,):
        raise ValueError(f"phases must have shape ({count},), got {tuple(phases.shape)}")
    if tuple(x.shape[-1:]) != (n,):
        raise ValueError(
            f"x must have shape (..., {n}), with the ports on the last axis, got {tuple(x.shape)}"
        )
    for name, values in flaws.items():
        shape = tuple(values.shape)
        whole = hardware.shapes[name]
        if len(shape) > 2 or any(
            a not in (1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False)
        ):
            raise ValueError(f"{name} must broadcast to {whole}, got {shape}")
