import json
import os
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, assert_close, field, scrambled

import fastmesh as fm
from fastmesh import paper, storage

FIXTURES = ROOT / "tests/fixtures"


def everything(rng):
    inner = fm.Network([fm.Kerr(0.3), fm.Dropout(0.2), fm.Linear(field(rng, 4, 3) / 3, "reck")])
    layers = [scrambled(fm.reck(3), rng, 0.1, 1), fm.Square(), inner, fm.ModReLU(0.05), fm.Abs()]
    layers += [fm.clements(4, 7, rng), fm.ElectroOptic(tap=0.3, gain=2, bias=1, trainable=True)]
    return fm.Network([*layers, fm.Select([3, 1]), fm.AbsSquared()])


def test_round_trips(tmp_path, rng):
    x = field(rng, 5, 3)
    single = scrambled(fm.clements(3, dtype=np.complex64), rng, 0.1, 1)
    for model in (everything(rng), single, fm.clements(3, 0), fm.Linear(np.ones((1, 3)))):
        fm.save(tmp_path / "model", model)
        loaded = fm.load(str(tmp_path / "model"))
        assert (type(loaded), repr(loaded)) == (type(model), repr(model))
        assert np.array_equal(loaded(x), model(x))
    assert os.listdir(tmp_path) == ["model"]


def test_version_1_files_still_open():
    """These files are never regenerated."""
    expected = json.loads((FIXTURES / "v1-expected.json").read_text())
    checkpoint = fm.load(FIXTURES / "v1-checkpoint.npz")
    assert_close(checkpoint.network(np.eye(3)), expected["output"])
    assert checkpoint.history == expected["history"]
    resumed = fm.fit(checkpoint, np.eye(3), np.ones((3, 2)), epochs=4, batch_size=2)
    assert_close(resumed.history["loss"][-1], expected["next_loss"], 1e-9)
    classifier = fm.load(FIXTURES / "v1-classifier.npz")
    assert_close(classifier.probabilities([[1, 2], [-3, 0.5]]), expected["probabilities"])
    assert (classifier.classes, classifier.features) == (("ünten", "oben"), ("a", "b"))


def test_version_2_files_still_open():
    expected = json.loads((FIXTURES / "v2-expected.json").read_text())
    assert_close(fm.load(FIXTURES / "v2-network.npz")(np.eye(4)), expected["network"])
    assert_close(abs(fm.load(FIXTURES / "v2-ensemble.npz").matrix()), expected["ensemble"])


def test_a_version_2_torch_state_still_opens():
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import MeshModule

    module = MeshModule(fm.butterfly(4, cell="3-mzi"))
    module.load_state_dict(torch.load(FIXTURES / "v2-torch.pt"))
    mesh = fm.load(FIXTURES / "v2-network.npz").layers[0]
    assert np.array_equal(module.to_mesh().matrix(), mesh.matrix())


def test_version_2_pickles_still_open():
    network, chips = pickle.loads((FIXTURES / "v2-pickles.pkl").read_bytes())
    expected = json.loads((FIXTURES / "v2-expected.json").read_text())
    assert_close(network(np.eye(4)), expected["network"])
    assert_close(abs(chips.matrix()), expected["ensemble"])


def test_version_3_files_and_pickles_still_open():
    expected = json.loads((FIXTURES / "v3-expected.json").read_text())
    chips, sim, gold = pickle.loads((FIXTURES / "v3-pickles.pkl").read_bytes())
    for ensemble in (chips, fm.load(FIXTURES / "v3-ensemble.npz")):
        assert_close(ensemble.matrix().real, expected["ensemble"])
        assert_close(ensemble.mesh.matrix().real, expected["mesh"])
    assert_close(sim.solve(np.ones((12, 12)))[6].real, expected["field"], 1e-9)
    whole = type(sim)(gold, pml=0, polarization="Hz").eps
    assert set(whole.round(6).ravel()) == {-10, 1}


def test_a_version_3_torch_state_still_opens():
    torch = pytest.importorskip("torch")
    from fastmesh.interop.torch import MeshModule

    module = MeshModule(fm.clements(3))
    module.load_state_dict(torch.load(FIXTURES / "v3-torch.pt"))
    expected = json.loads((FIXTURES / "v3-expected.json").read_text())
    assert_close(module.to_mesh().matrix().real, expected["mesh"])


def test_version_4_twins_still_open():
    expected = json.loads((FIXTURES / "v4-expected.json").read_text())
    pickled = pickle.loads((FIXTURES / "v4-twin.pkl").read_bytes())
    for twin in (fm.load(FIXTURES / "v4-twin.npz"), pickled):
        assert_close(twin.powers(np.arange(9), [0, 1, 2]), expected["powers"])
        assert (twin.suspects, twin.names[0], len(twin.records.ports)) == ({4: "dead"}, "V0", 60)
        assert (twin.dark_levels.tolist(), twin.input_powers.tolist()) == ([0] * 3, [1] * 3)


def test_version_5_twins_still_open():
    expected = json.loads((FIXTURES / "v5-expected.json").read_text())
    pickled = pickle.loads((FIXTURES / "v5-twin.pkl").read_bytes())
    for twin in (fm.load(FIXTURES / "v5-twin.npz"), pickled):
        assert_close(twin.powers(np.arange(9), [0, 1, 2]), expected["powers"])
        assert twin.dark_levels.tolist() == expected["dark_levels"]


