"""Data sets from NPZ archives."""

from pathlib import Path

import numpy as np

from _fastmesh import Array
from .._archive import read_arrays
from . import spelling
from .files import SIZE_LIMIT, DataError, Dataset, check_file, text_labels

_FEATURES = ("x", "data", "features", "images", "inputs", "arr_0")
_LABELS = ("y", "labels", "label", "target", "targets", "arr_1")


def _labels(path: Path, key: str, y: Array, count: int) -> Array:
    if y.shape not in [(count,), (count, 1)] or y.dtype.kind not in "biufSU":
        raise DataError(
            f"{path}: {key} must hold one label for each of the {count} examples, "
            f"got shape {y.shape} and dtype {y.dtype}"
        )
    values, inverse = np.unique(y.reshape(-1), return_inverse=True)
    texts = [
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()
    ]
    labels = text_labels([spelling.label(text) for text in texts])[inverse]
    missing = ~np.isfinite(y.reshape(-1)) if y.dtype.kind == "f" else labels == ""
    if missing.any():
        raise DataError(f"{path}: {key}[{np.argmax(missing)}] is empty or not finite")
    return np.asarray(labels)


def dataset(path: Path, x_key: str, x: Array, y_key: str, y: Array | None) -> Dataset:
    """Check the arrays of a binary file. The keys name them in messages."""
    if x.dtype.kind not in "biuf" or x.ndim == 0 or x.size == 0:
        raise DataError(
            f"{path}: {x_key} must hold real numbers, one example along its first axis, "
            f"got shape {x.shape} and dtype {x.dtype}"
        )
    if x.dtype.kind == "f" and not np.isfinite(x).all():
        where = [int(i) for i in np.unravel_index(np.argmin(np.isfinite(x)), x.shape)]
        raise DataError(f"{path}: {x_key}{where} is {x[tuple(where)]}, not a finite number")
    if x.ndim == 4 and 1 in (x.shape[1], x.shape[3]):  # images with one channel
        x = x[..., 0] if x.shape[3] == 1 else x[:, 0]
    if x.ndim != 3:
        x = x.reshape(len(x), -1)
    return Dataset(x, text_labels([]) if y is None else _labels(path, y_key, y, len(x)))


def read_npz(path: Path, label: str | None, labelled: bool) -> tuple[Dataset, Dataset | None]:
    """The examples, and the test examples if the archive has its own."""
    check_file(path)
    try:
        arrays = read_arrays(path, SIZE_LIMIT)
    except ValueError as error:
        raise DataError(str(error)) from None
    keys = {key.lower(): key for key in arrays}

    def find(stems: tuple[str, ...], forms: tuple[str, ...]) -> str | None:
        wanted = (form.format(stem) for stem in stems for form in forms)
        return next((keys[key] for key in wanted if key in keys), None)

    def part(*forms: str) -> Dataset | None:
        x, y = find(_FEATURES, forms), find((label.lower(),) if label else _LABELS, forms)
        if x is None:
            return None
        if y is None and labelled:
            raise DataError(f"{path}: no array {label or 'y'!r} of labels for {x!r} in {[*arrays]}")
        return dataset(path, x, arrays[x], y or "", arrays[y] if y else None)

    main = part("{}", "{}_train", "train_{}")
    test = part("{}_test", "test_{}")
    if main is not None:
        return main, test
    if test is not None:
        return test, None
    raise DataError(f"{path}: expected arrays named x and y, found {[*arrays]}")
