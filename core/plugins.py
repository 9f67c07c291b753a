"""Loads the classes and functions of a user's Python file."""

import inspect
import os
import re
import runpy
import sys
import tomllib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from ndnweave.errors import BadInput


def classes_in(path: Path, *bases: type) -> list[Any]:
    """The subclasses of `bases` that the file itself defines, in their order."""
    classes = filter(inspect.isclass, _defined(path).values())
    return [kind for kind in classes if issubclass(kind, bases)]


def function_in(path: Path, name: str, usual: str) -> Any:
    """The function of this name; with none, the `usual` one, or else the file's last."""
    functions = {key: value for key, value in _defined(path).items() if not inspect.isclass(value)}
    public = [key for key in functions if not key.startswith("_")]
    name = name or (usual if usual in functions or not public else public[-1])
    if name not in functions:
        raise BadInput(f"{path}: it defines no function {name}")
    return functions[name]


def _defined(path: Path) -> dict[str, Any]:
    """A file is run again only once it has changed, as it may under a notebook."""
    with blaming(path, always=True):
        return _run(path, path.absolute(), path.read_bytes())


@cache
def _run(path: Path, whole: Path, _source: bytes) -> dict[str, Any]:
    """It may import the files beside it, though they hide no other module."""
    if str(whole.parent) not in sys.path:
        sys.path.append(str(whole.parent))
    found = runpy.run_path(str(path), run_name=(module := f"strategy {path}")).items()
    return {k: v for k, v in found if callable(v) and getattr(v, "__module__", "") == module}


def with_parameters(text: str) -> tuple[str, dict[str, Any]]:
    """From `WORD:key=value:key=value`. The name of a file stays whole."""
    word, *parts = [text] if os.path.isfile(text) else re.split(r":(?=\w+=)", text)
    return word, {key: value_of(value) for key, _, value in (p.partition("=") for p in parts)}


def value_of(text: str) -> Any:
    """As in TOML, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def check_complete(path: Path | str, kind: Any) -> None:
    if inspect.isabstract(kind):
        raise BadInput(f"{path}: {kind.__name__} has no method {min(kind.__abstractmethods__)}")


@contextmanager
def blaming(*paths: Path, always: bool = False) -> Iterator[None]:
    """An error in these files' code becomes `BadInput`, with its line. With `always`, any does."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [f"{f.filename}, line {f.lineno}" for f in frames if Path(f.filename) in paths]
        if not (places or (always and paths)):
            raise
        place = places[-1] if places else " or ".join(map(str, paths))
        raise BadInput(f"{place}: {type(error).__name__}: {error}") from None
