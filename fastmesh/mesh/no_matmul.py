"""A message for `mesh @ x`, which NumPy would answer with an error about dimensions."""

from typing import Any, NoReturn

import numpy as np


class NoMatmul:
    """Fields are rows here, so `@` could mean `W x` or `x Wᵀ`. It is refused, and not guessed."""

    __slots__ = ()

    def __matmul__(self, other: Any) -> NoReturn:
        kind = type(self).__name__
        name = kind.lower()
        whole = f", or use {name}.matrix()" * hasattr(self, "matrix")
        raise TypeError(
            f"the operator @ does not apply to a {kind}; call {name}(x) on fields of shape "
            f"(..., n){whole}"
        )

    __rmatmul__ = __matmul__

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """An array to the left of `@` comes here. Any other function sees a plain object."""
        if function is np.matmul:
            self.__matmul__(inputs)
        plain = (np.asarray(item, object) if item is self else item for item in inputs)
        return getattr(function, method)(*plain, **options)
