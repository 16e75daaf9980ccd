"""Which row of a table is its header, and which columns are the features and the label."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from . import cells
from .files import Columns, DataError, Dataset, warn
from .table import Table, TableOptions


def _starts_with_header(table: Table, features: list[int], label: int) -> bool:
    """Tell a header from a first example, also where the columns are named by numbers."""
    own = cells.label(table.top[label])
    others = (cells.label("".join(row.cells[label : label + 1])) for row in table.rows())
    next(others)
    all_numeric, count = True, 0
    for other in others:
        if other == own:
            return False
        all_numeric, count = all_numeric and cells.is_number(other), count + 1
    counting = [table.top[c] for c in features] == [str(i) for i in range(len(features))]
    if table.top_is_text(features) or (counting and len(features) > 2):
        return True
    if count and all_numeric and own and not cells.is_number(own):
        return True
    if not own or count < 2:
        return False
    problem = f"no other row has the class {own!r}, so this row may be a header"
    raise table.error(table.first.number, label, f"{problem}; pass --header or --no-header")


def read_training_table(path: Path, options: TableOptions) -> Dataset:
    """A table with a label column: the one named, or else the last."""
    table = Table(path, options)
    ignored = {table.find("--ignore", name) for name in options.ignore}
    columns = [column for column in table.columns if column not in ignored]
    if len(columns) < 2:
        raise DataError(f"{path}: a feature and a label take two columns, but there is only one")
    label = columns[-1] if options.label is None else table.find("--label", options.label)
    features = [column for column in columns if column != label]
    if options.header is not None:
        table.has_header = options.header
    else:
        named = any(not name.isdecimal() for name in (options.label or "1", *options.ignore))
        table.has_header = named or _starts_with_header(table, features, label)
    if table.has_header and table.top[features[0]] in ("", "Unnamed: 0") and len(features) > 1:
        warn(path, f"column {features.pop(0) + 1} has no name, and is left out as a row index")
    data = table.read(features, label)
    if len(set(data.labels)) < 2:
        problem = f"every row has the class {data.labels[0]!r}, and training needs at least two"
        raise table.error(next(table.rows()).number, label, problem)
    for column, values in zip(features, data.x.T, strict=True):
        if len(values) > 10 and values[1] - values[0] == 1 and (np.diff(values) == 1).all():
            warn(path, f"column {column + 1} only counts the rows; leave it out with --ignore")
    label_name = table.top[label] if table.has_header else None
    *places, label_place = map(
        {c: i for i, c in enumerate(table.columns)}.__getitem__, [*features, label]
    )
    layout = Columns(
        table.names(features), tuple(places), label_name, label_place, len(table.columns)
    )
    return replace(data, columns=layout)


def _by_name(table: Table, names: tuple[str, ...]) -> list[int]:
    places = defaultdict(list)
    for column in table.columns:
        places[table.top[column]].append(column)
    if missing := [repr(name) for name in names if name not in places]:
        raise DataError(
            f"{table.path}: the header in row {table.first.number} has no column "
            f"{', '.join(missing[:8])}{', …' * (len(missing) > 8)}"
        )
    table.names([column for name in names for column in places[name]])  # refuses a name twice
    return [places[name][0] for name in names]


def read_matching_table(
    path: Path, options: TableOptions, like: Columns, labelled: bool
) -> Dataset:
    """A table with the features of a training table: by name if both have names, else by place."""
    table = Table(path, options)
    names, top = like.names or (), set(table.top)
    known = any(name in top and name and not cells.is_number(name) for name in names)
    numbered = bool(names) and top >= {*names} and (len(names) > 2 or like.label_name in top)
    detected = known or numbered or table.top_is_text(table.columns)
    table.has_header = detected if options.header is None else options.header
    if table.has_header and names:
        wanted = names if like.label_name is None or not labelled else (*names, like.label_name)
        found = _by_name(table, wanted)
        return table.read(found[: len(names)], found[-1] if labelled else None)
    if names:
        warn(path, "it has no header, so its columns are taken in the order of the training file")
    if len(table.columns) == like.width:
        label = table.columns[like.label_place] if labelled else None
        return table.read([table.columns[place] for place in like.places], label)
    if len(table.columns) == len(like.places) and not labelled:
        return table.read(table.columns, None)
    alone = "" if labelled else f", or its {len(like.places)} features alone"
    raise DataError(
        f"{path}: it has {len(table.columns)} columns, and there are no names to match them by; "
        f"expected the {like.width} of the training file{alone}"
    )
