"""Saving and loading. The format is described in `records`."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, cast

import numpy as np

from _fastmesh.atomic import replacing
from .._archive import read_arrays
from ..calibration.powers.twin import Twin
from ..classifier.model import Classifier
from ..mesh import Ensemble, Mesh
from ..nn.layer import Layer
from ..nn.result import FitResult
from .records import Reader, Writer

FORMAT = "fastmesh"
VERSION = 5
SIZE_LIMIT = 4 * 2**30


def _path(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a string or a path, got {type(path).__name__}")
    return Path(path)


def save(
    path: str | os.PathLike[str], model: Layer | Ensemble | FitResult | Classifier | Twin
) -> None:
    """Write a mesh, an ensemble, a network, a `FitResult` or a twin. A failure changes nothing.

    The file gets exactly this name. A network must have only built-in layers; for your own, and for
    `OnChip`, keep `network.parameters`.
    """
    target = _path(path)
    writer = Writer()
    content = writer.record(model, "model")
    manifest = {"format": FORMAT, "version": writer.version, "content": content}
    arrays: dict[str, Any] = {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
    arrays |= writer.arrays
    size = sum(array.nbytes + 512 for array in arrays.values())
    if size > SIZE_LIMIT:
        raise ValueError(f"model takes {size:,} bytes, past the limit of {SIZE_LIMIT >> 30} GiB")
    with replacing(target) as file:
        np.savez(file, **arrays)


def load(path: str | os.PathLike[str]) -> Mesh | Ensemble | Layer | FitResult | Classifier | Twin:
    """Read what `save` or a command wrote. Nothing in the file is executed.

    A truncated, damaged, foreign or newer file, or one past 4 GiB, raises `ValueError` with the
    cause.
    """
    source = _path(path)
    if source.exists() and not source.is_file():
        raise ValueError(f"{source}: not a regular file")
    arrays = read_arrays(source, SIZE_LIMIT)
    try:
        manifest = json.loads(arrays.pop("manifest").tobytes())
        ours = manifest["format"] == FORMAT
        version = manifest["version"]
    except (KeyError, TypeError, ValueError, RecursionError):
        ours = False
    if not ours or type(version) is not int or version < 1:
        raise ValueError(f"{source}: not a fastmesh file; it has no valid manifest")
    if version > VERSION:
        raise ValueError(
            f"{source}: format version {version} is newer than this release reads "
            f"(up to {VERSION}); upgrade fastmesh"
        )
    try:
        return cast(Layer, Reader(arrays).build(manifest["content"]))
    except KeyError as error:
        raise ValueError(f"{source}: the file is damaged: {error} is missing") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{source}: the file is damaged: {error}") from None
