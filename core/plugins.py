"""Loads the classes of a user's Python file."""

import inspect
import runpy
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ndnweave.errors import BadInput


def classes_in(path: Path, *bases: type) -> list[Any]:
    """The subclasses of `bases` that the file itself defines, in their order."""
    module = f"strategy {path}"
    with blaming(path, always=True):
        defined = runpy.run_path(str(path), run_name=module).values()
    classes = filter(inspect.isclass, defined)
    return [kind for kind in classes if issubclass(kind, bases) and kind.__module__ == module]


def check_complete(path: Path, kind: Any) -> None:
    if inspect.isabstract(kind):
        raise BadInput(f"{path}: {kind.__name__} has no method {min(kind.__abstractmethods__)}")


@contextmanager
def blaming(*paths: Path, always: bool = False) -> Iterator[None]:
    """An error in these files' code becomes `BadInput`, with its line. With `always`, any does."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [f"{f.filename}, line {f.lineno}" for f in frames if Path(f.filename) in paths]
        if not (places or (always and paths)):
            raise
        place = places[-1] if places else " or ".join(map(str, paths))
        raise BadInput(f"{place}: {type(error).__name__}: {error}") from None
