"""Programming a twin, judged on the true chip; and measuring one live."""

import dataclasses
import tracemalloc

import numpy as np
import oracle
import pytest
from scipy.stats import unitary_group

import fastmesh as fm
from _fastmesh import checks
from benchmarks.report.lab import LabChip
from fastmesh.calibration.powers import assessment, driving, measuring
from fastmesh.calibration.powers.records import Records


def pair(design, records=400, **options):
    chip = LabChip(design, 0, **options)
    return chip, fm.fit_twin(design, *chip.log(records), limits=(0, 10))


@pytest.fixture(scope="module")
def five():
    return pair(fm.clements(5))


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("columns", [2, 4])
def test_the_true_chip_gets_the_matrix(cell, columns):
    chip, twin = pair(fm.clements(4, cell=cell))
    target = unitary_group.rvs(4, random_state=columns)[:, :columns]
    drives = twin.program(target)
    assert 0 <= drives.min() <= drives.max() <= 10
    assert chip.fidelity(drives, target) > 0.9999


def test_no_heater_could_be_a_turn_cooler(five):
    chip, twin = five
    for seed in range(5):
        drives = dataclasses.replace(twin, limits=twin.limits * 1.6).program(
            unitary_group.rvs(5, random_state=seed)
        )
        assert (chip.gains.diagonal() * (drives**2 + chip.bends * drives**4)).max() < 2.02 * np.pi
        assert not drives[:5].any()  # the screen only turns the ports


@pytest.mark.parametrize("limits", [(-10, 0), (-10, 3), (1, 10), (0, 1000)])
def test_other_limits(five, limits):
    chip, target = five[0], unitary_group.rvs(5, random_state=0)
    drives = dataclasses.replace(five[1], limits=np.outer(limits, np.ones(25))).program(target)
    assert limits[0] <= drives.min() <= drives.max() <= limits[1]
    assert chip.fidelity(drives, target) > 0.9999


def test_targets_of_powers(five):
    chip, twin = five
    reached = chip.light(np.tile(chip.log(1)[0], (5, 1)), np.arange(5)).T
    for target in (reached, np.eye(5, dtype=int)[::-1], np.array([[1, 2, 0, 3, 4]]).T):
        inputs = np.arange(target.shape[1])
        light = chip.light(np.tile(twin.program(target), (len(inputs), 1)), inputs).T
        assert abs(light / light.sum(0) - target / target.sum(0)).sum(0).mean() / 2 < 0.01


def test_what_is_out_of_reach_comes_with_its_distance():
    (chip, twin), target = pair(fm.clements(4), span=0.6 * np.pi), np.fft.fft(np.eye(4)) / 2
    with pytest.warns(UserWarning, match="cannot reach"):
        drives, error = twin.program(target, return_error=True)
    assert 0 <= drives.min() <= drives.max() <= 10
    assert chip.fidelity(drives, target) == pytest.approx(np.sqrt(1 - error**2), abs=0.005)
    assert chip.fidelity(drives, target) > max(chip.fidelity(d, target) for d in chip.log(300)[0])


def test_an_input_that_was_never_lit_is_not_promised():
    chip = LabChip(fm.clements(4), 0)
    drives = chip.log(200)[0]
    twin = fm.fit_twin(fm.clements(4), drives, 0, chip.measure(drives, [0] * 200), limits=(0, 10))
    assert "never lit, and the twin may be wrong for them: [1, 2, 3]" in twin.advice
    assert chip.fidelity(twin.program(column := np.full((4, 1), 0.5j)), column) > 0.9999
    with pytest.warns(UserWarning, match="never lit"):
        twin.program(np.eye(4))


def test_phases_that_powers_cannot_show_are_not_promised():
    chip, twin = pair(fm.butterfly(8))
    with pytest.warns(UserWarning, match="too few paths"):
        twin.program(chip.matrices(np.ones(len(chip.gains)))[0])


@pytest.mark.parametrize(
    ("target", "message"),
    [(np.eye(4), "shape of the chip"), (np.diag([1, 1, 0, 1, 1]), "column 2")],
)
def test_a_bad_target_is_named(five, target, message):
    with pytest.raises(ValueError, match=message):
        five[1].program(target)


