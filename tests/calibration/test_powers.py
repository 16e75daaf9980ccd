"""Twins from logs. The chips are simulated by the ensemble kernels, which the fit does not use."""

import dataclasses
import pickle

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import architecture, assert_close, differences, scrambled

import fastmesh as fm
from benchmarks.report.lab import LabChip
from fastmesh.calibration.powers.model import Model, PowerMisfit
from fastmesh.calibration.powers.phase_averaged import PhaseAveragedMisfit


def twin_of(chip, records, spoil=lambda powers: powers, **options):
    drives, ports, powers = chip.log(records)
    return fm.fit_twin(chip.mesh.with_hardware(), drives, ports, spoil(powers), **options)


@pytest.fixture(scope="module")
def fitted():
    chip = LabChip(fm.clements(6), 0)
    return chip, twin_of(chip, 300, limits=(0, 10))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([*oracle.CELLS]))
def test_certain_means_give_the_dense_model_and_have_their_slopes(seed, cell):
    rng = np.random.default_rng(seed)
    mesh = scrambled(architecture("random", n := int(rng.integers(2, 7)), cell, rng), rng)
    size, ports = mesh.phases.size, rng.integers(0, n, 5)
    misfit = PhaseAveragedMisfit(mesh, np.arange(size), heat := rng.random((5, size)), ports)
    theta, phi = mesh.phases[misfit.cells[:2]]
    means, gains = (
        np.exp(1j * np.concatenate([mesh.phases, theta + phi, theta - phi])),
        rng.random(size),
    )
    matrices = [oracle.matrix(mesh.with_phases(mesh.phases + gains * row)) for row in heat]
    misfit.set_readings(
        abs(np.array(matrices)[range(5), :, ports]) ** 2, np.ones((5, n)), np.ones(n)
    )
    assert misfit(means, gains)[0] < 1e-10
    means, moves = (
        0.7 * means,
        (rng.normal(size=2 * len(means)).view(complex), rng.normal(size=size)),
    )
    _, by_mean, by_gain = misfit(means, gains)
    after, before = (misfit(means + h * moves[0], gains + h * moves[1])[0] for h in (2e-3, -2e-3))
    slope = np.vdot(by_mean, moves[0]).real + by_gain @ moves[1]
    assert (after - before) / 4e-3 == pytest.approx(slope, rel=0.01, abs=1e-3)


def test_the_misfit_against_the_dense_model_and_finite_differences(rng):
    design = fm.reck(3, cell="3-mzi").with_hardware(0, rng.random((3, 3)))
    (heat, curve), ports, powers = rng.normal(size=(2, 7, 2)), np.arange(7) % 3, rng.random((7, 3))
    sizes, misfit = np.cumsum([9, 9, 3, 3, 2]), PowerMisfit(design, heat, curve, ports, powers)

    def model(values):
        *parts, coupling = np.split(values, sizes)
        return Model(*parts, coupling.reshape(9, 2))

    def dense(values):
        offsets, errors, efficiency, dark, bends, coupling = model(values)
        chip, total = design.with_hardware(errors.reshape(3, 3), design.loss_db, offsets), 0
        for phases, port, light in zip(
            (heat + bends * curve) @ coupling.T, ports, powers, strict=True
        ):
            seen = efficiency * abs(oracle.matrix(chip.with_phases(phases))[:, port]) ** 2
            total += 6 * np.log1p(np.linalg.lstsq(seen[:, None], light - dark)[1][0] / (12 * 0.1))
        return total

    value, *slopes = misfit(model(values := rng.uniform(0.2, 1, 44)), 0.1)
    assert_close(value, dense(values), 1e-5)
    assert_close(np.concatenate(slopes, axis=None), differences(dense, values), 1e-4)


def test_it_finds_the_chip_and_its_flaws(fitted):
    chip, twin = fitted
    assert chip.error(twin) < 0.002 < twin.error < 0.006
    assert "noise" in twin.advice
    assert not twin.suspects
    assert_close(twin.transmission, chip.outputs / chip.outputs.max(), 0.01)
    assert_close(twin.design.splitter_error, chip.mesh.splitter_error, 0.15)
    assert_close(twin.gains[6:21], chip.gains[6:21], 0.03)  # those of the φ are not all definite


