"""Modules that have moved, under the names by which released pickles know them."""

import sys

from .grid import media
from .ports import modes
from .spectra import sweeping, touchstone

_MOVED = {"media": media, "modes": modes, "sweeps": sweeping, "touchstone": touchstone}
sys.modules.update({f"fdfd.{name}": module for name, module in _MOVED.items()})
