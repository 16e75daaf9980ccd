"""The engine inside other libraries. Import the submodule that you need.

The names in each submodule's `__all__` are public.
"""

import typing as _typing

from _fastmesh import modules as _modules

if not _typing.TYPE_CHECKING:
    __getattr__ = _modules.on_first_use(__name__)
