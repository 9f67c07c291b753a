"""A list of files to publish under names of the user's choosing."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from ndnweave.control.fields import Chunks, ContentName
from ndnweave.errors import BadInput
from ndnweave.scenario.text import read_text
from ndnweave.wire import names


class IndexEntry(BaseModel):
    """One file of an `--index`, with its number of chunks if that is fixed."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    file: Path
    chunks: Chunks | None = None


def read_index(path: Path) -> dict[bytes, IndexEntry]:
    """Read `{"/name": {"file": "path", "chunks": 16}}`. Paths are relative to the index."""
    try:
        listed = TypeAdapter(dict[ContentName, IndexEntry]).validate_json(read_text(path))
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"{step}: " for step in first["loc"])
        raise BadInput(f"{path}: {place}{first['msg']}") from None
    index = {}
    for name, entry in listed.items():
        file = path.parent / entry.file
        if not file.is_file():
            cause = "not a regular file" if file.exists() else "no such file"
            raise BadInput(f"{path}: {name}: {cause}: {entry.file}")
        index[names.parse(name)] = IndexEntry(file=file, chunks=entry.chunks)
    return index
