"""Modules that have moved, under the names by which released pickles know them."""

import sys

from . import paper
from .classifier import encoding, model
from .insitu import rig
from .kernels.entries import from_numba
from .kernels.shears import fold

sys.modules.update(
    {
        "fastmesh.data.classifier": model,
        "fastmesh.data.encoding": encoding,
        "fastmesh.data.paper": paper,
        "fastmesh.nn.paper": paper,
        "fastmesh.insitu.bench": rig,
        "fastmesh.kernels.embedded": from_numba,
        "fastmesh.kernels.fold": fold,
    }
)
