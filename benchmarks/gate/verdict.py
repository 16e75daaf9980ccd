"""The result of a comparison, as Markdown for a pull request."""

import math
from typing import Any

from fastmesh.cli.timing import Change

PASSED, FAILED, UNDECIDED = 0, 1, 3


def verdict(rows: dict[str, Any], head: str, base: str) -> tuple[int, str]:
    """The exit code and the text."""
    lines = ["| Workload | Time (99% range) | Peak memory | |", "| --- | --- | --- | --- |"]
    failed, undecided = [], []
    for name, row in rows.items():
        change = Change(*row["time"]) if "time" in row else None
        state = change.verdict if change else "ok"
        problems = ["slower"] * (state == "slower") + row["problems"]
        failed += [name] * bool(problems)
        undecided += [name] * (state == "cannot tell")
        time = "" if change is None else change if change.high < math.inf else "too few rounds"
        memory = f"{row['memory'] - 1:+.0%}" if "memory" in row else ""
        remark = f"**{', '.join(problems)}**" if problems else row.get("note", state)
        lines.append(f"| {name} | {time} | {memory} | {' '.join(remark.split())} |")
    if failed:
        code, title = FAILED, f"FAILED ({'; '.join(failed)})"
    elif undecided:
        code, title = UNDECIDED, f"CANNOT TELL ({'; '.join(undecided)}). Try a quieter machine"
    elif not any("time" in row for row in rows.values()):
        code, title = UNDECIDED, "CANNOT TELL, as the base runs no workload"
    else:
        code, title = PASSED, "passed"
    return code, "\n".join([f"**Speed of {head[:7]} against {base[:7]}: {title}**", "", *lines])
