"""One description of a process, for simulated chips and for Monte Carlo studies."""

import dataclasses
import pickle

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import architecture, assert_close

import fastmesh as fm
from fastmesh.insitu.simulated import true_mesh
from fastmesh.mesh import hardware_of
from fastmesh.mesh.imperfections import reached

FIXED = {"splitter_std": 0.03, "gain_std": 0.02, "loss_db": 0.2, "uneven_loss_db": 0.4}
ALL = FIXED | {"crosstalk": 0.01, "phase_bits": 7, "phase_noise": 0.05}


def by_chip(design, process, seed=1):
    return true_mesh(fm.SimulatedChip(design, imperfections=process, seed=seed), design.phases)


def by_monte_carlo(design, process, seed=1):
    """The second mesh of a network, whose draws follow those of the first."""
    found = []
    keep = lambda chip: found.append(chip.layers[1]) or 0  # noqa: E731
    fm.monte_carlo(fm.Network([design, design]), keep, 2, imperfections=process, seed=seed)
    return found[1]


@pytest.mark.parametrize("draw", [by_chip, by_monte_carlo])
def test_each_kind_has_its_size(draw):
    design = fm.clements(40, seed=0)
    chip = draw(design, fm.Imperfections(**FIXED))
    assert chip.splitter_error.std() == pytest.approx(0.03, rel=0.06)
    assert (chip.phases / design.phases - 1).std() == pytest.approx(0.02, rel=0.06)
    assert (chip.loss_db.min(), chip.loss_db.max()) == pytest.approx((0.2, 0.6), abs=0.01)
    assert_close(draw(design, fm.Imperfections(loss_db=0.2)).loss_db, np.full((40, 40), 0.2))


@pytest.mark.parametrize("draw", [by_chip, by_monte_carlo])
def test_one_kind_does_not_change_the_draw_of_another(draw):
    design = fm.clements(5, seed=0)
    together = draw(design, fm.Imperfections(**FIXED))
    alone = {name: draw(design, fm.Imperfections(**{name: FIXED[name]})) for name in FIXED}
    assert np.array_equal(alone["splitter_std"].splitter_error, together.splitter_error)
    assert np.array_equal(alone["gain_std"].phases, together.phases)
    assert_close(alone["uneven_loss_db"].loss_db + 0.2, together.loss_db)
    everything = draw(design, fm.Imperfections(**ALL))
    assert np.array_equal(everything.splitter_error, together.splitter_error)
    assert np.array_equal(everything.loss_db, together.loss_db)
    assert not np.array_equal(draw(design, fm.Imperfections(**FIXED), 2).phases, together.phases)


def test_keywords_and_the_object_give_the_same_chips():
    design = fm.clements(4, seed=0)
    flaws = {"photons": 1e3, "uneven_loss_db": 0.3, "phase_bits": 5, "crosstalk": 0.02}
    ways = flaws, {"imperfections": fm.Imperfections(**flaws)}
    ways += ({"imperfections": fm.Imperfections(photons=1e3, crosstalk=0.02)} | flaws,)
    layers = [fm.OnChip(fm.SimulatedChip(design, seed=0, **way), design.phases) for way in ways]
    assert len({layer(np.eye(4)).tobytes() for layer in layers}) == 1

    def matrices(**way):
        return fm.monte_carlo(design, fm.Mesh.matrix, 3, seed=0, **way)

    process = fm.Imperfections(0.1, uneven_loss_db=0.2, phase_noise=0.3)
    by_keywords = matrices(splitter_error=0.1, uneven_loss_db=0.2, phase_noise=0.3)
    assert np.array_equal(matrices(imperfections=process), by_keywords)
    with pytest.raises(ValueError, match="splitter_std is given twice"):
        matrices(imperfections=process, splitter_error=0.2)
    with pytest.warns(UserWarning, match="ignores photons"):
        matrices(imperfections=fm.Imperfections(photons=9))
    with pytest.raises(TypeError, match="imperfections must be an instance"):
        matrices(imperfections={"splitter_std": 0.1})


