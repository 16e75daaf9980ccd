"""Compare HEAD with another commit through asv, and fail on a slowdown that repeats.

A shared machine has slow spells that last for seconds. The two commits therefore take turns,
and a workload counts as slower only if a second, independent comparison agrees.
"""

import argparse
import re
import subprocess
import sys

FACTOR = 1.25
_SAMPLING = ["rounds=4", "repeat=5", "sample_time=0.05", "warmup_time=0.1"]


def flagged(table: str) -> set[str]:
    """The benchmarks that asv's table marks as slower (+) or newly failing (!)."""
    rows = ([cell.strip() for cell in line.split("|")] for line in table.splitlines())
    return {cells[-2] for cells in rows if len(cells) > 5 and cells[1] in ("+", "!")}


def _compare(base: str, head: str, patterns: list[str]) -> set[str]:
    command = [sys.executable, "-m", "asv", "continuous", base, head, f"--factor={FACTOR}"]
    command += ["--interleave-rounds", "--record-samples", "--no-only-changed", "--show-stderr"]
    command += [f"--bench={p}" for p in patterns] + [f"--attribute={a}" for a in _SAMPLING]
    output = ""
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            output += line
    if process.returncode and not flagged(output):
        raise SystemExit("regress: asv could not compare the two commits; see above")
    return flagged(output)


def _commit(name: str) -> str:
    command = ["git", "rev-parse", "--verify", "--quiet", f"{name}^{{commit}}"]
    found = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    if not found:
        raise SystemExit(f"regress: {name!r} is not a commit; use make regress BASE=<rev>")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base")
    base, head = _commit(parser.parse_args().base), _commit("HEAD")
    if subprocess.run(["git", "diff", "--quiet", "HEAD"]).returncode:
        print("regress: uncommitted changes are not measured")
    if base == head:
        print("regress: BASE is HEAD, so there is nothing to compare")
        return
    slower = _compare(base, head, [r"suite\.Gate"])
    if slower:
        print("\nregress: measuring the flagged workloads again")
        slower &= _compare(base, head, [re.escape(name) for name in slower])
    if slower:
        raise SystemExit(
            f"regress: FAILED, over {FACTOR}× slower twice: {'; '.join(sorted(slower))}"
        )
    print("regress: passed")


if __name__ == "__main__":
    main()
