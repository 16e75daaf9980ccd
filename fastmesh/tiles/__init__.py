"""Weight matrices on a chip of many small meshes, in NumPy. `interop` puts them under PyTorch.

Real meshes have some 4 to 64 ports, so a matrix is padded with zeros and cut into square *tiles*.
By its SVD each tile is `U·diag(σ)·V`: two meshes, a row of attenuators between them, and one
electronic gain, which is the largest `|σ|`. A real matrix is read by homodyne detection, which
gives the real part of the output field. The outputs of the tiles in a row are added electronically.

`chip.py` has what the tiles do at given settings, `settings.py` finds the settings for a matrix,
and `correcting.py` adapts those to a chip's known imperfections.
"""

from .chip import TileChip, TileSettings, drawn_chip, tile_design
from .settings import settings_for