def test_its_mesh_gives_its_powers_and_works_with_the_rest(fitted):
    chip, twin = fitted
    drives = chip.log(3)[0]
    meshes = [*map(twin.mesh, drives)]
    powers = abs(fm.Ensemble(meshes[0], phases=[m.phases for m in meshes]).matrix()) ** 2
    assert_close(twin.powers(drives, 2), powers[..., 2] / powers[..., 2].sum(1, keepdims=True))
    assert_close(twin.powers(drives[0], range(6)), (powers[0] / powers[0].sum(0)).T)
    assert twin.powers(drives[0], 1).shape == (6,)
    assert twin.powers(drives[:0], []).shape == (0, 6)
    losses = fm.fit(meshes[0], np.eye(6), np.eye(6), epochs=3).history["loss"]
    assert losses[-1] < losses[0]


def test_it_is_saved_whole(fitted, tmp_path):
    twin = fitted[1]
    fm.save(tmp_path / "twin", twin)
    for copy in (fm.load(tmp_path / "twin"), pickle.loads(pickle.dumps(twin))):
        np.testing.assert_equal(vars(copy) | {"design": 0}, vars(twin) | {"design": 0})
        assert np.array_equal(copy.powers(*twin.records[:2]), twin.powers(*twin.records[:2]))


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("layout", ["clements", "reck", "butterfly", "random"])
def test_every_layout_and_cell(layout, cell, rng):
    chip = LabChip(architecture(layout, 4, cell, rng), 1)
    assert chip.error(twin_of(chip, 400)) < 0.003


def test_drift_dark_current_and_wild_or_unlit_records(rng):
    def spoil(powers):
        powers = powers * np.linspace(1, 2, len(powers))[:, None] + 0.004
        powers[::40], powers[7::50] = 30 * rng.random((8, 6)), rng.normal(0, 1e-3, (6, 6))
        return 1e-9 * powers

    chip = LabChip(fm.clements(6), 2)
    twin = twin_of(chip, 300, spoil)
    assert max(chip.error(dataclasses.replace(twin, dark_levels=np.zeros(6))), twin.error) < 0.005
    assert_close(twin.dark_levels, np.full(6, 4e-12), 0.1)
    assert "14 of 300 records" in twin.advice


@pytest.mark.parametrize(
    ("dark", "drift"),
    [([0.02, 0, 0.01, 0.02], 1), ([-0.02, 0, 0.01, -0.03], 1), ([0.04, 0.05, 0.03, 0.04], 2)],
)
def test_the_stated_error_is_that_of_its_powers(dark, drift, tmp_path):
    chip = LabChip(fm.clements(4), 0)

    def log(count):
        drives, ports, powers = chip.log(count)
        return drives, ports, 1e-3 * (powers * chip.rng.uniform(1, drift, (count, 1)) + dark)

    fm.save(tmp_path / "twin", fm.fit_twin(fm.clements(4), *log(1000)))
    twin, (drives, ports, powers) = fm.load(tmp_path / "twin"), log(2000)
    misses = twin.powers(drives, ports) - powers / powers.sum(axis=1, keepdims=True)
    assert abs(misses).sum(axis=1).mean() / 2 == pytest.approx(twin.error, rel=0.2)
    assert twin.error < 0.003 * drift**2
    assert ("the light alone" in twin.advice) == (drift > 1)
    assert_close(twin.dark_levels, 1e-3 * np.array(dark), 0.05)


@pytest.mark.parametrize("bend", [0, -0.0015])
@pytest.mark.parametrize("weak", [False, True])
def test_only_odd_heaters_are_blamed_whatever_their_ranges(weak, bend):
    chip, highest = LabChip(fm.clements(4), 1), np.full(16, 10.0)
    highest[[0, 5, 8, 12]] = 30, 5, 3, 4  # that at a port cannot be seen at all
    chip.bends[:] = bend
    chip.gains[1:, 0] = 0
    chip.gains[:, 6] *= 0.5 if weak else 1
    drives, ports = highest * np.sqrt(chip.rng.random((400, 16))), np.arange(400) % 4
    twin = fm.fit_twin(fm.clements(4), drives, ports, chip.measure(drives, ports))
    assert twin.suspects.keys() == ({6} if weak else set())


def test_far_too_few_records_are_refused():
    with pytest.raises(ValueError, match=r"at least 409 records.* there are 12; .* about 8,192"):
        fm.fit_twin(fm.clements(32), np.eye(12, 1024), range(12), np.eye(12, 32))


def test_an_overflow_code_among_the_drives_sets_no_limit():
    chip = LabChip(fm.clements(4), 0)
    drives, *rest = chip.log(200)
    drives[3, 7] = 9.9e37
    twin = fm.fit_twin(fm.clements(4), drives, *rest)
    assert chip.error(twin) < 0.003
    assert twin.limits.max() <= 10


