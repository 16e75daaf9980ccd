"""Compiling helpers only as far as their callers need.

Numba optimizes each function and makes machine code of it, and then does both again inside every
caller. A helper that Python never calls needs neither, and leaving them out takes a third off the
first use of a kernel.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


class _ForLinking(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self._codegen.target_data)

    def _optimize_final_module(self) -> None:
        """The kernel that links this optimizes all of it at once."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Numba would store the address of the helper's Python globals in its machine code."""
        return SimpleNamespace(set_env=lambda *_: None)


class HelperCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "helper")
