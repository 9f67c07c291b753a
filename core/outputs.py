"""Output folders, and the files in them."""

import csv
import fcntl
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote

from ndnweave.errors import BadInput, cause_of


@contextmanager
def claim(folder: Path, *, waits: bool = False) -> Iterator[None]:
    """Make the folder, and keep other runs out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("w")
    except OSError as error:
        raise BadInput(f"cannot write in {folder}: {cause_of(error)}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB * (not waits))
        except BlockingIOError:
            raise BadInput(f"another run is using {folder}") from None
        yield


def write_text(path: Path, text: str) -> None:
    """A reader sees the whole file or none of it."""
    partial = path.with_name(f".{path.name}.part")
    partial.write_text(text, "utf-8", "replace")
    partial.replace(path)


def write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def file_name(text: str) -> str:
    """A name that stays in its folder and differs for each text, also where case is ignored."""
    name = quote(text.strip("/"), safe="")
    if name == text.lower() and not name.startswith("."):
        return name
    return f"{name.replace('%2F', '-').lstrip('.')[:80]}-{sha256(text.encode()).hexdigest()[:8]}"


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: as_text(cell) for key, cell in row.items()} for row in rows)
