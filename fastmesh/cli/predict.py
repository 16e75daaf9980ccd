"""Classify the examples in a file with a model from `fastmesh train --save`."""

import argparse
import json
from pathlib import Path

from ..classifier.model import Classifier, columns_of
from ..data.reading import read_like
from ..data.spelling import for_spreadsheet
from ..storage import load
from . import console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL")
    add("file", type=Path, metavar="FILE", help="a table, an NPZ file or IDX images")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--out", type=Path, metavar="CSV", help="write a file instead of printing")
    add("--json", action="store_true", help="print one JSON object, with the names unescaped")
    console.add_table_flags(parser.add_argument)


def run(arguments: argparse.Namespace) -> None:
    if arguments.out:
        console.check_target("--out", arguments.out, arguments.model, arguments.file)
    model = load(arguments.model)
    if not isinstance(model, Classifier):
        raise ValueError(
            f"{arguments.model}: it holds a {type(model).__name__}, with no encoding or class "
            "names; make a model with fastmesh train --save"
        )
    options = console.table_options(arguments)
    data = read_like(arguments.file, options, model.shape, columns_of(model), labelled=False)
    shares = model.probabilities(data.x)
    winners = shares.argmax(axis=1)
    confidence = shares.max(axis=1).tolist()
    if arguments.json:
        names = [model.classes[winner] for winner in winners]
        print(json.dumps({"predictions": names, "confidence": confidence}))
        return
    names = [for_spreadsheet(name) for name in model.classes]
    rows = ((names[w], f"{c:.4f}") for w, c in zip(winners, confidence, strict=True))
    console.write_table(arguments.out, [("prediction", "confidence"), *rows])
