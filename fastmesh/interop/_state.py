"""A mesh's hardware as one vector, which a `MeshModule` holds as a buffer and saves as its state.

It has a header, and then the splitter errors, the loss and the offsets. The header is minus the
version, a checksum of the architecture, `n` and `depth`, all exact in float32. Version 2 has no
offsets, version 1 lacks the header's first two numbers too, and any may end after the header.
"""

import numpy as np

from _fastmesh import Array
from ..mesh import Architecture, Hardware

_VERSION = 3


def _header(design: Architecture) -> list[int]:
    return [-_VERSION, design.checksum % 2**23, design.layout.n, design.layout.depth]


def _own(hardware: Hardware) -> list[Array]:
    return [hardware.splitter_error, hardware.loss_db, hardware.phase_offset]


def packed(hardware: Hardware) -> Array:
    """Always at full length, so that all chips of a design have states of one shape."""
    return np.concatenate([_header(hardware.architecture), *_own(hardware)], axis=None, dtype=float)


def _check_header(design: Architecture, header: list[float]) -> None:
    layout = design.layout
    *_, n, depth = header
    if header[0] < -_VERSION:
        raise ValueError(f"the state has version {-header[0]:g}; upgrade fastmesh")
    if len(header) == 2:
        alike = design.cell.name == "mzi" and layout.name in ("clements", "reck")
    else:
        alike = header[0] in (-2, -3) and header[1] == _header(design)[1]
    if not alike or (n, depth) != (layout.n, layout.depth):
        other = " and another layout or cell" * ((n, depth) == (layout.n, layout.depth))
        raise ValueError(
            f"the state is of a mesh with n={n:g}, depth={depth:g}{other}, not of this "
            f"{layout.name} mesh of {design.cell.name} with n={layout.n}, depth={layout.depth}"
        )


def unpacked(like: Hardware, states: Array) -> list[Array]:
    """The errors, loss and offsets in states of any version, with their leading axes."""
    if not states.ndim or states.shape[-1] < 2:
        raise ValueError(f"the state of a mesh cannot have the shape {states.shape}")
    at = 2 if states.flat[0] > 0 else 4
    flaws = []
    for header in {*map(tuple, states[..., :at].real.round().reshape(-1, at).tolist())}:
        _check_header(like.architecture, [*header])
    count = (3 if round(states.flat[0].real) == -3 else 2) * (states.shape[-1] > at)
    if states.shape[-1] != (size := at + sum(own.size for own in _own(like)[:count])):
        raise ValueError(f"the state must have {size} numbers, got {states.shape[-1]}")
    for index, own in enumerate(_own(like)):
        shape = states.shape[:-1] + own.shape
        part = states[..., at : (at := at + own.size)].real
        flaws.append(part.reshape(shape) if index < count else np.broadcast_to(0.0, shape))
    return flaws


def describes(hardware: Hardware, state: Array) -> bool:
    """Whether one state is `packed(hardware)`, found quickly."""
    flaws = _own(hardware)
    header = _header(hardware.architecture)
    if state.shape != (4 + sum(own.size for own in flaws),) or state[:4].tolist() != header:
        return False
    if not any(map(np.size, hardware.tables)):
        return state.dtype == float and not np.count_nonzero(state[4:].view(np.int64))
    at = 4
    return all((state[at : (at := at + own.size)].reshape(own.shape) == own).all() for own in flaws)


def hardware_in(like: Hardware, state: Array) -> Hardware:
    """`like` itself if the state describes it, since it has its tables ready."""
    return like if describes(like, state) else Hardware(like.architecture, *unpacked(like, state))
