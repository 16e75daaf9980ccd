"""What a mesh is: its layout, its cell, its hardware and its random start."""

from .architecture import Architecture, architecture
from .band import across_band, coupler_error
from .cells import cell_named
from .core import (
    Mesh,
    assemble,
    checked_mesh,
    copied_phases,
    engine_of,
    from_phases,
    from_settings,
    hardware_of,
    is_single,
    rows_of,
)
from .ensemble import Ensemble, copies_of, own_arrays, stack_of, with_own_phases
from .hardware import Hardware
from .imperfections import Imperfections
from .layout import Layout
from .makers import butterfly, clements, from_columns, reck
