"""Train a classifier on a table, an NPZ file or IDX images, and score it on held-out examples."""

import argparse
import json
import math
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from _fastmesh import Array, command
from ..classifier import encoding, recipes
from ..classifier.labels import class_names, class_numbers, hold_out
from ..classifier.model import Classifier
from ..data.files import DataError, Dataset
from ..data.reading import read_like, read_training
from ..nn.light import USABLE, LowLightWarning, shortage
from ..nn.network import Network
from ..nn.optimizers import Adam
from ..nn.result import FitResult, TrainingDiverged, TrainingInterrupted
from ..nn.training.front import fit
from ..storage import save
from . import chip_flags, console

_STEPS = 2000  # small data sets get enough epochs for this many steps
_FOR_MORE_LIGHT = "use fewer --layers, less loss, or --recipe bright"

_SUMMARY = """\
Data      {features} features, {count} classes
Network   {layers} meshes of {ports} ports, {gradient} gradients
Training  {epochs} epochs, {seconds_per_epoch:.3g} s each, final loss {train_loss:.4f}
Accuracy  {train_accuracy:.2%} on {train_examples} training examples
          {test_accuracy:.2%} on {test_examples} held-out examples
Light     {light} of the input power reaches the detectors (median, held-out)"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table, an NPZ file or a folder of IDX files")
    add("--json", action="store_true", help="print the report as one JSON object")
    add("--save", type=Path, metavar="MODEL", help="write the model, for fastmesh predict")
    command.add_output_folder(parser)
    add = parser.add_argument_group("data").add_argument
    add("--test", type=Path, metavar="FILE", help="held-out examples in a file of their own")
    add(
        "--test-fraction",
        type=command.fraction,
        default=0.2,
        metavar="F",
        help="otherwise (default: 0.2)",
    )
    add("--label", metavar="COLUMN", help="name or number of the class column (default: the last)")
    add("--ignore", metavar="COLUMN", action="append", default=[], help="leave out; repeatable")
    console.add_table_flags(add)
    add = parser.add_argument_group("network and training").add_argument
    add("--ports", type=command.count, metavar="N", help="(default: from the data)")
    add("--layers", type=command.count, default=3, metavar="N", help="meshes (default: 3)")
    add(
        "--recipe",
        choices=[*recipes.RECIPES],
        help="activations and loss (default: bright for images, gentle for tables)",
    )
    add("--fixed-gain", action="store_true", help="do not train the activations' gain")
    add("--epochs", type=command.count, metavar="N", help="(default: from the data)")
    add("--batch-size", type=command.count, metavar="N", help="(default: from the data)")
    add("--rate", type=command.positive, help="Adam's first rate (default: from the recipe)")
    add("--seed", type=command.whole, default=0, metavar="N", help="(default: 0)")
    chip_flags.add_arguments(parser)


def _data(
    arguments: argparse.Namespace, rng: np.random.Generator
) -> tuple[Dataset, Dataset, tuple[str, ...]]:
    options = console.table_options(arguments)
    options = replace(options, label=arguments.label, ignore=tuple(arguments.ignore))
    train, test = read_training(arguments.file, options)
    classes = class_names(arguments.file, train.labels)
    if arguments.test:
        test = read_like(arguments.test, options, train.x.shape[1:], train.columns, labelled=True)
    if test is None:
        numbers = class_numbers(train.labels, classes)
        train, test = map(train.take, hold_out(numbers, arguments.test_fraction, rng))
    return train, test, classes


def _fit(
    arguments: argparse.Namespace,
    recipe: recipes.Recipe,
    network: Network,
    x: Array,
    labels: Array,
    rng: np.random.Generator,
) -> FitResult:
    size = arguments.batch_size or (64 if len(x) < 10_000 else 256)
    steps = math.ceil(len(x) / size)
    epochs = arguments.epochs or max(recipe.epochs, math.ceil(_STEPS / steps))
    rate = arguments.rate or recipe.rate
    optimizer = Adam(lambda step: rate * (1 - step / (epochs * steps)))
    options: dict[str, Any] = {"loss": recipe.loss, "epochs": epochs, "batch_size": size}
    with warnings.catch_warnings():  # the trained model reports its own light, without any noise
        warnings.simplefilter("ignore", LowLightWarning)
        return fit(network, x, labels, optimizer=optimizer, seed=rng, **options)


def run(arguments: argparse.Namespace) -> None:
    from ..plot import training as plot

    method = chip_flags.gradient_method(arguments)
    if arguments.save:
        console.check_target("--save", arguments.save, arguments.file, arguments.test)
    splitting, building, shuffling = np.random.default_rng(arguments.seed).spawn(3)
    train, test, classes = _data(arguments, splitting)
    labels, truth = (class_numbers(part.labels, classes) for part in (train, test))

    shape = train.x.shape[1:]
    ports = arguments.ports or recipes.default_ports(shape, len(classes))
    if ports < len(classes):
        raise DataError(f"--ports must be at least the {len(classes)} classes, got {ports}")
    meshes = [chip_flags.optical_layer(arguments, ports, building) for _ in range(arguments.layers)]
    recipe = recipes.RECIPES[arguments.recipe or ("bright" if len(shape) == 2 else "gentle")]
    network = recipes.build_network(meshes, ports, len(classes), recipe, not arguments.fixed_gain)
    encode = encoding.low_frequencies if len(shape) == 2 else encoding.principal_components
    encoder = encode(train.x, ports)
    if len(shape) == 2 and recipe.contrast:
        encoder = encoding.with_contrast(encoder, train.x)
    model = Classifier(encoder, network, classes, shape, train.columns)

    def keep(result: FitResult) -> None:
        if arguments.save:
            save(arguments.save, replace(model, network=chip_flags.without_noise(result.network)))
            console.note(f"wrote {arguments.save}, after {result.epochs} epochs")

    fields = encoder(train.x)
    if (
        replace(model, network=chip_flags.without_noise(network)).detected_power(train.x[:100])
        < 1e-280
    ):
        raise ValueError(f"{shortage(0)}; {_FOR_MORE_LIGHT}")
    start = time.perf_counter()
    try:
        result = _fit(arguments, recipe, network, fields, labels, shuffling)
    except (TrainingDiverged, TrainingInterrupted) as stop:
        keep(stop.result)
        raise
    seconds = time.perf_counter() - start
    keep(result)
    model = replace(model, network=result.network)
    detected = replace(model, network=chip_flags.without_noise(model.network)).detected_power(
        test.x
    )
    if detected < USABLE:
        console.note(f"note: {shortage(detected)}, so no chip could do this; {_FOR_MORE_LIGHT}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no light reaches the detectors that")  # said above
        recalled, predicted = (model.probabilities(p.x).argmax(axis=1) for p in (train, test))
    report = {
        "test_accuracy": float(np.mean(predicted == truth)),
        "detected_power": detected,
        "train_accuracy": float(np.mean(recalled == labels)),
        "train_loss": result.history["loss"][-1],
        "train_examples": len(labels),
        "test_examples": len(truth),
        "features": math.prod(shape),
        "classes": classes,
        "ports": ports,
        "layers": arguments.layers,
        "gradient": method,
        "epochs": result.epochs,
        "seconds_per_epoch": seconds / result.epochs,
    }
    light = f"{detected:.1%}" if detected >= 0.001 else f"{detected:.1e}"
    summary = _SUMMARY.format(count=len(classes), light=light, **report)
    print(json.dumps(report) if arguments.json else summary)
    figures = {"loss.png": plot.loss_curve(result.history["loss"])}
    figures["confusion.png"] = plot.confusion(truth, predicted, classes)
    console.write_pictures(arguments.out, figures)
