"""TRIM on tiles, which is drawn from moments, against `OnChip`, which sends every pulse."""

import numpy as np
import pytest
from support import assert_close

import fastmesh as fm
from fastmesh.mesh.imperfections import Fabrication
from fastmesh.nn.linear import Diagonal
from fastmesh.tiles import TileChip, TileSettings, drawn_chip, settings_for, tile_design


def problem(rng, process, grid, ports, samples, layout="clements", cell="mzi"):
    """A chip with its settings, and samples of very different sizes, some of them dark."""
    design = tile_design(ports, layout, cell)
    chip = drawn_chip(design, process, np.prod(grid), np.dtype(float), np.random.default_rng)
    settings = settings_for(chip, rng.normal(size=(np.prod(grid), ports, ports)), None, int)
    groups, rows, columns = grid
    x, delta = (rng.normal(size=(groups, size * ports, samples)) for size in (columns, rows))
    x *= rng.lognormal(0, 0.5, samples)
    delta *= 1e-3 * rng.lognormal(0, 0.5, samples)
    x[:, :ports, 1:2] = delta[:, :ports, 2:3] = 0
    return chip, settings, x, delta


def pulse_by_pulse(chip, settings, tile, seed=None):
    """A function from one tile's `x` and `δ` to its measured gradient, as a flat array."""
    own = slice(tile, tile + 1)
    part = TileSettings(settings.phases[:, own], settings.values[own])
    first, values, second = chip.part(own).as_meshes(part)
    rng = np.random.default_rng(seed)

    def on_chip(mesh):
        layer = fm.OnChip(fm.SimulatedChip(mesh), mesh.phases)  # this measures τ without noise
        layer._setup.chip = fm.SimulatedChip(mesh, photons=chip.imperfections.photons, seed=rng)
        return layer

    network = fm.Network([on_chip(first), Diagonal(values, len(values)), on_chip(second)])
    return lambda x, delta: network.vjp(x.T)[1](delta.T + 0j)[0]


def flat(gradient):
    return np.concatenate([gradient.phases[0], gradient.values, gradient.phases[1]], axis=1)


@pytest.mark.parametrize(
    ("ports", "samples", "layout", "cell"),
    [
        (4, 1, "clements", "mzi"),
        (3, 7, "reck", "3-mzi"),
        (4, 300, "butterfly", "mzi-input"),
        (5, 33, "clements", "symmetric"),
        (17, 5, "clements", "mzi"),
    ],
)
def test_without_noise_it_has_the_bias_of_a_real_measurement(ports, samples, layout, cell, rng):
    process = fm.Imperfections(0.05, 0.02, 0.01, 8, uneven_loss_db=0.5)
    chip, settings, x, delta = problem(rng, process, (2, 3, 3), ports, samples, layout, cell)
    x[:, -1] = delta[:, -2:] = 0  # the last tiles hang over the edges
    found = flat(chip.trim(settings, x[:, :-1], delta[:, :-2]))
    for tile, (group, row, column) in enumerate(np.ndindex(2, 3, 3)):
        own = x[group].reshape(3, ports, -1)[column], delta[group].reshape(3, ports, -1)[row]
        assert_close(found[tile], pulse_by_pulse(chip, settings, tile)(*own), 1e-8)
    products = np.einsum("gris,gcjs->grcij", *(a.reshape(2, 3, ports, -1) for a in (delta, x)))
    exact = flat(chip.gradient(settings, products.reshape(-1, ports, ports)))
    assert np.linalg.norm(found - exact) > 0.03 * np.linalg.norm(exact)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1e-15, 1, 1e15])
def test_with_even_loss_it_is_exact(dtype, size, rng):
    chip, settings, x, delta = problem(rng, fm.Imperfections(0.1, loss_db=0.3), (1, 5, 4), 8, 700)
    settings.values[0] = settings.values[1, 1:] = 0
    products = np.einsum("ris,cjs->rcij", delta.reshape(5, 8, -1), x.reshape(4, 8, -1))
    exact = flat(chip.gradient(settings, products.reshape(-1, 8, 8)))
    found = chip.trim(TileSettings(*(a.astype(dtype) for a in settings)), x, size * delta)
    assert_close(flat(found) / size, exact, 1e-4 if dtype is np.float32 else 1e-10)


@pytest.mark.parametrize(
    ("photons", "uneven_db", "samples"), [(1e5, 0, 12), (1e4, 0.5, 40), (1e3, 0, 100), (1e4, 0, 1)]
)
def test_mean_and_variance_are_those_of_the_pulses(photons, uneven_db, samples, rng):
    process = fm.Imperfections(0.05, photons=photons, loss_db=0.2, uneven_loss_db=uneven_db)
    chip, settings, x, delta = problem(rng, process, (1, 1, 1), 4, samples)
    measure = pulse_by_pulse(chip, settings, 0, seed=0)
    pulses = np.array([measure(x[0], delta[0]) for _ in range(1000)])

    copies = 20_000
    drawn = Fabrication(*(a if a is None else np.repeat(a, copies, 1) for a in chip.fabrication))
    many = TileChip(chip.design, process, drawn)
    repeated = TileSettings(settings.phases.repeat(copies, 1), settings.values.repeat(copies, 0))
    ours = flat(many.trim(repeated, x, np.tile(delta, (1, copies, 1)), None, 0))

    spread = pulses.std(0)
    assert (abs(ours.mean(0) - pulses.mean(0)) < 4.5 * spread / 1000**0.5).all()
    ratios = ours.var(0) / spread**2  # 1000 draws give each variance to 4.5%
    assert abs(ratios - 1).max() < 0.2
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    standard = (ours - flat(chip.trim(settings, x, delta))) / ours.std(0)
    assert abs(standard.mean()) < 0.01
    assert np.mean(standard**4) == pytest.approx(3, abs=0.05)
    assert abs(np.corrcoef(standard.T) - np.eye(36)).max() < 0.04


def test_a_dark_or_empty_batch_gives_no_gradient_and_nan_spreads(rng):
    chip, settings, x, delta = problem(rng, fm.Imperfections(photons=1e3), (1, 2, 2), 4, 5)
    for given in ((0 * x, delta), (x, 0 * delta), (x[..., :0], delta[..., :0])):
        assert not flat(chip.trim(settings, *given, None, 0)).any()
    delta[0, 0, 0] = np.inf
    assert np.isnan(flat(chip.trim(settings, x, delta, None, 0))[0]).all()
