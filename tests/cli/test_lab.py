"""From a log to a table of drives."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import unitary_group

import fastmesh as fm
from benchmarks.report.lab import LabChip
from fastmesh.cli.console import write_table
from fastmesh.data.files import DataWarning
from fastmesh.data.logs import LogColumns, read_log
from fastmesh.data.table import TableOptions
from fastmesh.data.targets import read_matrix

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


def lines_of(log):
    return frame_of(log).to_csv(index=False).splitlines()


def read(lines, tmp_path, **given):
    (tmp_path / "log").write_text("\n".join(lines))
    return read_log(tmp_path / "log", TableOptions(), LogColumns(**given))


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("column", [0, 16, 20])
@pytest.mark.parametrize("cell", ["", "NaN", "inf", "-", "OVLD", "#DIV/0!", "1.#QNAN", None])
def test_a_record_that_lacks_a_value_is_left_out(cell, column, header, log, tmp_path):
    """None stands for a row that ends there."""
    lines = lines_of(log)
    cells = lines[5].split(",")
    lines[5] = ",".join(
        cells[: column or 1] if cell is None else [*cells[:column], cell, *cells[column + 1 :]]
    )
    with pytest.warns(DataWarning, match=f"row {5 + header} is left out for a missing value"):
        found = read(lines[not header :], tmp_path)
    for values, expected in zip(found, log, strict=False):
        np.testing.assert_allclose(values, np.delete(expected, 4, axis=0), 1e-12)


@pytest.mark.parametrize("title", [[], ["Chip 7"]])
@pytest.mark.parametrize("unit", ["", "-", "1"])
def test_units_remarks_and_a_repeated_header(unit, title, log, tmp_path):
    top, *rows = lines_of((*log[:2], 10 * np.log10(abs(log[2]))))
    units = ",".join(["V"] * 16 + [unit] + ["dBm"] * 4)
    lines = [*title, top, units, *rows[:9], "paused for lunch", top, units, *rows[9:], "end"]
    with pytest.warns(DataWarning, match=rf"5 rows \({2 + len(title)}, .*\) are left out as text"):
        found = read(lines, tmp_path)
    np.testing.assert_allclose(found.drives, log[0], 1e-12)
    np.testing.assert_allclose(found.powers, abs(log[2]) / log[2].max())
    assert (found.ports.tolist(), found.names[0]) == (log[1].tolist(), "V0")


def test_one_lit_input_and_ranges_that_run_down(log, tmp_path):
    frame = frame_of(log).drop(columns="input")
    for header, given in [(True, {}), (False, {"powers": "17-20"})]:
        lines = frame.to_csv(index=False, header=header).splitlines()
        found = read(lines, tmp_path, only_input=3, first_input=1, **given)
        assert found.ports.tolist() == [2] * 30
        np.testing.assert_allclose(found.powers, log[2], 1e-12)
    found = read(lines, tmp_path, only_input=0, drives="16-9,1-8")
    np.testing.assert_allclose(found.drives, log[0][:, [*range(15, 7, -1), *range(8)]], 1e-12)


def target(text, tmp_path, **options):
    (tmp_path / "target").write_text(text.replace("|", "\n"))
    return read_matrix(tmp_path / "target", TableOptions(**options), 3).tolist()


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize(
    "text",
    [
        "My target|in1,in2|5,6|7,8j|9,0",
        "My target,|in1,in2|5,6|7,8j|9,0|saved today,",
        ",in1,in2|out1,5,6|out2,7,8j|out3,9,0",
        "in1,in2|a,5,6|b,7,8j|c,9,0",
        ",0,1|0,5,6|1,7,8j|2,9,0",
        "0,1|5,6|7,8j|9,0",
        "A title|1,2|5,6|7,8j|9,0",
        "chip,3|output,in1,in2|1,5,6|2,7,8j|3,9,0",
        "Ziel, neu;;|;E1;E2|A1;5,0;6|A2;7;8,0j|A3;9;0",
        "# from numpy|5 6|7 8j|9 0",
    ],
)
def test_targets_with_titles_and_labels(text, header, tmp_path):
    assert target(text, tmp_path, header=header) == [[5, 6], [7, 8j], [9, 0]]


@pytest.mark.parametrize(
    "text", ["5,6,1,|7,8,2,|9,0,3,", ",5,6,1|,7,8,2|,9,0,3", "0,5,6,1|1,7,8,2|2,9,0,3"]
)
def test_a_whole_matrix_leaves_no_doubt_about_other_columns(text, tmp_path):
    assert target(text, tmp_path) == [[5, 6, 1], [7, 8, 2], [9, 0, 3]]


def test_a_column_that_may_count_the_rows_is_named(tmp_path):
    with pytest.warns(DataWarning, match="column 1 may only count the rows"):
        assert target("1,5|2,7|3,9", tmp_path) == [[1, 5], [2, 7], [3, 9]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,6,|7,8,|9,0,", "column 3 is empty"),
        ("a,b,c|5,6|7,8|9,0", "column 3 is empty"),
        ("5,,6|7,,8|9,,0", "column 2 is empty"),
        ("5,6|7|9,0", "row 2, column 2: the cell is empty"),
        ("nan,6|nan,8|nan,0", "row 1, column 1: 'nan' is not"),
        ("4,4|5,6|7,8|9,0", "4 rows of numbers, but the chip has 3 outputs; if the first is a"),
        ("a,b|c,d", "no row has a number"),
    ],
)
def test_a_target_in_doubt_is_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        target(text, tmp_path)


@pytest.mark.parametrize("text", ["a\r=1+1", "a\n=1+1", "a\r\n=1", 'a"\r,b', "a\r"])
def test_a_line_break_stays_in_its_cell(text, tmp_path):
    write_table(tmp_path / "table", rows := [("channel", "drive"), (text, "1"), ("b", "2")])
    with (tmp_path / "table").open(newline="", encoding="utf-8-sig") as file:
        assert [*map(tuple, csv.reader(file))] == rows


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
            lambda f: f.assign(P1=f.P1.where(f.index % 3 != 2)),
            [],
            "row 4, column 19 ('P1'): a value is missing here, and in 10 of the 30",
        ),
        (
            lambda f: f.assign(V2=f.V2.astype(object).where(f.index != 2, "1.5 mV")),
            [],
            "row 4, column 3 ('V2'): '1.5 mV'",
        ),
        (
            lambda f: f.rename(columns={"P0": "P0 (dBm)"}),
            [],
            "column 19 ('P1'): other powers are in dB",
        ),
        (lambda f: f.drop(columns="input"), ["--only-input", 4], "must be from 0 to 3"),
        (
            lambda f: f.drop(columns="V15"),
            [],
            "15 columns of drives, 'V0' to 'V14', but the design has 16",
        ),
        (lambda f: f.drop(columns="input"), [], "pass --input, or --only-input"),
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
    assert read_matrix(tmp_path / "target", TableOptions(), 2).tolist() == [[1, -2 + 0.5j], [3j, 4]]


@pytest.mark.filterwarnings("default:the twin is")
@pytest.mark.slow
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
    Path("target.csv").write_text("1,0\n0,(0.5)\n0,0\n0,0")
    assert "row 2, column 2: '(0.5)'" in cli("program", "twin.npz", "target.csv")[2]
    code, _, errors = cli("calibrate", "log.csv", "--layout", "reck")
    assert (code, "another design would help" in errors) == (1, True)
