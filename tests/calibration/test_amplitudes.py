"""Twins, against the chips' hidden hardware."""

import numpy as np
import oracle
import pytest
from scipy.stats import unitary_group
from support import architecture, assert_close, differences, field, scrambled

import fastmesh as fm
from fastmesh.calibration.amplitudes import fitting, measuring, model


class Opaque:
    """Only the protocol, with monitors of unknown gain."""

    def __init__(self, chip, gains=1.0):
        self.n, self.read_powers = chip.n, lambda: gains * chip.read_powers()
        for name in ("set_phases", "send_forward", "send_backward", "read_ports"):
            setattr(self, name, getattr(chip, name))


def fabricated(design, rng):
    return scrambled(design, rng, 0.03, 0.3, offsets=True)


def miss(model, true, rng):
    """The worst relative error at three random settings."""
    settings = rng.uniform(0, 2 * np.pi, (3, true.phases.size))
    a, b = (np.array([m.with_phases(p).matrix() for p in settings]) for m in (model, true))
    return (np.linalg.norm(a - b, axis=(1, 2)) / np.linalg.norm(b, axis=(1, 2))).max()


@pytest.mark.parametrize(("photons", "limit"), [(1e7, 0.01), (None, 1e-6)])
@pytest.mark.slow
def test_twenty_chips_of_16_ports(photons, limit):
    for rng in map(np.random.default_rng, range(20)):
        true = fabricated(fm.clements(16), rng)
        chip = fm.SimulatedChip(true, photons=photons, seed=rng)
        found = fm.calibrate(Opaque(chip, rng.uniform(0.1, 9, 256)), fm.clements(16))
        assert miss(found, true, rng) < limit
        assert chip.measurements < 400


@pytest.mark.parametrize("cell", oracle.CELLS)
@pytest.mark.parametrize("layout", ["clements", "reck", "butterfly", "fft", "random"])
def test_every_architecture(layout, cell, rng):
    design = architecture(layout, 8, cell, rng)
    true = fabricated(design, rng)
    assert miss(fm.calibrate(fm.SimulatedChip(true), design), true, rng) < 1e-6


@pytest.mark.parametrize("design", [fm.clements(1), fm.clements(2), fm.clements(3, 0)])
def test_the_smallest_chips(design, rng):
    true = fabricated(design, rng)
    assert miss(fm.calibrate(fm.SimulatedChip(true), design), true, rng) < 1e-6


def test_what_can_be_seen_is_recovered(rng):
    true = fabricated(fm.clements(6), rng)
    found = fm.calibrate(fm.SimulatedChip(true), fm.clements(6))
    assert_close(np.exp(1j * found.phase_offset), np.exp(1j * true.phase_offset), 1e-8)
    assert_close(found.splitter_error, true.splitter_error, 1e-8)
    # Loss can move through an MZI, but not off the waveguides altogether.
    assert found.loss_db.sum() == pytest.approx(true.loss_db.sum())


def test_from_a_design_to_a_working_chip(rng):
    design, target = fm.clements(8, seed=rng), unitary_group.rvs(8, random_state=rng)
    flaws = {"photons": 1e8, "random_offset": 2 * np.pi, "port_phase_error": 0.5, "seed": rng}
    chip = fm.SimulatedChip(design.with_hardware(rng.normal(0, 0.03, (28, 2)), 0.5), **flaws)
    found = fm.calibrate(chip, design, power=0.1)
    chip.send_forward(np.eye(8))
    assert_close(chip.read_ports().T, found.matrix(), 0.01)  # it was left at the design's phases
    chip.set_phases(fm.program(found, target).phases)
    chip.send_forward(np.eye(8))
    assert_close(chip.read_ports().T, 10 ** (-4 / 20) * target, 0.01)


def test_noise_is_met_with_more_pulses_and_the_error_is_honest(rng):
    true = fabricated(fm.clements(8), rng)
    chip = fm.SimulatedChip(true, photons=3e3, seed=rng)
    found, error = fm.calibrate(chip, fm.clements(8), return_error=True)
    assert chip.measurements > 400
    assert error / 2 < miss(found, true, rng) < 1.5 * error <= 0.015
    chip = fm.SimulatedChip(true, photons=3e3, seed=rng)
    with pytest.warns(UserWarning, match="too noisy for 150 pulses"):
        fm.calibrate(chip, fm.clements(8), pulses=150)
    assert chip.measurements == 150


@pytest.mark.parametrize(
    "flaw", [{"crosstalk": 0.005}, {"phase_bits": 6}, {"port_amplitude_error": 0.1}]
)
def test_a_chip_that_the_model_does_not_explain(flaw, rng):
    chip = fm.SimulatedChip(fabricated(fm.clements(8), rng), photons=1e7, seed=rng, **flaw)
    with pytest.warns(UserWarning, match="does not explain the chip"):
        assert 0.01 < fm.calibrate(chip, fm.clements(8), return_error=True)[1] < 0.2


def test_a_design_of_the_wrong_kind(rng):
    with pytest.warns(UserWarning, match="another layout or cell"):
        fm.calibrate(fm.SimulatedChip(fm.reck(4)), fm.clements(4))


def test_a_false_minimum_is_left_behind(rng, monkeypatch):
    guesses = [lambda design, *_: rng.uniform(0, 1, model.parameters_of(design).size)]
    monkeypatch.setattr(
        measuring,
        "first_guess",
        lambda *a: (guesses.pop() if guesses else fitting.first_guess)(*a),
    )
    true = fabricated(fm.clements(12), rng)
    chip = fm.SimulatedChip(true)
    assert miss(fm.calibrate(chip, fm.clements(12)), true, rng) < 1e-6
    assert chip.measurements == 32 + 2 * 72


def test_the_misfit_against_the_dense_model(rng):
    mesh = scrambled(architecture("random", 5, "symmetric", rng), rng, 0.1, 1, offsets=True)
    phases, powers = rng.uniform(0, 7, (2, 11, mesh.phases.size))
    sent, received = field(rng, 2, 11, 5)
    misfit = model.PulseMisfit(mesh, model.Pulses(phases, sent, received, powers))
    passes = [oracle.forward(mesh.with_phases(p), x) for p, x in zip(phases, sent, strict=True)]
    y, amplitudes = map(np.array, zip(*passes, strict=True))
    at_monitors = 5 * np.sum((abs(amplitudes) ** 2 - powers / powers.mean(axis=0) / 5) ** 2)
    value, gradient = misfit(parameters := model.parameters_of(mesh), True, True)
    assert value == pytest.approx((np.sum(abs(y - received) ** 2) + at_monitors) / 2, 1e-12)
    assert_close(gradient, differences(lambda p: misfit(p, True, True)[0], parameters), 1e-7)


def test_errors():
    design = fm.clements(3)
    with pytest.raises(ValueError, match="chip has 4 ports, but design has 3"):
        fm.calibrate(fm.SimulatedChip(fm.clements(4)), design)
    with pytest.raises(TypeError, match="chip must be"):
        fm.calibrate(design, design)
    with pytest.raises(ValueError, match="pulses must be at least 38"):
        fm.calibrate(fm.SimulatedChip(design), design, pulses=10)
    with pytest.raises(ValueError, match="no light"):
        fm.calibrate(fm.SimulatedChip(design.with_hardware(0, 5000)), design)
    with pytest.raises(ValueError, match=r"read_powers\(\) must be finite"):
        fm.calibrate(Opaque(fm.SimulatedChip(design), np.nan), design)
