"""From a device in a GDSII or OASIS file to its spectrum.

1. `files.py` and `polygons.py` read the shapes on the chosen layers.
2. `marks.py` finds the ports that the file marks, and `ends.py` chooses the guides' ends from those
   and from the outline.
3. `leads.py` extends each end to the edge of the grid, where a port can stand.
4. `planar.py` fits a 2D model to the layer stack and solves it. `limits.py` warns of devices for
   which no such model is right.
5. `deembedding.py` takes the leads out of the S-matrix again.
"""
