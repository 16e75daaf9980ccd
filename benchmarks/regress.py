"""Compare HEAD with another commit through asv, and fail on 10% more time or peak memory.

asv builds and installs HEAD and runs `suite.Gate`, which times it in turns with the other commit.
"""

import argparse
import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
import zipfile
from pathlib import Path

_FOLDER = Path(".asv/gate").resolve()  # always the same, so that Numba's cache serves again


def _commit(name: str) -> str:
    command = ["git", "rev-parse", "--verify", "--quiet", f"{name}^{{commit}}"]
    found = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    if not found:
        raise SystemExit(f"regress: {name!r} is not a commit; use make regress BASE=<rev>")
    return found


def _unpack(commit: str, target: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", "--format=zip", commit], capture_output=True, check=True
    )
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(target)
    shutil.rmtree(target / "benchmarks", ignore_errors=True)  # both run the present workloads
    compileall.compile_dir(target, quiet=2)  # as pip does for HEAD


def main() -> int:
    from .gate.verdict import BROKEN, verdict

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base")
    parser.add_argument("--minutes", type=float, default=9, help="start no round after this long")
    arguments = parser.parse_args()
    deadline = time.time() + 60 * arguments.minutes
    base, head = _commit(arguments.base), _commit("HEAD")
    if subprocess.run(["git", "diff", "--quiet", "HEAD"]).returncode:
        print("regress: uncommitted changes are not measured", file=sys.stderr)
    if base == head:
        print("regress: BASE is HEAD, so there is nothing to compare")
        return 0
    shutil.rmtree(_FOLDER, ignore_errors=True)
    _unpack(base, _FOLDER / "base")
    (_FOLDER / "deadline.json").write_text(json.dumps(deadline))
    command = [
        sys.executable,
        "-m",
        "asv",
        "run",
        f"{head}^!",
        r"--bench=suite\.Gate",
        "--show-stderr",
    ]
    # asv installs the project afresh for each commit, so the compiled kernels are kept outside it.
    variables = {"FASTMESH_GATE": str(_FOLDER), "NUMBA_CACHE_DIR": str(_FOLDER.parent / "numba")}
    variables["BORROWED_PACKAGES"] = sysconfig.get_path("platlib")
    subprocess.run(command, env=os.environ | variables, stdout=sys.stderr)
    if not (result := _FOLDER / "result.json").exists():
        print("regress: NOT COMPARED, as asv could not compare the two commits; see above")
        return BROKEN
    code, text = verdict(json.loads(result.read_text()), head, base)
    print(f"\n{text}")
    return code


if __name__ == "__main__":
    sys.exit(main())
