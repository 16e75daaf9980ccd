"""What `make regress` and `fastmesh bench --against` conclude from given timings."""

import itertools
import json
import math
from pathlib import Path

import pytest
from support import ROOT, run_python

from benchmarks import codes, workloads
from benchmarks.gate import comparison, trial
from benchmarks.gate.verdict import verdict
from fastmesh.cli import bench
from fastmesh.timing import reports
from fastmesh.timing.rounds import change_of


@pytest.mark.parametrize("scatter", [0.01, 0.03, 0.1])
@pytest.mark.parametrize(("truth", "wrong"), [(1.0, "slower"), (1.1, "ok")])
def test_rounds_until_a_verdict_rarely_give_the_wrong_one(truth, wrong, scatter, rng):
    verdicts = []
    for logs in rng.normal(math.log(truth), scatter, (200, 30)).tolist():
        found = (change_of(logs[:rounds]).verdict for rounds in range(1, 31))
        verdicts.append(next((v for v in found if v != "cannot tell"), "cannot tell"))
    assert verdicts.count(wrong) <= 6
    assert scatter > 0.05 or "cannot tell" not in verdicts


PASSED, UNDECIDED, BROKEN, SLOWER = 0, 0, 1, 3  # as `fastmesh bench --against` has released them
GOOD = {"time": [1.0, 0.97, 1.03], "verdict": "ok", "memory": 1.0, "problems": []}
UNSURE = GOOD | {"verdict": "cannot tell"}


@pytest.mark.parametrize(
    ("row", "code", "text"),
    [
        (GOOD, PASSED, "| vjp | +0% (-3% to +3%) | +0% | ok |"),
        (GOOD | {"time": [1.1, 1.06, 1.14], "verdict": "slower"}, SLOWER, "FAILED (vjp with AVX2)"),
        (UNSURE | {"time": [1.0, 0.8, 1.25]}, UNDECIDED, "CANNOT TELL (vjp with AVX2)"),
        (UNSURE | {"time": [1.0, 0, math.inf]}, UNDECIDED, "too few rounds"),
        (GOOD | comparison._memory(10**6, 11 * 10**5), SLOWER, "+10% | **more memory**"),
        ({"problems": ["fails: KeyError"]}, BROKEN, "**fails: KeyError**"),
        ({"problems": [], "note": "not compared"}, PASSED, "not compared"),
    ],
)
def test_the_verdict(row, code, text):
    found = verdict(
        {"AVX-512": {"vjp": GOOD}, "AVX2": {"forward": GOOD, "vjp": row}}, "a" * 40, "b" * 40
    )
    assert found[0] == code
    assert text in found[1]


@pytest.mark.parametrize(("scatter", "most"), [(0.03, 0), (0.06, 4)])
@pytest.mark.parametrize(("truth", "wrong"), [(1.0, "slower"), (1.25, "ok")])
def test_a_cell_of_the_map_rarely_gets_the_wrong_verdict(truth, wrong, scatter, most, rng):
    verdicts = []
    for logs in rng.normal(math.log(truth), scatter, (500, 20)).tolist():
        found = (comparison.verdict_on_cell(logs[:rounds]) for rounds in range(1, 21))
        verdicts.append(next(v for v in found if v != "cannot tell"))
    assert verdicts.count(wrong) <= most * (truth > 1)


def test_the_map_is_dense_and_one_slow_cell_fails():
    assert max(b / a for a, b in itertools.pairwise(workloads.MAP_BATCHES)) <= 3
    rows, name = dict.fromkeys(workloads.MAP, GOOD), "vjp at n = 64, B = 12"
    assert verdict({"AVX2": rows}, "a", "b")[0] == PASSED
    slow = GOOD | {"time": [1.3, 1.2, 1.4], "verdict": "slower"}
    code, text = verdict({"AVX2": rows | {name: slow}}, "a", "b")
    assert (code, text.count(name)) == (SLOWER, 2)
    assert "| vjp, n = 64 | +0% | +0% | +0% | +30% | +0% |" in text


