"""Modules that have moved, under the names by which released pickles know them."""

import sys

from .grid import media
from .ports import modes
from .sections import slab
from .spectra import sweeping, touchstone

_MOVED = {"media": media, "modes": modes, "sweeps": sweeping, "touchstone": touchstone}
_MOVED["drawings.slab"] = slab
sys.modules.update({f"fdfd.{name}": module for name, module in _MOVED.items()})
