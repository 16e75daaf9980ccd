"""What `fastmesh` and `fdfd` both need. It is private, holds no photonics and imports no Numba."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
