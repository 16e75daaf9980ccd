"""From a log to a table of drives."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import unitary_group

import fastmesh as fm
from benchmarks.report.lab import LabChip
from fastmesh.data.logs import LogColumns, read_log, read_matrix
from fastmesh.data.table import TableOptions

pytestmark = pytest.mark.filterwarnings("ignore::fastmesh.data.files.DataWarning")


def frame_of(log, drive="V{}", port="input", power="P{}", first=0):
    drives, ports, powers = log
    columns = {drive.format(k + first): values for k, values in enumerate(drives.T)}
    columns[port] = ports + first
    return pd.DataFrame(columns | {power.format(k + first): p for k, p in enumerate(powers.T)})


@pytest.fixture
def log():
    return LabChip(fm.clements(4), 0).log(30)


@pytest.mark.parametrize(
    "write",
    [
        lambda log, path: frame_of(log).to_csv(path),
        lambda log, path: frame_of(log).to_csv(path, header=False, index=False),
        lambda log, path: np.savetxt(path, np.column_stack(log)),
        lambda log, path: frame_of(log).sort_index(axis=1).to_csv(path, index=False),
        lambda log, path: frame_of(log, "I{} (mA)", "Input port", "PD{} [µW]", 1).to_csv(
            path, sep=";", decimal=",", index=False, encoding="cp1252"
        ),
        lambda log, path: (
            frame_of(log, "heater_{}_V", "switch", "out_{}")
            .assign(switch=[f"in{k}" for k in log[1]], time="2024-01-01 10:00:00", T_chip=25.1)
            .to_csv(path, sep="\t", index=False, encoding="utf-16")
        ),
    ],
)
def test_logs_as_they_are_saved(write, log, tmp_path):
    write(log, tmp_path / "log")
    for found, expected in zip(
        read_log(tmp_path / "log", TableOptions(), LogColumns()), log, strict=False
    ):
        np.testing.assert_allclose(found, expected, 1e-12)


def test_decibels_and_named_columns(log, tmp_path):
    frame = frame_of((log[0], log[1], 10 * np.log10(abs(log[2]))), power="ch{} (dBm)")
    frame.columns = [
        *(f"{kind}{k}" for kind in ("phi", "theta") for k in range(8)),
        *frame.columns[16:],
    ]
    frame.to_csv(tmp_path / "log", index=False)
    found = read_log(tmp_path / "log", TableOptions(), LogColumns("theta,phi", "17", "ch"))
    np.testing.assert_allclose(found.drives, np.roll(log[0], 8, axis=1))
    np.testing.assert_allclose(found.powers, abs(log[2]) / log[2].max())


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (
            lambda f: f.assign(input=f.input.where(f.index != 6, 7)),
            [],
            "row 8, column 17 ('input'): '7'",
        ),
        (
            lambda f: f.assign(P1=f.P1.where(f.index != 2)),
            [],
            "row 4, column 19 ('P1'): the cell is",
        ),
        (
            lambda f: f.drop(columns="V15"),
            [],
            "15 columns of drives, 'V0' to 'V14', but the design has 16",
        ),
        (lambda f: f.drop(columns="input"), [], "pass --input"),
        (lambda f: f.assign(I0=1.5, I1=2.5), [], "'I0' to 'I1'); name them with --drives"),
        (lambda f: f, ["--heaters", "1-3"], "a number for each of the 16 columns"),
        (lambda f: f, ["--drives", "V", "--powers", "15-21"], "two roles"),
        (lambda f: f, ["--save", "log.csv"], "would overwrite an input"),
        (lambda f: f, ["--design", "mesh"], "4 columns of powers, but the design 5"),
    ],
)
def test_a_log_that_does_not_fit(cli, log, change, flags, message):
    change(frame_of(log)).to_csv("log.csv", index=False)
    fm.save("mesh", fm.clements(5))
    code, _, errors = cli("calibrate", "log.csv", *flags)
    assert code == 1
    assert message in errors


@pytest.mark.parametrize(
    "text", ["1,-2+0.5i\n3e0j,4", "(1+0j) (-2+0.5j)\n(0+3j) (4+0j)", "1;-2 + 0,5i\n3i;4,0"]
)
def test_complex_targets(text, tmp_path):
    (tmp_path / "target").write_text(text)
    assert read_matrix(tmp_path / "target", TableOptions()).tolist() == [[1, -2 + 0.5j], [3j, 4]]


@pytest.mark.filterwarnings("default:the twin is")
def test_from_a_log_to_drives(cli):
    chip, target = LabChip(fm.clements(4), 1), unitary_group.rvs(4, random_state=0)
    chip.gains[:, 14] = 0
    frame_of(chip.log(300)).to_csv("log.csv", index=False)
    code, out, _ = cli("calibrate", "log.csv", "--limits", 0, 10, "--save", "twin.npz")
    assert (code, out.splitlines()[-1]) == (0, "suspect heater V14: dead")
    assert Path("fastmesh-output/calibration.png").exists()
    np.savetxt("target.csv", target, delimiter=",")
    assert cli("program", "twin.npz", "target.csv", "--out", "drives.csv")[0] == 0
    names, drives = zip(
        *csv.reader(Path("drives.csv").read_text("utf-8-sig").splitlines()), strict=True
    )
    assert names[:2] == ("channel", "V0")
    assert chip.fidelity(np.array(drives[1:], float), target) > 0.9999
    np.save("target.npy", target)
    assert cli("program", "twin.npz", "target.npy")[1] == Path("drives.csv").read_text("utf-8-sig")
    Path("target.csv").write_text("1,0\n0,(0.5)")
    assert "row 2, column 2: '(0.5)'" in cli("program", "twin.npz", "target.csv")[2]
    code, _, errors = cli("calibrate", "log.csv", "--layout", "reck")
    assert (code, "another design would help" in errors) == (1, True)
