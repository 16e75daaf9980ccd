"""An S-matrix that PyTorch or JAX can differentiate. Import the submodule that you need."""

import typing as _typing

from _fastmesh import modules as _modules

if not _typing.TYPE_CHECKING:
    __getattr__ = _modules.on_first_use(__name__)
