"""What `fastmesh` and `fdfd` both need. It is private, holds no photonics and imports no Numba."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
