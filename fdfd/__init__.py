"""A 2D frequency-domain Maxwell solver that factorizes once for many solves.

The names in `__all__`, here and in `fdfd.devices`, are the public interface.
"""

from .interference import TrimResult, trim
from .ports import Port
from .simulation import Simulation
from .solver.backend import SolverError
from .solver.checked import Solver

__all__ = ["Port", "Simulation", "Solver", "SolverError", "TrimResult", "trim"]
