"""Objects as JSON records that refer to arrays by name.

The names here are the file format. They must not follow renamings in the code.

A file is an NPZ archive. Its array `manifest` holds UTF-8 JSON: `{"format": "fastmesh", "version":
5, "content": record}`. A file has the oldest version that can describe it. A record has a `type`
and the fields below. Those in *italics* name another array of the archive.

- `mesh`: `layout`, `n`, `depth`, `dtype`, *phases*, *splitter_error*, *loss_db*; the last two
  broadcast. Version 2 adds `cell`, the layouts `butterfly` and `columns`, and for the latter all
  *pairs* and the *sizes* of the columns. Version 3 adds *phase_offset*.
- `ensemble` (version 2): the record `mesh`; and those of *phases*, *splitter_error*, *loss_db* and
  (version 3) *phase_offset* in which the chips differ.
- `network`: `layers`, a list of records.
- `linear`: the mesh records `first` and `second`, and the singular *values*.
- `square`, `abs`, `abs_squared`: none.
- `mod_relu`, `kerr`, `select`, `dropout`: `threshold`; `strength`; `ports`; `probability`.
- `electro_optic`: `tap`, `gain`, `bias`, `trainable`.
- `checkpoint`: the record `network`; `history`, a map to *arrays*; and as of the last whole epoch,
  *parameters*, the list *moments*, `steps` and `entropy`.
- `classifier`: the record `network`; `classes`; the `shape` of an example; `columns`, null or the
  training table's `names`, `places`, `label_name`, `label_place` and `width`; *centre*, *matrix*,
  *bias*. The input is `(x − centre) @ matrix + bias`, scaled to power 1.
- `twin` (version 4): the mesh record `design`; *heaters*, *limits*, *gains*, *bends*,
  *transmission*; its records as *drives*, *ports* and *powers*; `error`, `advice`, `names`, and
  `suspects` as pairs of a channel and a text. Version 5 adds *dark_levels* and *input_powers*.
"""

import math
from typing import Any

import numpy as np

from _fastmesh import Array, checks
from ..calibration.powers.records import checked_heaters, checked_limits, checked_records
from ..calibration.powers.twin import Twin
from ..classifier.encoding import Encoder
from ..classifier.model import Classifier, columns_of, encoder_of
from ..data.files import Columns
from ..mesh import Ensemble, Mesh, checked_mesh, hardware_of, own_arrays
from ..nn import activations, linear
from ..nn.layer import Dropout, Layer, Select
from ..nn.network import Network
from ..nn.result import FitResult, Progress, progress_of

_PLAIN: dict[str, tuple[type, tuple[str, ...]]] = {
    "square": (activations.Square, ()),
    "abs": (activations.Abs, ()),
    "abs_squared": (activations.AbsSquared, ()),
    "mod_relu": (activations.ModReLU, ("threshold",)),
    "kerr": (activations.Kerr, ("strength",)),
    "electro_optic": (activations.ElectroOptic, ("tap", "gain", "bias", "trainable")),
    "select": (Select, ("ports",)),
    "dropout": (Dropout, ("probability",)),
}


_COLUMNS = ("names", "places", "label_name", "label_place", "width")
_TWIN_ARRAYS = ("heaters", "limits", "gains", "bends", "transmission")
_DARK_ARRAYS = ("dark_levels", "input_powers")
_LOG = ("drives", "ports", "powers")
_BUILT = ("mesh", "ensemble", "network", "linear", "checkpoint", "classifier", "twin")


class Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.version = 1
        """The oldest that can describe all that was recorded."""

    def _array(self, values: Any) -> str:
        name = f"array{len(self.arrays)}"
        self.arrays[name] = np.asarray(values)
        return name

    def record(self, thing: Any, where: str) -> dict[str, Any]:
        """Types must match exactly: a subclass would not come back as itself."""
        for kind, (plain, fields) in _PLAIN.items():
            if type(thing) is plain:
                return {"type": kind, **{field: getattr(thing, field) for field in fields}}
        if type(thing) is Mesh:
            errors, loss = (a if a.any() else 0.0 for a in (thing.splitter_error, thing.loss_db))
            record = {"type": "mesh", "layout": thing.layout, "n": thing.n, "depth": thing.depth}
            record |= {"dtype": thing.dtype.name, "phases": self._array(thing.phases)}
            if thing.cell != "mzi" or thing.layout not in ("clements", "reck"):
                record["cell"] = thing.cell
                self.version = max(self.version, 2)
            if thing.phase_offset.any():
                record["phase_offset"] = self._array(thing.phase_offset)
                self.version = max(self.version, 3)
            if thing.layout == "columns":
                layout = hardware_of(thing).architecture.layout
                record |= {"pairs": self._array(layout.pairs()), "sizes": self._array(layout.sizes)}
            return record | {"splitter_error": self._array(errors), "loss_db": self._array(loss)}
        if type(thing) is Ensemble:
            own = {k: self._array(v) for k, v in own_arrays(thing).items()}
            self.version = max(self.version, 2 + ("phase_offset" in own))
            return {"type": "ensemble", "mesh": self.record(thing.mesh, where), **own}
        if type(thing) is Network:
            layers = [self.record(x, f"{where}.layers[{i}]") for i, x in enumerate(thing.layers)]
            return {"type": "network", "layers": layers}
        if type(thing) is linear.Linear:
            meshes = {
                name: self.record(getattr(thing, name), where) for name in ("first", "second")
            }
            return {"type": "linear", **meshes, "values": self._array(thing.layers[1].parameters)}
        if type(thing) is FitResult:
            parameters, moments, steps, entropy = progress_of(thing)
            return {
                "type": "checkpoint",
                "network": self.record(thing.network, f"{where}.network"),
                "history": {key: self._array(row) for key, row in thing.history.items()},
                "parameters": self._array(parameters),
                "moments": [self._array(moment) for moment in moments],
                "steps": steps,
                "entropy": entropy,
            }
        if type(thing) is Classifier:
            record = {"type": "classifier", "network": self.record(thing.network, where)}
            record |= {"classes": thing.classes, "shape": thing.shape}
            record["columns"] = (columns := columns_of(thing)) and dict(
                zip(_COLUMNS, columns, strict=True)
            )
            return record | {
                n: self._array(getattr(encoder_of(thing), n)) for n in ("centre", "matrix", "bias")
            }
        if type(thing) is Twin:
            record = {"type": "twin", "design": self.record(thing.design, where)}
            self.version = 4
            record |= {name: self._array(getattr(thing, name)) for name in _TWIN_ARRAYS}
            if thing.dark_levels.any() or (thing.input_powers != 1).any():
                record |= {name: self._array(getattr(thing, name)) for name in _DARK_ARRAYS}
                self.version = 5
            record |= dict(zip(_LOG, map(self._array, thing.records), strict=True))
            record |= {"error": thing.error, "advice": thing.advice, "names": thing.names}
            return record | {"suspects": [*thing.suspects.items()]}
        raise TypeError(
            f"{where} cannot be saved: a file holds only meshes and built-in layers, got "
            f"{type(thing).__name__}; keep the network's .parameters instead"
        )


