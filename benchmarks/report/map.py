"""Time the whole map of sizes under each kind of code, and draw it: python -m … picture.png"""

import json
import os
import subprocess
import sys
import timeit

import numpy as np

from .. import codes, workloads

BATCHES = sorted({*workloads.MAP_BATCHES, 2, 4, 6, 20, 28, 32, 48, 96, 128, 256, 384, 768, 1024})
OPERATIONS = "forward", "vjp"


def seconds(n: int, operation: str) -> list[list[float]]:
    """For each round, of each batch. Batches take turns, so a round sees one state of the host."""
    calls = [workloads.mesh(n, batch)[operation] for batch in BATCHES]
    once = [min(timeit.repeat(call, number=1, repeat=2)) for call in calls]
    # A short call's first run finds the caches as the batch before has left them.
    repeats = [int(np.clip(0.004 / each, 3 if each < 0.05 else 1, 9)) for each in once]
    return [
        [min(timeit.repeat(c, number=1, repeat=k)) for c, k in zip(calls, repeats, strict=True)]
        for _ in range(5 if n > 256 else 15)
    ]


def worst_step(rounds: list[list[float]]) -> str:
    times = np.array(rounds)
    ratios = np.triu(np.median(times[:, :, None] / times[:, None, :], axis=0), 1)
    small, large = np.unravel_index(ratios.argmax(), ratios.shape)
    return f"{ratios.max():.2f}× (B = {BATCHES[small]} over {BATCHES[large]})"


def main(picture: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = dict(zip(OPERATIONS, figure.subplots(1, 2, sharey=True), strict=True))
    for (kind, variables), style in zip(codes.kinds().items(), ("-", "--"), strict=False):
        command = [sys.executable, "-m", __spec__.name, "--measure"]
        found = json.loads(subprocess.check_output(command, env=os.environ | variables))
        for n, operation, rounds in found:
            print(f"{kind}, {operation}, n = {n}: a batch over a larger one {worst_step(rounds)}")
            each = 1e9 * np.median(rounds, axis=0) / BATCHES / (n * (n - 1) / 2)
            colour = f"C{workloads.MAP_PORTS.index(n)}"
            panels[operation].loglog(BATCHES, each, colour + style, label=f"n = {n}, {kind}")
    for operation, panel in panels.items():
        panel.set(title=operation, xlabel="samples, B")
        panel.grid(alpha=0.3)
    panels["forward"].set_ylabel("ns per MZI and sample")
    figure.legend(*panels["vjp"].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps([(n, o, seconds(n, o)) for n in workloads.MAP_PORTS for o in OPERATIONS]))
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        raise SystemExit(__doc__)
