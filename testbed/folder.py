"""A testbed's output folder."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote

from ndnweave.errors import BadInput, cause_of


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other testbeds out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("w")
    except OSError as error:
        raise BadInput(f"cannot use {folder} for output: {cause_of(error)}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInput(f"another testbed is using {folder}") from None
        yield


def write_json(path: Path, value: object) -> None:
    """A reader sees the whole file or none of it."""
    partial = path.with_name(f".{path.name}.part")
    partial.write_text(json.dumps(value, indent=1) + "\n", "utf-8")
    partial.replace(path)


def file_name(text: str) -> str:
    """A name that stays in its folder and differs for each text, also where case is ignored."""
    name = quote(text.strip("/"), safe="")
    if name == text.lower() and not name.startswith("."):
        return name
    return f"{name.replace('%2F', '-').lstrip('.')[:80]}-{sha256(text.encode()).hexdigest()[:8]}"
