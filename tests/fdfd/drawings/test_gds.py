"""GDS layouts, and the command that solves them."""

import runpy
import sys

import gdstk
import numpy as np
import pytest
import shapely
import skrf
from support import ROOT

from fdfd import devices
from fdfd.cli import main

LIGHT = 299_792_458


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
    refused("is an OASIS file", 1)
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
    monkeypatch.setitem(sys.modules, "gdstk", None)
    refused("pip install gdstk", 0, error=ImportError)


@pytest.fixture
def gds(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*flags):
        return main(["gds", "chip.gds", "--out", ".", *map(str, flags)]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(("polarization", "other"), [("TE", "TM"), ("TM", "TE")])
def test_a_guide_has_the_phase_of_its_drawn_length(polarization, other, gds):
    written("chip.gds", gdstk.rectangle((-7.013, 3), (-6.513, 5.111), layer=1))
    code, out, messages = gds("--polarization", polarization, "--points", 3, "--dl", 0.02)
    assert (code, messages) == (0, "")
    assert "Port 1: (-6.763, 3), 0.5 wide, +y" in out
    network = skrf.Network("chip.s2p")
    for frequency, s in zip(network.f, network.s, strict=True):
        wavelength = 1e6 * LIGHT / frequency
        slab = devices.slab_index(0.22, 3.476, 1.444, wavelength, polarization)
        index = devices.slab_index(0.5, slab, 1.444, wavelength, other)
        assert s[1, 0] == pytest.approx(np.exp(-2j * np.pi * index * 2.111 / wavelength), abs=0.06)


@pytest.mark.slow
def test_the_example_ring(gds, tmp_path):
    runpy.run_path(str(ROOT / "examples/ring_gds.py"))["write"]("chip.gds")
    code, _, messages = gds("--dl", 0.04)
    assert (code, messages) == (0, "")
    network = skrf.Network("chip.s4p")
    assert network.is_reciprocal(1e-4)
    assert network.is_passive(1e-3)
    through, drop = abs(network.s[:, 2, 0]) ** 2, abs(network.s[:, 1, 0]) ** 2
    assert through.min() < 0.1 < 0.7 < drop[through.argmin()]
    assert all((tmp_path / f"chip-{name}.png").exists() for name in ("fields", "spectrum"))


def test_which_ends_become_ports(gds):
    teeth = [gdstk.rectangle((x, -0.3), (x + 0.16, 0.3), layer=1) for x in (0.8, 1.12)]
    taper = gdstk.Polygon([(0, -0.2), (2, -0.25), (2, 0.25), (0, 0.2)], layer=1)
    written("chip.gds", taper, *teeth)
    quick = "--dl", 0.04, "--band", 1.55, 1.55
    code, out, messages = gds(*quick)
    assert (code, messages, out.count("wide")) == (0, "", 2)
    assert "Port 1: (2, 0), 0.5 wide, -x" in gds(*quick, "--port", 2, 0.1, "--port", 0, 0)[1]
    assert "the nearest is at (2, 0)" in gds("--port", 5, 0)[2]
    assert "named twice" in gds("--port", 0, 0, "--port", 0, 0)[2]
    assert "a port reaches --margin" in gds(*quick, "--margin", 0.1)[2]
    assert "are in micrometres" in gds("--band", 1500, 1600)[2]
    written("chip.gds", gdstk.FlexPath((0, 0), 0.5, layer=1).arc(2, -np.pi / 2, 0))
    code, out, messages = gds(*quick)
    assert (code, messages) == (0, "")
    assert abs(skrf.Network("chip.s2p").s[0, 1, 0]) ** 2 > 0.95
    written("chip.gds", gdstk.ellipse((0, 0), 1, layer=1))
    assert gds()[0] == 1
    assert "name the ends with --port" in gds()[2]


def test_the_saved_spectrum_has_the_sign_of_sax(gds):
    pytest.importorskip("jax")
    from fdfd.interop.sax import model

    written("chip.gds", gdstk.rectangle((0, 0), (2, 0.5), layer=1))
    assert gds("--points", 5, "--dl", 0.02)[0] == 0
    index = devices.slab_index(0.5, devices.slab_index(0.22, 3.476, 1.444, 1.56), 1.444, 1.56, "TM")
    through = model(**np.load("chip-spectrum.npz"))(wl=1.56)["o1", "o2"]
    assert complex(through) == pytest.approx(np.exp(2j * np.pi * index * 2 / 1.56), abs=0.06)
