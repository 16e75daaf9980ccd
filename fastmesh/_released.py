"""Modules and classes that have moved, under the names by which released pickles know them."""

from _fastmesh.modules import keep_old_names

keep_old_names(
    "fastmesh",
    moved={
        "data.classifier": "classifier.model",
        "data.encoding": "classifier.encoding",
        "data.paper": "paper",
        "nn.paper": "paper",
        "insitu.bench": "insitu.measurement",
        "insitu.rig": "insitu.measurement",
        "insitu.calibration": "calibration.amplitudes.measuring",
        "kernels.embedded": "kernels.entries.from_numba",
        "kernels.fold": "kernels.shears.fold",
        "lab": "calibration.powers",
        "lab.fitting": "calibration.powers.fitting",
        "lab.measuring": "calibration.powers.measuring",
        "lab.records": "calibration.powers.records",
        "lab.twin": "calibration.powers.twin",
    },
    renamed={"Bench": "MeasurementSetup", "Rig": "MeasurementSetup"},
)
