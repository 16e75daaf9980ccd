"""What a module or a function shows of itself."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def on_first_use(package: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, which imports its submodules."""

    def attribute(name: str) -> Any:
        whole = f"{package}.{name}"
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(whole):
            return importlib.import_module(whole)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute


def showing_defaults(function: F, **defaults: Any) -> F:
    """The same function, whose signature gives these in place of its own defaults."""
    signature = inspect.signature(function)
    shown = [p.replace(default=defaults.get(k, p.default)) for k, p in signature.parameters.items()]
    vars(function)["__signature__"] = signature.replace(parameters=shown)
    return function


def _stand_in(old: str, new: str, renamed: dict[str, str]) -> ModuleType:
    """A module named `old`, which imports the module `new` when it is first asked for a name."""

    def attribute(name: str) -> Any:
        if name.startswith("__"):  # tools ask every module for these
            raise AttributeError(f"module {old!r} has no attribute {name!r}")
        return getattr(importlib.import_module(new), renamed.get(name, name))

    module = ModuleType(old)
    vars(module)["__getattr__"] = attribute
    return module


def keep_old_names(package: str, moved: dict[str, str], renamed: dict[str, str]) -> None:
    """Let `import` and `pickle` find what has moved under the names that it once had.

    Args:
        moved: Each old module's new name, both within `package`. A subpackage that no longer
            exists must be listed too, since Python imports a module's parent first.
        renamed: The new names of classes in those modules.
    """
    for old, new in moved.items():
        sys.modules[f"{package}.{old}"] = _stand_in(f"{package}.{old}", f"{package}.{new}", renamed)
