"""`fastmesh bench --against PYTHON`, with real workers on a clock that the workload sets."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from fastmesh.timing import pairs, passes, upgrade

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the other Python is a shell script")


@pytest.fixture
def against(cli, tmp_path, monkeypatch):
    """The other environment is this one with OLD set. Its launcher is chatty."""
    (tmp_path / "old/bin").mkdir(parents=True)
    python = tmp_path / "old/bin/python"
    python.write_text(f'#!/bin/sh\nprintf hello\nOLD=1 exec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    monkeypatch.setattr("fastmesh.timing.rounds._MOST_EXACT", 0)

    def run(code, *flags):
        Path("mine.py").write_text("import os, sys, time\n" + textwrap.dedent(code))
        return cli("bench", "--against", "old", *flags)

    return run


def test_a_slowdown_of_one_function_among_two(against):
    code = """
        now = [0.0]
        time.perf_counter = time.thread_time = lambda: now[0]
        def level():
            print("noise"), os.write(1, b'{"answer": 1}\\n'), sys.stdin.read()
            now[0] += 1000
        def slowed():
            now[0] += 1000 if "OLD" in os.environ else 1100
        if __name__ == "__main__":
            raise SystemExit("this is for a script")
    """
    flags = "--workload", "mine.py:level", "--workload", "mine.py:slowed", "--json"
    exit_code, out, _ = against(code, *flags)
    report = json.loads(out)
    assert (exit_code, report["against"]["verdict"]) == (3, "slower")
    found = [(row["verdict"], round(row["ratio"], 3), row["rounds"]) for row in report["results"]]
    assert found == [("ok", 1.0, 4), ("slower", 1.1, 4)]
    text = upgrade.table(report)
    assert "mine.py:slowed  +10% (+6% to +14%)" in text
    assert text.endswith("SLOWER than before.")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def g(): pass", "has no attribute 'f'"),
        ("def f(): os.environ['OLD']", f"{sys.executable} cannot run mine.py:f: KeyError"),
        ("def f(): sys.exit(4)", "old/bin/python cannot run mine.py:f: SystemExit: 4"),
        ("def f(): os._exit(9)", "old/bin/python ended early, with code 9"),
    ],
)
@pytest.mark.slow
def test_a_workload_that_fails_is_named(against, code, message):
    exit_code, out, err = against(code, "--workload", "mine.py:f")
    assert (exit_code, out) == (1, "")
    assert message in err


def test_wrong_flags(against, cli):
    assert "FILE.py:FUNCTION" in against("", "--workload", "mine.py")[2]
    assert "gone.py" in against("", "--workload", "gone.py:f")[2]
    assert "leave out --sizes" in against("", "--workload", "mine.py:f", "--sizes", 4)[2]
    assert "--workload needs --against" in cli("bench", "--workload", "mine.py:f")[2]
    assert "no Python in it" in cli("bench", "--against", "old/bin")[2]
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "bare"], check=True)
    assert "cannot import fastmesh: ModuleNotFoundError" in cli("bench", "--against", "bare")[2]


@pytest.mark.parametrize("layout", passes.LAYOUTS)
def test_the_workers_find_the_meshes(layout):
    workloads = upgrade.mesh_workloads([(2, 4)], layout, "3-mzi", "complex64")
    assert [*workloads] == ["forward, n = 4, batch = 2", "vjp, n = 4, batch = 2"]
    forward, vjp = (getattr(passes, w.function)(*w.arguments)() for w in workloads.values())
    assert (forward.shape, vjp[1].dtype) == ((2, 4), "complex64")


def test_workers_end_with_their_parent():
    side = pairs.Side(sys.executable)
    with pytest.raises(KeyboardInterrupt), pairs.pair_of(side, side, {}) as pair:
        raise KeyboardInterrupt
    assert None not in [process.poll() for process in pair.processes]