def test_a_chip_has_new_phase_noise_whenever_its_phases_are_set():
    design = fm.clements(400, 0, seed=0)
    chip = fm.SimulatedChip(design, imperfections=fm.Imperfections(phase_noise=0.05), seed=0)
    layer = fm.OnChip(chip, design.phases, method="brute-force")
    first, second = (np.angle(layer(np.ones(400)) / design(np.ones(400))) for _ in range(2))
    assert (first - second).std() == pytest.approx(0.05 * 2**0.5, rel=0.1)
    assert np.array_equal(true_mesh(chip, design.phases).phases, design.phases)


def adjacency(design):
    """From where the heaters lie: one MZI's two, and the nearest ones at the same station."""
    along, across = design.places
    _, theta, phi = design.split(np.arange(design.n_phases))
    matrix = np.zeros((design.n_phases,) * 2)
    matrix[theta, phi] = 1
    for station in np.unique(along):
        row = np.flatnonzero(along == station)
        for kind in (theta, phi, design.standalone_phases):
            own = row[np.isin(row, kind)]
            own = own[np.argsort(across[own])]
            is_near = np.diff(across[own]) == 1 if kind is design.standalone_phases else slice(None)
            matrix[own[:-1][is_near], own[1:][is_near]] = 1
    return matrix + matrix.T


@given(
    st.sampled_from(["clements", "reck"]),
    st.integers(1, 9),
    st.sampled_from(["mzi", "mzi-input", "3-mzi"]),
    st.sampled_from([None, 1, 6]),
    st.sampled_from([np.float32, np.float64]),
)
def test_the_order_is_resolution_gain_crosstalk_noise(layout, n, cell, bits, dtype):
    rng = np.random.default_rng(n)
    design = hardware_of(architecture(layout, n, cell, rng)).architecture
    phases, gains, noise = rng.normal(0, [[[9]], [[0.1]], [[1]]], (3, 3, design.n_phases))
    process = fm.Imperfections(0, 0.1, 0.02, bits, phase_noise=0.3)
    driven = phases % (2 * np.pi)
    if bits:
        step = 2 * np.pi / 2**bits
        driven = np.round(driven / step) % 2**bits * step
    mixing = np.eye(design.n_phases) + 0.02 * adjacency(design)
    tolerance = 50 * np.finfo(dtype).eps
    found = reached(process, design, phases.astype(dtype), 1 + gains, noise)
    assert_close(found, (driven * (1 + gains)) @ mixing + 0.3 * noise, tolerance)
    found = reached(process, design, phases.astype(dtype), 1 + gains, transposed=True)
    assert_close(found, (phases @ mixing) * (1 + gains), tolerance)


def test_a_rounding_error_below_zero_does_not_turn_a_heater_fully_on():
    design = fm.clements(2).with_phases([0, -1e-7, 2 * np.pi - 1e-7, 0])
    chip = by_chip(design, fm.Imperfections(gain_std=0.1, crosstalk=0.1))
    assert_close(oracle.matrix(chip), oracle.matrix(design), 1e-6)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        ({"splitter_std": -1}, ValueError),
        ({"gain_std": np.nan}, ValueError),
        ({"crosstalk": 1}, ValueError),
        ({"phase_bits": 0}, ValueError),
        ({"phase_bits": 7.5}, TypeError),
        ({"photons": 0}, ValueError),
        ({"loss_db": "3"}, TypeError),
        ({"phase_noise": None}, TypeError),
    ],
)
def test_bad_values_are_named(given, error):
    with pytest.raises(error, match=next(iter(given))):
        fm.Imperfections(**given)


def test_it_is_a_plain_value():
    process = fm.Imperfections(np.float32(0.5), phase_bits=np.int64(8))
    assert repr(process) == "Imperfections(splitter_std=0.5, phase_bits=8)"
    assert {pickle.loads(pickle.dumps(process)), dataclasses.replace(process)} == {process}