def test_a_live_run_keeps_to_its_limits():
    chip, high = LabChip(fm.clements(4), 1), np.linspace(9, 11, 16)
    twin = fm.measure_twin(fm.clements(4), chip.measure, (0.5, high))
    assert chip.error(twin) < 0.004
    assert (twin.records.drives >= 0.5).all()
    assert (twin.records.drives <= high).all()


@pytest.mark.parametrize("fault", [KeyboardInterrupt, TimeoutError, None])
@pytest.mark.parametrize("after", [0, 37])
def test_a_broken_run_goes_on_to_the_same_twin(fault, after):
    chip, asked = LabChip(fm.clements(3), 2), []
    chip.noise = 0

    def measure(drives, port):
        asked.append(port)
        if len(asked) == after + 1 and fault:
            raise fault
        reading, drives[:] = chip.measure(drives, port), np.nan
        return reading * (np.nan if len(asked) == after + 1 else 1)

    with pytest.raises(fault or ValueError, match=f"has the {after} so far") as caught:
        fm.measure_twin(fm.clements(3), measure, (0, 10))
    resumed = fm.measure_twin(fm.clements(3), measure, (0, 10), records=caught.value.records)
    assert len(asked) == len(resumed.records.ports) + 1
    assert np.array_equal(resumed.gains, fm.measure_twin(fm.clements(3), measure, (0, 10)).gains)


@pytest.mark.slow
def test_a_run_on_the_wrong_design_ends_and_warns():
    chip = LabChip(fm.clements(4), 3)
    with pytest.warns(UserWarning, match="another design"):
        twin = fm.measure_twin(fm.reck(4), chip.measure, (0, 10), most=250)
    assert len(twin.records.ports) == 250


def test_a_run_that_could_not_be_fitted_takes_no_record(monkeypatch):
    monkeypatch.setattr(checks, "free_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match="a fit to 2,000 records would need") as refusal:
        fm.measure_twin(fm.clements(128), pytest.fail, (0, 5), most=2000)
    assert not len(refusal.value.records.ports)
    with pytest.raises(ValueError, match=r"at least 409 records.* most is 100"):
        fm.measure_twin(fm.clements(32), pytest.fail, (0, 5), most=100)


def test_a_run_that_has_no_memory_to_go_on_gives_its_twin(monkeypatch):
    def check_memory(design, channels, records):
        if records > 100:
            raise MemoryError("it would need more")

    chip = LabChip(fm.clements(3), 0)
    monkeypatch.setattr(measuring, "check_memory", check_memory)
    monkeypatch.setattr(
        assessment, "_noise_floor", lambda *_: 0.0
    )  # so that noise is never the limit
    with pytest.warns(UserWarning, match="no more records are taken, since it would need more"):
        twin = fm.measure_twin(fm.clements(3), chip.measure, (0, 10), tolerance=1e-9)
    assert (len(twin.records.ports), chip.error(twin) < 0.003) == (100, True)


def test_to_hand_over_the_records_takes_no_memory():
    taken = []

    def measure(drives, port):
        if len(taken) == 500:
            tracemalloc.start()
            raise MemoryError
        taken.append(drives)
        return np.ones(16)

    with pytest.raises(MemoryError) as failure:
        fm.measure_twin(fm.clements(16), measure, (0, 5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(failure.value.records.drives, taken)
    assert peak < np.array(taken).nbytes / 10


def test_programming_checks_its_memory_first_and_keeps_to_it(monkeypatch):
    design, rng = fm.clements(12, seed=0), np.random.default_rng(0)
    log = Records(rng.random((12, 144)), np.arange(12), np.ones((12, 12)))
    parts = np.arange(144), np.outer([0, 5], np.ones(144)), 0.3 * np.eye(144), np.zeros(144)
    twin = fm.Twin(design, *parts, np.ones(12), 0.0, "", {}, log)
    for target in (design.matrix(), abs(design.matrix()) ** 2):
        twin.program(target)  # which compiles
        tracemalloc.start()
        twin.program(target)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert 0.4 < peak / driving.bytes_needed(design, 12, 144) < 1
    monkeypatch.setattr(checks, "ALWAYS_FITS", 0)
    monkeypatch.setattr(checks, "free_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match="programming this twin would need"):
        twin.program(target)
