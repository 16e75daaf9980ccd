"""Tiles against the dense model of their meshes, and their settings."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, field

import fastmesh as fm
from _fastmesh.threads import exactly
from fastmesh.tiles import TileChip, TileSettings, drawn_chip, settings_for, tile_design

DESIGNS = [
    (ports, layout, cell)
    for layout, sizes in {"clements": (1, 2, 5, 8), "reck": (3, 6), "butterfly": (4,)}.items()
    for ports in sizes
    for cell in oracle.CELLS
    if cell != "symmetric" or layout == "clements"
]
FLAWS = fm.Imperfections(0.05, 0.02, 0.01, loss_db=0.1, uneven_loss_db=0.5)


def chip_of(design, process, tiles, dtype=float):
    return drawn_chip(tile_design(*design), process, tiles, np.dtype(dtype), np.random.default_rng)


def dense(chip, settings, tile):
    own = slice(tile, tile + 1)
    part = TileSettings(settings.phases[:, own], settings.values[own])
    first, values, second = chip.part(own).as_meshes(part)
    return oracle.matrix(second) * values @ oracle.matrix(first)


def awkward(rng, ports, kind):
    """Tiles of every rank, with ties, and of very different sizes."""
    tiles = rng.normal(size=(12, ports, ports)) if kind is float else field(rng, 12, ports, ports)
    tiles[0] = 0
    tiles[1] = np.eye(ports)
    tiles[2] = -np.eye(ports)[::-1]
    tiles[3, 1:] = tiles[4, :, 1:] = 0
    tiles[5] = 1
    tiles[6:8] *= [[[1e-12]], [[1e12]]]
    return tiles


@pytest.mark.parametrize("design", [*DESIGNS, (17, "clements", "mzi"), (40, "reck", "mzi")])
@pytest.mark.parametrize("kind", [float, complex])
def test_an_ideal_chip_has_the_wanted_matrices(design, kind, rng):
    targets = awkward(rng, design[0], kind)
    chip = TileChip(tile_design(*design))
    found = chip.matrices(settings_for(chip, targets, None, int), True)
    for tile, target in zip(found[1:], targets[1:], strict=True):
        assert_close(tile, target, 1e-12)
    assert not found[0].any()


@given(
    st.sampled_from([*DESIGNS, (18, "clements", "mzi")]),
    st.integers(1, 40),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
)
def test_matrices_and_gradients_of_flawed_chips(design, tiles, dtype, is_complex):
    rng = np.random.default_rng(tiles)
    chip = chip_of(design, FLAWS, tiles, dtype)
    shape = 2, tiles, chip.design.n_phases
    phases, values = rng.uniform(0.1, 6.1, shape), rng.normal(size=(tiles, design[0]))
    settings = TileSettings(phases.astype(dtype), values.astype(dtype))
    tile = rng.integers(tiles)
    expected = dense(chip, settings, tile)
    tolerance = 1e-4 if dtype is np.float32 else 1e-11
    found = chip.matrices(settings, is_complex)[tile]
    assert_close(found + (0 if is_complex else 1j * expected.imag), expected, tolerance)

    adjoints = field(rng, tiles, *expected.shape)
    adjoints = adjoints if is_complex else adjoints.real
    move = [rng.normal(size=part.shape) for part in settings]

    def loss(step):
        moved = TileSettings(*(a + step * b for a, b in zip(settings, move, strict=True)))
        return np.sum(dense(chip, moved, tile) * adjoints[tile]).real

    slope = chip.gradient(settings, adjoints)
    terms = [slope.phases[:, tile] * move[0][:, tile], slope.values[tile] * move[1][tile]]
    terms = np.concatenate(terms, axis=None)
    difference = (loss(1e-6) - loss(-1e-6)) / 2e-6
    assert abs(terms.sum() - difference) < max(tolerance, 1e-7) * np.linalg.norm(terms)


def test_an_attenuator_is_an_mzi_with_the_same_driver():
    chip = TileChip(tile_design(4, "clements", "mzi"), fm.Imperfections(phase_bits=2))
    settings = TileSettings(np.zeros((2, 2, 16)), np.array([[3, -2.9, 2, 0.5], [0, 0, 0, 0]]))
    assert_close(chip.reached(settings).values, [[3, -3, 3 / 2**0.5, 0], [0] * 4])


def test_results_do_not_depend_on_the_threads(rng):
    chip = chip_of((8, "clements", "mzi"), fm.Imperfections(0.02, 0.01, photons=1e4), 64)
    targets = rng.normal(size=(64, 8, 8)) * (rng.random((64, 1, 8)) < 0.8)
    x, delta = rng.normal(size=(2, 1, 64, 3000))

    def results(threads):
        with exactly(threads):
            settings = settings_for(chip, targets, np.ones(targets.shape, bool), int)
            return [*settings, *chip.trim(settings, x, delta, None, 7)]

    assert all(map(np.array_equal, results(1), results(3)))


def errors_of(chip, targets, correct):
    used = np.ones(targets.shape, bool) if correct else None
    found = chip.matrices(settings_for(chip, targets, used, int), targets.dtype.kind == "c")
    return np.linalg.norm(found - targets, axis=(1, 2))


@pytest.mark.parametrize("design", [d for d in DESIGNS if d[0] > 1])
@pytest.mark.parametrize("process", [fm.Imperfections(0.02), FLAWS])
def test_correcting_at_least_halves_the_error(design, process, rng):
    targets = rng.normal(size=(32, design[0], design[0]))
    chip = chip_of(design, process, 32)
    before, after = (errors_of(chip, targets, correct) for correct in (False, True))
    assert np.linalg.norm(after) < np.linalg.norm(before) / 2


@given(
    st.sampled_from(DESIGNS),
    st.sampled_from([0, 1e-6, 0.02, 1]),
    st.sampled_from([0, 0.01, 0.6]),
    st.sampled_from([None, 1, 8]),
    st.sampled_from([0, 0.3, 300]),
    st.sampled_from([np.float32, np.float64, np.complex64]),
)
def test_correcting_never_raises_a_tiles_error(design, splitters, heaters, bits, loss, dtype):
    kind = complex if dtype is np.complex64 else float
    targets = awkward(np.random.default_rng(0), design[0], kind).astype(dtype)
    process = fm.Imperfections(splitters, heaters, heaters, bits, uneven_loss_db=loss)
    chip = chip_of(design, process, len(targets), np.finfo(dtype).dtype)
    before, after = (errors_of(chip, targets, correct) for correct in (False, True))
    assert (after <= before * (1 + 8 * np.finfo(dtype).eps)).all()
