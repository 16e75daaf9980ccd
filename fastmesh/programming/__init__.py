"""Phases for a wanted matrix."""

from .coordinates import Coordinates
from .correction import correct
from .decomposition import decompose, from_blocks
from .nearest import program
from .singular import mixed_svd
