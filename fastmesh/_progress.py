"""Progress bars on standard error."""

import sys
from typing import Any

from _fastmesh import checks


def wanted(progress: bool | None) -> bool:
    """None asks for one on a terminal."""
    if progress is None:
        return bool(getattr(sys.stderr, "isatty", bool)())
    return checks.flag("progress", progress)


class _Hidden:
    """Stands in for a bar: even a disabled tqdm starts a thread."""

    def __enter__(self) -> "_Hidden":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: None


def bar(shown: bool, **options: Any) -> Any:
    if not shown:
        return _Hidden()
    from tqdm import tqdm

    return tqdm(**options)
