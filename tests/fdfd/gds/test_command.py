"""`fdfd gds`."""

import runpy

import gdstk
import numpy as np
import pytest
import skrf
from support import ROOT

from fdfd import devices
from fdfd.cli import main

LIGHT = 299_792_458
SLAB = "--model", "slab", "--core-index", 3.476, "--cladding-index", 1.444


def written(path, *shapes):
    library = gdstk.Library()
    library.new_cell("top").add(*shapes)
    library.write_gds(path)


@pytest.fixture
def gds(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*flags):
        return main(["gds", "chip.gds", "--out", ".", *map(str, flags)]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(("polarization", "other"), [("TE", "TM"), ("TM", "TE")])
def test_a_guide_has_the_phase_of_its_drawn_length(polarization, other, gds):
    written("chip.gds", gdstk.rectangle((-7.013, 3), (-6.513, 5.111), layer=1))
    code, out, messages = gds(*SLAB, "--polarization", polarization, "--points", 3, "--dl", 0.02)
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


@pytest.mark.slow
def test_which_ends_become_ports(gds):
    teeth = [gdstk.rectangle((x, -0.3), (x + 0.16, 0.3), layer=1) for x in (0.8, 1.12)]
    taper = gdstk.Polygon([(0, -0.2), (2, -0.25), (2, 0.25), (0, 0.2)], layer=1)
    written("chip.gds", taper, *teeth)
    quick = *SLAB, "--dl", 0.04, "--band", 1.55, 1.55
    code, out, messages = gds(*quick)
    assert (code, messages, out.count("named")) == (0, "", 2)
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


@pytest.mark.slow
def test_the_saved_spectrum_has_the_sign_of_sax(gds):
    pytest.importorskip("jax")
    from fdfd.interop.sax import model

    written("chip.gds", gdstk.rectangle((0, 0), (2, 0.5), layer=1))
    assert gds(*SLAB, "--points", 5, "--dl", 0.02)[0] == 0
    index = devices.slab_index(0.5, devices.slab_index(0.22, 3.476, 1.444, 1.56), 1.444, 1.56, "TM")
    through = model(**np.load("chip-spectrum.npz"))(wl=1.56)["o1", "o2"]
    assert complex(through) == pytest.approx(np.exp(2j * np.pi * index * 2 / 1.56), abs=0.06)


@pytest.mark.slow
def test_layers_are_merged(gds):
    written("chip.gds", *(gdstk.rectangle((0, 3 * k), (2, 3 * k + 0.5), layer=k) for k in (1, 2)))
    quick = *SLAB, "--dl", 0.04, "--band", 1.55, 1.55
    assert gds(*quick)[1].count("named") == 2
    assert gds(*quick, "--layer", 1, "--layer", "2/0")[1].count("named") == 4