@pytest.mark.parametrize("version", [4, 5])
def test_a_twin_needs_version_5_only_for_dark_levels(version, tmp_path):
    fm.save(tmp_path / "twin", fm.load(FIXTURES / f"v{version}-twin.npz"))
    with np.load(tmp_path / "twin") as archive:
        assert json.loads(archive["manifest"].tobytes())["version"] == version


PLAIN, THREE, SHIFTED = fm.reck(3), fm.reck(3, cell="3-mzi"), fm.reck(3).with_hardware(0, 0, 1)


@pytest.mark.parametrize(("layers", "version"), [([PLAIN], 1), ([THREE], 2), ([SHIFTED, THREE], 3)])
def test_a_file_has_the_oldest_version_that_can_describe_it(layers, version, tmp_path):
    fm.save(tmp_path / "model", fm.Network(layers))
    with np.load(tmp_path / "model") as archive:
        assert json.loads(archive["manifest"].tobytes())["version"] == version


@pytest.mark.parametrize("gradient", ["adjoint", "trim"])
def test_a_checkpoint_resumes_to_the_same_result(gradient, tmp_path, rng):
    network, x, labels = everything(rng), field(rng, 20, 3), rng.integers(0, 2, 20)
    options = {
        "loss": fm.SoftmaxCrossEntropy(),
        "optimizer": fm.Adam(lambda step: 0.1 / (1 + step)),
    }
    options |= {"batch_size": 6, "epochs": 6, "gradient": gradient, "validation": (x, labels)}

    def keep(result):
        if result.epochs == 2:
            fm.save(tmp_path / "checkpoint", result)

    whole = fm.fit(network, x, labels, callbacks=[keep], **options)
    resumed = fm.fit(fm.load(tmp_path / "checkpoint"), x, labels, **options)
    assert resumed.history == whole.history
    assert np.array_equal(resumed.network.parameters, whole.network.parameters)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, mesh = tmp_path / "model", fm.clements(3)
    fm.save(path, mesh)
    path.chmod(0o640)
    with pytest.raises(TypeError, match=r"model\.layers\[1\] cannot be saved.*Activation"):
        fm.save(path, fm.Network([mesh, fm.Activation(np.sin, np.cos)]))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left")))
        with pytest.raises(OSError, match=r"No space left.*model"):
            fm.save(path, fm.clements(4))
    assert os.listdir(tmp_path) == ["model"]
    assert np.array_equal(fm.load(path).phases, mesh.phases)
    (tmp_path / "link").symlink_to(path)
    fm.save(tmp_path / "link", fm.clements(4))
    assert (fm.load(path).n, path.stat().st_mode & 0o777) == (4, 0o640)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fm.save(tmp_path / "absent/model", mesh)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    fm.save(path, fm.fit(paper.xor_network(0), *paper.xor(), epochs=2))
    return path


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_cut_or_changed_file_is_refused_or_unharmed(saved, place, change):
    data, path = bytearray(saved.read_bytes()), saved.with_name("damaged")
    at = int(place * len(data))
    path.write_bytes(data[:at])
    with pytest.raises(ValueError, match="cut short"):
        fm.load(path)
    data[at] ^= change
    path.write_bytes(data)
    try:
        loaded = fm.load(path)
    except ValueError:
        return
    assert np.array_equal(loaded.network.parameters, fm.load(saved).network.parameters)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 9', "version 9 is newer.*upgrade"),
        ('"fastmesh"', '"other"', "not a fastmesh file"),
        ('"n": 3', '"n": 3000000000', "damaged: phases must have shape"),
        ('"depth": 3', '"depth": -1', "damaged: depth must be"),
        ('"square"', '"os.system"', "unknown type"),
        ('"array3"', '"array0"', "'array0' is missing"),
        ('"content": ', '"content": ' + "[" * 10**5, "not a fastmesh file"),
    ],
    ids=range(7),
)
def test_a_wrong_manifest(saved, tmp_path, old, new, message):
    with np.load(saved) as archive:
        arrays = dict(archive)
    text = arrays["manifest"].tobytes().decode().replace(old, new, 1)
    np.savez(tmp_path / "x.npz", **arrays | {"manifest": np.frombuffer(text.encode(), np.uint8)})
    with pytest.raises(ValueError, match=message):
        fm.load(tmp_path / "x.npz")


def test_foreign_and_oversized_files(saved, tmp_path, monkeypatch):
    path = tmp_path / "x.npz"
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="not a fastmesh file"):
        fm.load(path)
    np.savez(path, manifest=np.array([print], object))
    with pytest.raises(ValueError, match="never unpickled"):
        fm.load(path)
    with zipfile.ZipFile(path, "w") as archive, archive.open("manifest.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="claims 8,000,000,000,000 bytes, but it holds 0"):
        fm.load(path)
    monkeypatch.setattr(storage, "SIZE_LIMIT", 2000)
    np.savez_compressed(path, manifest=np.zeros(10**4))
    for call in (lambda: fm.load(path), lambda: fm.load(saved), lambda: fm.save(path, fm.reck(30))):
        with pytest.raises(ValueError, match="past the limit"):
            call()