@pytest.mark.slow
def test_avx2_code_has_sixteen_narrow_registers():
    if "AVX2" not in codes.kinds():
        pytest.skip("this CPU has no AVX2")
    code = """
        import re, tempfile, os
        os.environ["NUMBA_CACHE_DIR"] = (folder := tempfile.TemporaryDirectory()).name
        import numpy as np
        from fastmesh.kernels.entries.from_python import fill_phasors
        fill_phasors(np.ones(9), np.zeros((2, 17)))
        text = fill_phasors.inspect_asm(fill_phasors.signatures[0])
        assert "zmm" not in text and max(map(int, re.findall(r"ymm(\\d+)", text))) < 16
    """
    run_python(code, **codes.kinds()["AVX2"])


def test_the_faults_of_the_trial_still_apply():
    for _, file, old, _ in trial.FAULTS.values():
        assert old is None or (ROOT / file).read_text("utf-8").count(old) == 1


@pytest.fixture
def timed(cli, monkeypatch):
    """Run `bench` on a clock that gives the vjp these times, pass after pass."""

    real = reports.probed

    def run(*flags, vjp=(1.0,), machine=1.0):
        slowdowns, times = itertools.cycle(vjp), {}

        def probed(calls, seconds):
            times.update(dict.fromkeys(calls.values(), machine))
            times[calls["vjp_seconds"]] *= next(slowdowns)
            return real(calls, seconds)

        def compare(calls, *_):
            return {name: times[call] for name, call in calls.items()}

        def one_call(call):
            return (times.get(call, machine),) * 2

        monkeypatch.setattr(reports, "probed", probed)
        monkeypatch.setattr(bench, "compare", compare)
        monkeypatch.setattr(reports, "one_call", one_call)
        return cli("bench", "--seconds", 1e-9, *flags)

    Path("old.json").write_text(run("--sizes", 4, "--cell", "3-mzi", "--json")[1], "utf-16")
    return run


@pytest.mark.parametrize(
    ("clock", "code", "text"),
    [
        ({}, 0, "No slowdown."),
        ({"vjp": (1.1,)}, 3, "+10% (+4% to +16%)"),
        ({"vjp": (0.5,)}, 0, "-50%"),
        ({"vjp": (2, 1, 1, 1, 1)}, 0, "cannot tell"),  # a slow spell
        ({"machine": 1.5}, 0, "+0% (-27% to +36%)"),
        ({"machine": 1.5, "vjp": (1.5,)}, 3, "SLOWER"),
    ],
)
def test_against(clock, code, text, timed):
    found = timed("--against", "old.json", **clock)
    assert found[0] == code
    assert text in found[1]
    assert "3-mzi cells" in found[1]
    assert "machines differ" not in found[1]


def test_against_a_report_of_version_0_1_from_another_machine(timed):
    row = {"n": 4, "batch": 64, "forward_seconds": 0.5, "vjp_seconds": 1, "dense_seconds": 1}
    report = {"cpu": "Z80", "threads": 1, "dtype": "complex64", "results": [row]}
    Path("old.json").write_text(json.dumps(report))
    assert "machines differ, which may explain it: cpu Z80" in timed("--against", "old.json")[1]
    code, out, _ = timed("--against", "old.json", "--json", "--sizes", 4, 6)
    report = json.loads(out)
    assert (code, report["dtype"], report["against"]["verdict"]) == (3, "complex64", "slower")
    assert ["changes" in row for row in report["results"]] == [True, False]


def test_reports_that_cannot_be_compared(timed):
    assert "has none of these sizes" in timed("--against", "old.json", "--sizes", 8)[2]
    assert "leave out --cell" in timed("--against", "old.json", "--cell", "mzi")[2]
    assert "No such file" in timed("--against", "gone.json")[2]
    for text in ("n batch", "[]", '{"results": [{"n": 4}]}', '{"results": 1}'):
        Path("old.json").write_text(text)
        code, _, message = timed("--against", "old.json")
        assert (code, "not a report of fastmesh bench --json" in message) == (1, True)
