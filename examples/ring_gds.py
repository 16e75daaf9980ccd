"""Write a ring resonator between two guides as a GDS file, for `fdfd gds`. Needs gdstk.

python examples/ring_gds.py ring.gds
"""

import argparse

import gdstk

RADIUS, WIDTH, GAP = 2.0, 0.4, 0.12


def write(path: str) -> None:
    library = gdstk.Library()
    bus, ring = library.new_cell("bus"), library.new_cell("ring")
    bus.add(gdstk.FlexPath([(-2.5, 0), (2.5, 0)], WIDTH, layer=1))
    radii = RADIUS + WIDTH / 2, RADIUS - WIDTH / 2
    ring.add(gdstk.ellipse((0, 0), *radii, layer=1, tolerance=1e-3))
    ring.add(*(gdstk.Reference(bus, (0, side * (RADIUS + WIDTH + GAP))) for side in (1, -1)))
    library.write_gds(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write a ring resonator as a GDS file.")
    parser.add_argument("file")
    write(parser.parse_args().file)
