"""Modules that have moved, under the names by which released pickles know them."""

from _fastmesh.modules import keep_old_names

keep_old_names(
    "fdfd",
    moved={
        "devices.gds": "gds.polygons",
        "devices.raster": "geometry.raster",
        "devices.shapes": "geometry.shapes",
        "devices.slab": "sections.slab",
        "doubts": "accuracy",
        "drawings": "gds",
        "drawings.gds": "gds.polygons",
        "drawings.planar": "gds.planar",
        "drawings.slab": "sections.slab",
        "media": "grid.media",
        "modes": "ports.modes",
        "sweeps": "spectra.sweeping",
        "touchstone": "spectra.touchstone",
    },
    renamed={},
)
