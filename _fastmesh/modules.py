"""What a module or a function shows of itself."""

import importlib
import importlib.util
import inspect
from collections.abc import Callable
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
