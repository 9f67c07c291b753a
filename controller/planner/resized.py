"""Writes a scenario with other sizes of its caches."""

import os
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from ndnweave import outputs
from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario.reader import read_tables


def destination(label: str, out: Path | None) -> Path:
    """By default a new file in the working folder."""
    if out is None:
        files = (Path(f"{Path(label).stem}-sized{f'-{n}' * (n > 1)}.json") for n in count(1))
        return next(file for file in files if not os.path.lexists(file))
    if out.suffix.lower() != ".json" or not out.parent.is_dir() or out.is_dir():
        raise BadInput(
            f"cannot write the scenario to {out}: it needs a folder, and to end in .json"
        )
    return out


def write(label: str, caches: Mapping[str, int], out: Path) -> None:
    """All else stays as it was written, but paths lead to the same files from the new place."""
    source, tables = read_tables(label)

    def follow(table: dict[str, Any], key: str) -> None:
        if isinstance(text := table.get(key), str) and os.path.isfile(source.parent / text):
            moved = os.path.relpath((source.parent / text).resolve(), out.parent.resolve())
            table[key] = text if os.path.isabs(text) else moved

    for key in ("topology", "matrix", "demand"):
        follow(tables, key)
    for content in tables.get("content", ()):
        follow(content, "file")
    listed = {router["name"]: router for router in tables.get("router", ())}
    tables["router"] = [listed.get(n, {"name": n}) | {"cache": size} for n, size in caches.items()]
    tables.pop("cache", None)
    try:
        outputs.write_json(out, tables)
    except OSError as error:
        raise BadInput(f"cannot write {out}: {cause_of(error)}") from None
