"""The examples show what the manual says that they show."""

import runpy

import numpy as np
import pytest
from support import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_in_situ_training_beats_copying():
    scores, _, pulses = example("in_situ_or_copy")["study"]([0.2], 1, 15)[:, 0, 0]
    copied, corrected, in_situ, programmed = scores
    assert copied < corrected < min(in_situ, programmed)
    assert in_situ > 0.85
    assert 0 < 100 * pulses[3] < pulses[2]


def test_a_log_leads_to_a_programmed_chip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert example("lab_chip")["main"]() > 0.9999


@pytest.mark.slow
def test_bandwidth():
    script = example("bandwidth")
    curve = script["simulated_coupler"]()
    assert abs(np.interp(1.55, *curve)) < 2e-3
    assert (np.diff(curve[1]) > 0).all()  # modes spread at longer wavelengths
    small, large = (script["bandwidth"](script["errors"](n, curve)) for n in (4, 16))
    assert 0 < large < small / 1.5


@pytest.mark.slow
def test_gradient_quality(tmp_path, monkeypatch):
    script = example("gradient_quality")
    assert script["error"]("trim", photons=3e4) == pytest.approx(0.1, rel=0.25)
    assert script["error"]("trim", uneven_db=0.4) == pytest.approx(0.1, rel=0.25)
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "out.png")])
    script["main"]()
    assert (tmp_path / "out.png").exists()


@pytest.mark.slow
def test_the_designed_bend_transmits():
    pytest.importorskip("torch")
    script = example("inverse_design")
    sim, _ = script["design"]()
    assert abs(sim.s_matrix(script["PORTS"])[1, 0]) ** 2 >= 0.95
    assert len(set(sim.eps[script["REGION"]].round(9).ravel())) == 2


def test_architectures_differ_once_corrected():
    errors = example("architectures")["study"](64, [0.03], 10)
    before, after = np.sqrt(np.mean(errors**2, axis=(2, 3))).T
    assert before == pytest.approx(0.03 * np.sqrt(63 * np.array([2, 3, 2])), rel=0.05)
    clements, three_mzi, butterfly = after
    assert 1e-4 < three_mzi < butterfly < clements < before.min() / 5


def test_the_hybrid_model_trains_alike_in_torch():
    pytest.importorskip("torch")
    script = example("hybrid_torch")
    ours, plain = (script["train"](script[kind], 5) for kind in ("MeshModule", "PlainMesh"))
    assert ours[:2] == pytest.approx(plain[:2], rel=1e-6)
    assert ours[1] > 0.85


@pytest.mark.slow
def test_the_hybrid_model_trains_alike_in_jax():
    jax = pytest.importorskip("jax")
    script = example("hybrid_jax")
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        ours, plain = (script["train"](script[kind], 5) for kind in ("propagate", "plain"))
    assert ours[:2] == pytest.approx(plain[:2], rel=1e-6)
    assert ours[1] > 0.85
