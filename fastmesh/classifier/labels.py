"""Class names and numbers, and a fair split of labelled examples."""

from collections import Counter
from pathlib import Path

import numpy as np

from _fastmesh import Array
from ..data.files import DataError, warn

_MISSING = ("na", "n/a", "#n/a", "nan", "null", "?")


def class_names(path: Path, labels: Array) -> tuple[str, ...]:
    """Whole numbers in order, and other names as they first appear, whatever their spelling."""
    counts = Counter(labels)
    names = list(counts)
    if len(names) < 2:
        raise DataError(
            f"{path}: every example has the class {names[0]!r}; training needs at least two"
        )
    if 2 * len(names) > len(labels):
        raise DataError(
            f"{path}: the labels ({', '.join(map(repr, names[:3]))}, …) have {len(names)} values "
            f"in {len(labels)} examples, too many for classes; name the class column with --label"
        )
    spellings: dict[str, str] = {}
    for name in names:
        if spellings.setdefault(name.casefold(), name) != name:
            warn(path, f"{spellings[name.casefold()]!r} and {name!r} count as different classes")
        if name.casefold() in _MISSING:
            warn(path, f"{name!r} counts as a class, and not as a missing label")
    if singletons := [name for name in names if counts[name] == 1]:
        warn(path, f"these classes have only one example: {', '.join(map(repr, singletons[:8]))}")
    if all(name.removeprefix("-").isdecimal() for name in names):
        names.sort(key=float)
    return tuple(names)


def class_numbers(labels: Array, classes: tuple[str, ...]) -> Array:
    numbers = {name: number for number, name in enumerate(classes)}
    try:
        return np.array([numbers[label] for label in labels], np.intp)
    except KeyError as error:
        raise DataError(f"the test class {error} is not among the training classes") from None


def hold_out(numbers: Array, fraction: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rows to train on and rows to test on. Each class is split alike, and is trained on."""
    order = rng.permutation(len(numbers))
    order = order[np.argsort(numbers[order], kind="stable")]
    testing = np.zeros(len(numbers), bool)
    for rows in np.split(order, np.cumsum(np.bincount(numbers))[:-1]):
        testing[rows[: min(max(round(fraction * len(rows)), 1), len(rows) - 1)]] = True
    return np.flatnonzero(~testing), np.flatnonzero(testing)
