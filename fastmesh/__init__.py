"""A fast CPU engine for programmable photonic meshes, and networks that train on it.

The names in `__all__` are the public interface. Submodules are private unless the manual
names them.
"""

from .mesh import Mesh, clements, reck
from .nn.activations import Abs, AbsSquared, Activation, ElectroOptic, Kerr, ModReLU, Square
from .nn.layer import Dropout, Layer, Select
from .nn.losses import Loss, MeanSquaredError, PowerCrossEntropy, SoftmaxCrossEntropy
from .nn.network import Network
from .nn.optimizers import Adam, GradientDescent
from .nn.result import FitResult, TrainingDiverged, TrainingInterrupted
from .nn.training import fit

__version__ = "0.1.0"

__all__ = [
    "Abs",
    "AbsSquared",
    "Activation",
    "Adam",
    "Dropout",
    "ElectroOptic",
    "FitResult",
    "GradientDescent",
    "Kerr",
    "Layer",
    "Loss",
    "MeanSquaredError",
    "Mesh",
    "ModReLU",
    "Network",
    "PowerCrossEntropy",
    "Select",
    "SoftmaxCrossEntropy",
    "Square",
    "TrainingDiverged",
    "TrainingInterrupted",
    "clements",
    "fit",
    "reck",
]
