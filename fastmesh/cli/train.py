"""Train a classifier on a CSV or NPZ file, and score it on held-out examples."""

import argparse
import json
import math
import time
from pathlib import Path

import numpy as np

from ..data import classifier
from ..data.encoding import principal_components
from ..data.files import DataError
from ..data.reading import read_training
from ..data.table import TableOptions
from ..nn.losses import PowerCrossEntropy
from ..nn.optimizers import Adam
from ..nn.training import fit
from . import console

_STEPS = 2000  # small data sets get enough epochs for this many steps


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table, or an NPZ file with arrays x and y")
    add("--json", action="store_true", help="print the report as one JSON object")
    add = parser.add_argument_group("data").add_argument
    add("--label", metavar="COLUMN", help="name or number of the class column (default: the last)")
    add("--ignore", metavar="COLUMN", action="append", default=[], help="leave out; repeatable")
    add("--header", action=argparse.BooleanOptionalAction, help="(default: detected)")
    add("--decimal", choices=["point", "comma"], help="(default: detected)")
    add("--encoding", help="of the text, such as cp1251 (default: detected)")
    add("--test-fraction", type=console.fraction, default=0.2, metavar="F", help="(default: 0.2)")
    add = parser.add_argument_group("network and training").add_argument
    add("--ports", type=console.count, metavar="N", help="(default: from the data)")
    add("--layers", type=console.count, default=3, metavar="N", help="meshes (default: 3)")
    add("--epochs", type=console.count, metavar="N", help="(default: from the data)")
    add("--batch-size", type=console.count, default=64, metavar="N", help="(default: 64)")
    add("--rate", type=console.positive, default=0.02, help="Adam's first rate (default: 0.02)")
    add("--seed", type=console.whole, default=0, metavar="N", help="(default: 0)")


def run(arguments: argparse.Namespace) -> None:
    decimal = {"point": ".", "comma": ",", None: None}[arguments.decimal]
    options = TableOptions(
        arguments.label, tuple(arguments.ignore), arguments.header, decimal, arguments.encoding
    )
    train, test = read_training(arguments.file, options)
    rng = np.random.default_rng(arguments.seed)
    classes = classifier.class_names(train.labels)
    if test is None:
        numbers = classifier.class_numbers(train.labels, classes)
        train, test = map(train.take, classifier.hold_out(numbers, arguments.test_fraction, rng))
    labels, truth = (classifier.class_numbers(y, classes) for y in (train.labels, test.labels))

    features = train.x[0].size
    ports = arguments.ports or classifier.default_ports(features, len(classes))
    if ports < len(classes):
        raise DataError(f"--ports must be at least the {len(classes)} classes, got {ports}")
    encoder = principal_components(train.x, ports)
    steps = math.ceil(len(labels) / arguments.batch_size)
    epochs = arguments.epochs or max(30, math.ceil(_STEPS / steps))
    start = time.perf_counter()
    result = fit(
        classifier.build_network(ports, arguments.layers, len(classes), rng),
        encoder(train.x),
        labels,
        loss=PowerCrossEntropy(),
        optimizer=Adam(lambda step: arguments.rate * (1 - step / (epochs * steps))),
        epochs=epochs,
        batch_size=arguments.batch_size,
        seed=rng,
    )
    seconds = time.perf_counter() - start
    model = classifier.Classifier(encoder, result.network, classes, train.x.shape[1:], train.names)
    report = {
        "test_accuracy": float(np.mean(model.probabilities(test.x).argmax(axis=1) == truth)),
        "train_accuracy": float(np.mean(model.probabilities(train.x).argmax(axis=1) == labels)),
        "train_loss": result.history["loss"][-1],
        "train_examples": len(labels),
        "test_examples": len(truth),
        "features": features,
        "classes": classes,
        "ports": ports,
        "layers": arguments.layers,
        "epochs": epochs,
        "seconds_per_epoch": seconds / epochs,
    }
    print(json.dumps(report) if arguments.json else _SUMMARY.format(count=len(classes), **report))


_SUMMARY = """\
Data      {features} features, {count} classes
Network   {layers} meshes of {ports} ports
Training  {epochs} epochs, {seconds_per_epoch:.3g} s each, final loss {train_loss:.4f}
Accuracy  {train_accuracy:.1%} on {train_examples} training examples
          {test_accuracy:.1%} on {test_examples} held-out examples"""
