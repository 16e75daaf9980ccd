"""Which row of a table is its header, and which columns are the features and the label."""

from collections import defaultdict
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from . import spelling
from .files import Columns, DataError, Dataset, warn
from .table import Table, TableOptions

_HEADER_FLAGS = "pass --header or --no-header"


def _starts_with_header(table: Table, features: list[int], label: int) -> bool:
    """Tell a header from a first example, also where the columns are named by numbers."""
    if table.top_is_marked():
        return True
    own = spelling.label(table.top[label])
    counting = len(features) > 2 and table.top_counts(features)
    others = (spelling.label("".join(row.cells[label : label + 1])) for row in table.rows())
    next(others)
    all_numeric = True
    count = 0
    for other in others:
        if other == own:
            if counting and own == str(len(features)):
                problem = "this row counts the columns, so it may be a header"
                raise table.error(table.first.number, label, f"{problem}; {_HEADER_FLAGS}")
            return table.top_is_text(features)
        all_numeric = all_numeric and spelling.is_number(other)
        count = count + 1
    if table.top_is_text(features) or counting:
        return True
    if count and all_numeric and own and not spelling.is_number(own):
        return True
    if not own or count < 2:
        return False
    problem = f"no other row has the class {own!r}, so this row may be a header"
    raise table.error(table.first.number, label, f"{problem}; {_HEADER_FLAGS}")


def _label_column(table: Table, columns: list[int]) -> int:
    """The last column, unless it holds numbers and just one other, which repeats, holds text."""
    named = columns[1:] if not table.top[columns[0]] else columns
    texts = [column for column in named if table.is_text(column)]
    if len(texts) != 1 or texts[0] == columns[-1]:
        return columns[-1]
    values = [row.cells[texts[0] :][:1] for row in islice(table.rows(), 1, None)]
    if len({*map(tuple, values)}) == len(values):  # names of the examples, not of classes
        return columns[-1]
    warn(table.path, f"column {texts[0] + 1} is the only one of text, and is taken as the label")
    return texts[0]


def read_training_table(path: Path, options: TableOptions) -> Dataset:
    """A table with a label column: the one named, the only one of text, or else the last."""
    table = Table(path, options)
    ignored = {table.find("--ignore", name) for name in options.ignore}
    columns = [column for column in table.columns if column not in ignored]
    if len(columns) < 2:
        raise DataError(f"{path}: a feature and a label take two columns, but there is only one")
    if options.label is None:
        label = _label_column(table, columns)
    else:
        label = table.find("--label", options.label)
    features = [column for column in columns if column != label]
    if options.header is not None:
        table.has_header = options.header
    else:
        named = any(not name.isdecimal() for name in (options.label or "1", *options.ignore))
        table.has_header = named or _starts_with_header(table, features, label)
    features = table.without_index(features)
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
    """A name may be in another letter case, where that leaves no doubt."""
    places = defaultdict(list)
    for column in table.columns:
        places[table.top[column]].append(column)
    lacking: dict[str, list[str]] = defaultdict(list)
    spare: dict[str, list[str]] = defaultdict(list)
    for group, texts in ((lacking, {*names} - {*places}), (spare, {*places} - {*names})):
        for text in texts:
            group[text.casefold()].append(text)
    for folded, (name, *others) in lacking.items():
        if len(spare[folded]) == 1 and not others:
            places[name] = places[spare[folded][0]]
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
    names = like.names or ()
    top = set(table.top)
    folded = {text.casefold() for text in top}
    known = any(
        name.casefold() in folded and name and not spelling.is_number(name) for name in names
    )
    numbered = bool(names) and top >= {*names} and (len(names) > 2 or like.label_name in top)
    detected = known or numbered or table.top_is_marked() or table.top_is_text(table.columns)
    table.has_header = detected if options.header is None else options.header
    if table.has_header and names:
        wanted = names if like.label_name is None or not labelled else (*names, like.label_name)
        found = _by_name(table, wanted)
        return table.read(found[: len(names)], found[-1] if labelled else None)
    if names:
        warn(path, "it has no header, so its columns are taken in the order of the training file")
    columns = table.without_index(table.columns)
    if len(columns) == like.width:
        label = columns[like.label_place] if labelled else None
        return table.read([columns[place] for place in like.places], label)
    if len(columns) == len(like.places) and not labelled:
        return table.read(columns, None)
    alone = "" if labelled else f", or its {len(like.places)} features alone"
    raise DataError(
        f"{path}: it has {len(columns)} columns, and there are no names to match them by; "
        f"expected the {like.width} of the training file{alone}"
    )
