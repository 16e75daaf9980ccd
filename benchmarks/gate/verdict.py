"""The result of a comparison, as Markdown for a pull request."""

import itertools
from typing import Any

from fastmesh.timing.rounds import EXIT_CODES, Change
from ..workloads import MAP, MAP_BATCHES, MAP_PORTS

BROKEN = 1
"""The exit code if something could not be run. All codes are those of
`fastmesh bench --against`.
"""


def _problems(row: dict[str, Any]) -> list[str]:
    return ["slower"] * (row.get("verdict") == "slower") + row["problems"]


def _line(name: str, row: dict[str, Any]) -> str:
    time = Change(*row["time"]) if "time" in row else ""
    memory = f"{row['memory'] - 1:+.0%}" if "memory" in row else ""
    remark = row.get("note", row.get("verdict", "ok"))
    remark = f"**{', '.join(problems)}**" if (problems := _problems(row)) else remark
    return f"| {name} | {time} | {memory} | {' '.join(remark.split())} |"


def _map(rows: dict[str, Any]) -> list[str]:
    """Only the change of time. Any cell that is not cleared also has a line in the first table."""
    lines = ["", f"| B = | {' | '.join(map(str, MAP_BATCHES))} |"]
    lines.append("| --- " * (1 + len(MAP_BATCHES)) + "|")
    for operation, n in itertools.product(("forward", "vjp"), MAP_PORTS):
        cells = (rows.get(f"{operation} at n = {n}, B = {batch}", {}) for batch in MAP_BATCHES)
        shown = (f"{cell['time'][0] - 1:+.0%}" if "time" in cell else "" for cell in cells)
        lines.append(f"| {operation}, n = {n} | {' | '.join(shown)} |")
    return lines


def verdict(kinds: dict[str, dict[str, Any]], head: str, base: str) -> tuple[int, str]:
    """The exit code and the text, from the rows of each kind of code."""
    lines, failed, undecided = [], [], []
    for kind, rows in kinds.items():
        lines += ["", f"| {kind} code | Time (99% range) | Peak memory | |", "| --- " * 4 + "|"]
        for name, row in rows.items():
            failed += [f"{name} with {kind}"] * bool(_problems(row))
            undecided += [f"{name} with {kind}"] * (row.get("verdict") == "cannot tell")
            if name not in MAP or row.get("verdict") != "ok":
                lines.append(_line(name, row))
        lines += _map(rows)
    all_rows = [row for rows in kinds.values() for row in rows.values()]
    if failed:
        is_broken = any(p.startswith("fails") for row in all_rows for p in row["problems"])
        code = BROKEN if is_broken else EXIT_CODES["slower"]
        title = f"FAILED ({'; '.join(failed)})"
    elif undecided:
        code = EXIT_CODES["cannot tell"]
        title = f"CANNOT TELL ({'; '.join(undecided)}). Try a quieter machine"
    elif not any("time" in row for row in all_rows):
        code = BROKEN
        title = "NOT COMPARED, as the base runs no workload"
    else:
        code = EXIT_CODES["ok"]
        title = "passed"
    return code, "\n".join([f"**Speed of {head[:7]} against {base[:7]}: {title}**", *lines])
