"""What a fit needs, in records and in memory, as far as that is known before it starts."""

from _fastmesh import checks
from ...mesh import Mesh

FEWEST = 12
"""Records for any design: four to keep back, and twice as many to fit."""

_HOPELESS = 20
"""With this many times fewer records than usual, a fit takes long and finds nothing."""


def usual_records(design: Mesh) -> int:
    """Enough to find the offsets of a chip with little noise."""
    return max(100, 4 * design.phases.size, design.phases.size * design.depth // 4)


def check_records(design: Mesh, count: int, found: str) -> None:
    """Refuse far too few. `found` says where the count came from, as in "there are 5"."""
    usual = usual_records(design)
    if count < (fewest := max(FEWEST, usual // _HOPELESS)):
        raise ValueError(
            f"a fit of this design needs at least {fewest:,} records with light, but {found}; "
            f"it usually takes about {usual:,}"
        )


def check_memory(design: Mesh, channels: int, records: int) -> None:
    """For the curvature of all offsets and errors, the records, and the choice of crosstalk."""
    size = design.phases.size
    needed = 40 * (size + design.splitter_error.size) ** 2 + 400 * size * channels
    needed += (40 * size + 8 * (channels + design.n)) * records
    checks.memory(needed, f"a fit to {records:,} records", "use a smaller design or fewer records")