def _texts(name: str, values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise TypeError(f"{name} must be a list of strings")
    return tuple(values)


def _columns(record: Any) -> Columns:
    names, places, label_name, label_place, width = (record[field] for field in _COLUMNS)
    for place in (*places, label_place):
        checks.integer("width", width, checks.integer("places", place, 0) + 1)
    if names is not None and len(_texts("names", [*names, label_name])) != len(places) + 1:
        raise ValueError("the names of the columns do not fit their places")
    return Columns(names and tuple(names), tuple(places), label_name, label_place, width)


class Reader:
    """Checks everything, since a file can come from anywhere. Each array can be used once."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    def _vector(self, name: str, key: str, size: int) -> Array:
        values = checks.vector(name, self.arrays.pop(key), size)
        return checks.frozen(checks.finite(name, values).astype(np.float64))

    def _part(self, record: Any, kind: type) -> Any:
        part = self.build(record)
        if not isinstance(part, kind):
            raise TypeError(f"a {record['type']} stands in the place of a {kind.__name__}")
        return part

    def build(self, record: Any) -> Any:
        kind = record["type"]
        if kind in _PLAIN:
            plain, fields = _PLAIN[kind]
            return plain(**{field: record[field] for field in fields})
        if kind not in _BUILT:
            raise ValueError(f"it holds an unknown type, {kind!r}")
        return getattr(self, f"_{kind}")(record)

    def _mesh(self, record: Any) -> Mesh:
        phases, errors, loss = (
            self.arrays.pop(record[key]) for key in ("phases", "splitter_error", "loss_db")
        )
        optional = (key for key in ("pairs", "sizes", "phase_offset") if key in record)
        more = {key: self.arrays.pop(record[key]) for key in optional}
        name, n, depth, dtype = (record[key] for key in ("layout", "n", "depth", "dtype"))
        cell = record.get("cell", "mzi")
        return checked_mesh(name, n, depth, dtype, phases, errors, loss, cell, **more)

    def _ensemble(self, record: Any) -> Ensemble:
        names = "phases", "splitter_error", "loss_db", "phase_offset"
        own = {name: self.arrays.pop(record[name]) for name in names if name in record}
        return Ensemble(self._part(record["mesh"], Mesh), **own)

    def _network(self, record: Any) -> Network:
        return Network([self._part(layer, Layer) for layer in record["layers"]])

    def _linear(self, record: Any) -> Network:
        first, second = self._part(record["first"], Mesh), self._part(record["second"], Mesh)
        values = self._vector("values", record["values"], min(first.n, second.n))
        return linear.from_layers((first, linear.Diagonal(values, second.n), second))

    def _checkpoint(self, record: Any) -> FitResult:
        network = self._part(record["network"], Network)
        keys = dict(record["history"])
        size = network.parameters.size
        epochs = self.arrays[keys["loss"]].size
        history = {k: checks.vector(k, self.arrays.pop(keys[k]), epochs).tolist() for k in keys}
        progress = Progress(
            self._vector("parameters", record["parameters"], size),
            tuple(self._vector("moments", key, size) for key in record["moments"]),
            checks.integer("steps", record["steps"], 0),
            checks.integer("entropy", record["entropy"], 0),
        )
        return FitResult(network, history, progress)

    def _classifier(self, record: Any) -> Classifier:
        network = self._part(record["network"], Network)
        classes = _texts("classes", record["classes"])
        shape = tuple(checks.integer("shape", side, 1) for side in record["shape"])
        columns = None if record["columns"] is None else _columns(record["columns"])
        centre = self._vector("centre", record["centre"], math.prod(shape))
        matrix, bias = (
            checks.finite(key, checks.numeric(key, self.arrays.pop(record[key]))).astype(complex)
            for key in ("matrix", "bias")
        )
        fitting = matrix.shape == (centre.size, *bias.shape) and bias.ndim == 1
        if not fitting or (columns and len(columns.places) != centre.size):
            raise ValueError("the encoding does not fit the features")
        output = network(bias)
        if output.shape != (len(classes),) or output.dtype.kind != "f":
            raise ValueError("the network does not give one power for each class")
        return Classifier(Encoder(centre, matrix, bias), network, classes, shape, columns)

    def _twin(self, record: Any) -> Twin:
        design = self._part(record["design"], Mesh)
        heaters = checked_heaters(design, self.arrays.pop(record["heaters"]))
        limits = checked_limits(self.arrays.pop(record["limits"]), count := len(heaters))
        gains = checks.real("gains", self.arrays.pop(record["gains"])).astype(float)
        checks.exact("gains", gains, (design.phases.size, count))
        bends = self._vector("bends", record["bends"], count)
        passed = self._vector("transmission", record["transmission"], design.n)
        records = checked_records(design.n, count, *(self.arrays.pop(record[k]) for k in _LOG))
        names = _texts("names", record["names"])
        suspects = dict(record["suspects"])
        advice = _texts("advice", [record["advice"], *suspects.values()])[0]
        fitting = len(names) in (0, count) and suspects.keys() <= {*range(count)}
        if not fitting or passed.min() < 0 or passed.max() != 1 or not len(records.ports):
            raise ValueError("the parts of the twin do not fit together")
        judged = checks.not_negative("error", record["error"]), advice, suspects
        dark: dict[str, Any] = {}
        if any(name in record for name in _DARK_ARRAYS):
            dark = {name: self._vector(name, record[name], design.n) for name in _DARK_ARRAYS}
            checks.positive("input_powers", dark["input_powers"].min())
        return Twin(design, heaters, limits, gains, bends, passed, *judged, records, names, **dark)
