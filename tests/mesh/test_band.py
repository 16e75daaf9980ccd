"""A mesh across a band, against single meshes and against an MZI's formula."""

import numpy as np
import oracle
import pytest
import skrf
from support import assert_close, scrambled

import fastmesh as fm
import fdfd

BAND = np.linspace(1.5, 1.6, 5)


@pytest.mark.parametrize("curve", [lambda wl: 2 * (wl - 1.55), ([1.7, 1.5, 1.5], [0.3, 0, -0.2])])
def test_each_wavelength(curve, rng):
    mesh = scrambled(fm.clements(4, cell="3-mzi"), rng, 0.05, 0.5, offsets=True)
    for wavelength, w in zip(BAND, fm.across_band(mesh, BAND, curve).matrix(), strict=True):
        errors = mesh.splitter_error + 2 * (wavelength - 1.55)
        alone = mesh.with_hardware(errors, mesh.loss_db, mesh.phase_offset)
        assert_close(w, oracle.matrix(alone.with_phases(mesh.phases * 1.55 / wavelength)))


def test_an_mzi_from_measured_powers():
    crossing, theta = np.linspace(0.3, 0.6, 5), 2 * np.pi + 1
    curve = 1000 * BAND, fm.coupler_error(0.9 * (1 - crossing), 0.9 * crossing)
    mzi = fm.clements(2).with_phases([0, 0, theta, 0])
    w = fm.across_band(mzi, 1000 * BAND, curve, center=1550).matrix()
    expected = 4 * crossing * (1 - crossing) * np.cos(theta * 1.55 / BAND / 2) ** 2
    assert_close(abs(w[:, 1, 0]) ** 2, expected)


def test_as_touchstone(tmp_path):
    chips = fm.across_band(fm.clements(3, seed=0), BAND, 0.01)
    network = skrf.Network(fdfd.write_touchstone(tmp_path / "mesh", BAND, chips.s_matrix()))
    assert network.is_reciprocal()
    assert network.is_lossless()
    assert_close(network.s[::-1, 3:, :3].conj(), chips.matrix())


@pytest.mark.parametrize(
    ("wavelengths", "curve", "message"),
    [
        ([1.7], (BAND, 0 * BAND), "does not reach the wavelength 1.7"),
        ([1550], 0, "do their units differ"),
        (BAND, 0 * BAND, r"a pair \(wavelengths, errors\)"),
        (BAND, lambda wl: wl[:2], r"must have shape \(5,\)"),
        ([], 0, "list of positive numbers"),
    ],
)
def test_errors(wavelengths, curve, message):
    with pytest.raises(ValueError, match=message):
        fm.across_band(fm.clements(2), wavelengths, curve)


def test_decibels_are_not_powers():
    with pytest.raises(ValueError, match="convert dB"):
        fm.coupler_error([-3.0], [-3.1])