def test_broken_parts_are_named():
    chip = LabChip(fm.clements(6), 3)
    chip.gains[:, [9, 24]] *= 0, 0.5
    chip.outputs[2] = 0
    twin = twin_of(chip, 400)
    assert chip.error(twin) < 0.005
    assert twin.suspects.keys() == {9, 24}
    assert twin.suspects[9] == "dead"
    assert "output 2 is dead" in twin.advice
    assert abs(twin.mesh(np.ones(36)).matrix()[2]).max() > 0.3  # its light is still there


@pytest.mark.filterwarnings("always:the twin is")
@pytest.mark.parametrize(("n", "least"), [(4, 8), (6, 7)])
@pytest.mark.slow
def test_weak_uneven_and_bent_heaters(n, least, recwarn):
    """With more ports such a chip is sometimes missed, but never in silence."""
    errors = []
    for seed in range(8):
        chip = LabChip(fm.clements(n), seed, span=np.pi)
        chip.gains *= chip.rng.uniform(0.2, 0.9, n * n)
        chip.bends = chip.rng.uniform(-0.0016, -0.00085, n * n)
        errors.append(chip.error(twin_of(chip, 500)))
    assert least <= np.sum(np.array(errors) < 0.005) == 8 - len(recwarn)


def test_some_shifters_have_no_heater_and_channels_have_their_own_units(rng):
    chip, heaters = LabChip(fm.clements(5), 5), rng.permutation(np.arange(5, 22))
    drives, units = (
        10 * np.sqrt(rng.random((600, 25))) * np.isin(range(25), heaters),
        rng.uniform(-3, 3, 17),
    )
    ports = rng.integers(0, 5, 600)
    powers = chip.measure(drives, ports)
    twin = fm.fit_twin(
        fm.clements(5), drives[:300, heaters] * units, ports[:300], powers[:300], heaters=heaters
    )
    assert not twin.suspects
    light = chip.light(drives, ports)
    assert_close(
        twin.powers(drives[:, heaters] * units, ports), light / light.sum(1)[:, None], 0.02
    )


def test_without_noise_it_is_exact_and_repeats():
    chip = LabChip(fm.clements(4), 6)
    chip.noise, log = 0, None
    first, second = (fm.fit_twin(fm.clements(4), *(log := log or chip.log(300))) for _ in range(2))
    assert chip.error(first) < 1e-4
    assert np.array_equal(first.gains, second.gains)


@pytest.mark.parametrize(
    ("design", "records", "noise", "advice"),
    [
        (fm.reck(5), 300, 1e-3, "another design would help"),
        (fm.clements(5), 14, 1e-3, "More records"),
        (fm.clements(5), 900, 0.015, "Less noise"),
    ],
)
@pytest.mark.slow
def test_a_poor_fit_warns_and_says_what_would_help(design, records, noise, advice):
    chip = LabChip(fm.clements(5), 7)
    chip.noise = noise
    with pytest.warns(UserWarning, match=f"% off on records.*{advice}"):
        fm.fit_twin(design, *chip.log(records))


@pytest.mark.slow
@pytest.mark.parametrize(("records", "far", "error"), [(512, False, 0.004), (4096, True, 0.01)])
def test_twelve_ports(records, far, error):
    chip = LabChip(fm.clements(12), 100, far)
    assert chip.error(twin_of(chip, records)) < error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drives": np.ones((20, 8))}, r"drives must have shape \(records, 9\).*heaters="),
        ({"drives": np.ones((20, 9))}, "same in every record"),
        ({"ports": [3] * 20}, r"from 0 to 2, but ports\[0\] is 3"),
        ({"ports": [0] * 19}, "one input for each row"),
        ({"powers": np.ones((20, 4))}, r"powers must have shape \(20, 3\)"),
        ({"powers": np.full((20, 3), np.nan)}, r"powers\[0, 0\] is nan"),
        ({"powers": np.full((20, 3), -20)}, "in dB"),
        ({"powers": np.zeros((20, 3))}, "records with light, but there are 0"),
        ({"powers": np.ones((20, 3))}, "powers are the same"),
        ({"powers": np.outer(range(20), [1, 0, 0])}, "only one detector"),
        ({"heaters": [0] * 9}, "shifter 0 to more than one"),
        ({"heaters": range(1, 10)}, r"heaters\[8\] is 9"),
        ({"limits": (1, 0)}, "above its highest"),
        ({"limits": (0, [1, 2])}, "each a number or 9"),
        ({"design": fm.clements(3, 0)}, "no MZIs"),
    ],
)
def test_bad_input_is_named(change, message):
    log = dict(zip(("drives", "ports", "powers"), LabChip(fm.clements(3), 0).log(20), strict=True))
    with pytest.raises(ValueError, match=message):
        fm.fit_twin(**{"design": fm.clements(3), **log, **change})
