"""Reading layouts."""

import gzip
import struct
import sys

import gdstk
import numpy as np
import pytest
import shapely

from fdfd import devices


def written(path, *shapes, **options):
    library = gdstk.Library(**options)
    library.new_cell("top").add(*shapes)
    library.write_gds(path)
    return path


def test_units_hierarchy_paths_and_holes(tmp_path):
    library = gdstk.Library(unit=1e-9, precision=1e-10)  # drawn in nanometres
    frame, row, top = map(library.new_cell, ("frame", "row", "top"))
    outer, inner = gdstk.rectangle((0, 0), (2000, 1000)), gdstk.rectangle((500, 250), (1000, 750))
    frame.add(*gdstk.boolean(outer, inner, "not", layer=3), outer)
    row.add(gdstk.Reference(frame, columns=2, rows=1, spacing=(3000, 0)))
    top.add(gdstk.Reference(row, (0, 1000), np.pi / 2, 2, x_reflection=True))
    top.add(gdstk.FlexPath([(-4000, 0), (-1000, 0)], 500, layer=3, simple_path=True))
    library.write_gds(path := tmp_path / "résumé.gds")

    frames = [shapely.box(0, y, 2, y + 4) - shapely.box(0.5, y + 1, 1.5, y + 2) for y in (1, 7)]
    expected = shapely.union_all([*frames, shapely.box(-4, -0.25, -1, 0.25)])
    assert (devices.read_gds(path, 3) ^ expected).area < 1e-9
    assert devices.read_gds(path, (3, 0), unit=1e-9).area == pytest.approx(1e6 * expected.area)
    assert len(devices.read_gds(path, 3, cell="frame").interiors) == 1


def test_an_outline_that_overlaps_itself_is_filled(tmp_path):
    loop = gdstk.FlexPath([(0, 0), (4, 0), (4, 2), (2, 2), (2, -2)], 0.5, simple_path=True)
    shape = devices.read_gds(written(tmp_path / "loop.gds", loop), 0)
    assert shape.contains(shapely.Point(2, 0))
    assert not shape.contains(shapely.Point(3, 1))


def test_layouts_that_cannot_be_read(tmp_path, monkeypatch):
    path, square = tmp_path / "chip.gds", ((0, 0), (1, 1))

    def refused(message, *arguments, error=ValueError, **options):
        with pytest.raises(error, match=message):
            devices.read_gds(path, *arguments, **options)

    refused("No such file", 1, error=FileNotFoundError)
    written(path, *(gdstk.rectangle(*square, 1, datatype) for datatype in (0, 10)))
    refused("several datatypes.* it has 1/0, 1/10", 1)
    refused("nothing on layer 2; it has 1/0, 1/10", 2)
    refused("no cell 'tip'; its top cells are top", 1, cell="tip")
    refused("layer must be a number or a pair", "1/0", error=TypeError)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"\x2c\x10\x03", b"\x2c\x1a\x03"))  # no coordinates
    refused("damaged", 1)
    path.write_bytes(whole.replace(b"top", b"t\xf6p"))
    refused("not ASCII or UTF-8", 1)
    path.write_bytes(whole[:-30])
    refused("cut short", 1)
    path.write_bytes(b"%SEMI-OASIS\r\n")
    refused("damaged OASIS file", 1)
    path.write_bytes(gzip.compress(whole)[:-20])
    refused("cut short", 1)
    path.write_bytes(b"x,y")
    refused("not a GDSII file", 1)
    written(path, gdstk.Reference("gone"))
    refused("uses 'gone', which is missing", 1)
    written(path, gdstk.Reference("top"))
    refused("contains itself", 1, cell="top")

    library = gdstk.Library()
    tile, other = library.new_cell("tile").add(gdstk.rectangle(*square)), library.new_cell("other")
    array = gdstk.Reference(tile, columns=30_000, rows=30_000, spacing=(2, 2))
    library.new_cell("vast").add(array)
    library.write_gds(path)
    refused(f"2 top cells.*: {other.name}, vast", 0)
    refused("900,000,000 shapes", 0, cell="vast", error=MemoryError)
    monkeypatch.setattr(gdstk, "__version__", "0.9.62")
    refused("pip install -U gdstk", 0, error=ImportError)
    monkeypatch.setitem(sys.modules, "gdstk", None)
    refused("pip install gdstk", 0, error=ImportError)


@pytest.mark.parametrize("name", ["a.gds.gz", "a.oas", "a.oas.gz"])
def test_other_kinds_of_file(name, tmp_path):
    library = gdstk.Library()
    library.new_cell("top").add(
        gdstk.rectangle((0, 0), (2, 1), 1), gdstk.ellipse((3, 3), 1, layer=2)
    )
    library.write_gds(plain := tmp_path / "a.gds")
    (library.write_oas if ".oas" in name else library.write_gds)(path := tmp_path / name)
    if name.endswith(".gz"):
        path.write_bytes(gzip.compress(path.read_bytes()))
    both = devices.read_gds(path, [(1, 0), (2, 0)])
    assert (both ^ (devices.read_gds(plain, 1) | devices.read_gds(plain, [2, 0]))).area < 1e-9


def test_a_damaged_oasis_file_crashes_nothing(tmp_path):
    library = gdstk.Library()
    library.new_cell("top").add(*(gdstk.regular_polygon((k, 0), 0.3, 5 + k) for k in range(9)))
    library.write_oas(path := tmp_path / "a.oas", validation="crc32")
    data = path.read_bytes()
    for damaged in (data[:-300], data[:60] + bytes(20) + data[80:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged OASIS file"):
            devices.read_gds(path, 0)


def test_a_path_without_a_width_has_none(tmp_path):
    paths = (gdstk.FlexPath([(0, y), (5, y)], w, simple_path=True) for y, w in ((0, 0.5), (2, 0.3)))
    path = written(tmp_path / "a.gds", *paths)
    path.write_bytes(path.read_bytes().replace(struct.pack(">HBBi", 8, 15, 3, 300), b""))
    assert devices.read_gds(path, 0).area == pytest.approx(2.5)


@pytest.mark.parametrize("back", [0, 5])
def test_a_path_that_returns_over_itself(back, tmp_path):
    path = gdstk.FlexPath([(0, 0), (10, 0), (back, 0)], 0.5, simple_path=True)
    shape = devices.read_gds(written(tmp_path / "a.gds", path), 0)
    assert (shape ^ shapely.box(0, -0.25, 10, 0.25)).area < 1e-9


@pytest.mark.parametrize(("pitch", "parts"), [(0.5, 10_000), (0.2, 100)])
def test_a_slanted_array(pitch, parts, tmp_path):
    library = gdstk.Library()
    dot = library.new_cell("dot").add(gdstk.rectangle((0, 0), (0.2, 0.2)))
    array = gdstk.Reference(dot, (-1, 0))
    array.repetition = gdstk.Repetition(100, 100, v1=(pitch, 0), v2=(0.25, 0.433))
    library.new_cell("top").add(array)
    library.write_gds(path := tmp_path / "a.gds")
    shape = devices.read_gds(path, 0)
    assert (shape.is_valid, len(shape.geoms), shape.area) == (True, parts, pytest.approx(400))
    assert shape.bounds[2] == pytest.approx(-0.8 + 99 * (pitch + 0.25))
