"""`--delete`: what a copy has that is not published, and whether that is known to be gone."""

import asyncio
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from ndnweave.client.connection import Reader
from ndnweave.client.folders.selection import Selection
from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.queries import Absent, Discovery
from ndnweave.wire import names

_AT_ONCE = 64
"""Questions. As many as a copy has files under way."""


class Extras:
    """Local entries that no listing has, with all that lies below them. No link is followed."""

    def __init__(self, tops: Iterable[Path], selection: Selection) -> None:
        """What the selection leaves out stays, with the folders above it."""
        self.files: list[Path] = []
        self.folders: list[Path] = []
        """Each before those inside it."""
        waiting, staying = sorted(tops, reverse=True), set[Path]()
        while waiting:
            with suppress(FileNotFoundError):  # a partial file has become the whole one
                is_folder = stat.S_ISDIR(os.lstat(path := waiting.pop()).st_mode)
                if is_folder and selection.enters(path):
                    self.folders.append(path)
                    waiting += (inside := sorted(path.iterdir(), reverse=True))
                    is_kept = not (inside or selection.takes(path, True))
                elif not (is_kept := is_folder or not selection.takes(path, False)):
                    self.files.append(path)
                staying.update((path, *path.parents) if is_kept else ())
        self.folders = [folder for folder in self.folders if folder not in staying]

    def __bool__(self) -> bool:
        return bool(self.files or self.folders)

    def paths(self) -> Iterator[Path]:
        """In the order in which to remove them."""
        yield from self.files
        yield from reversed(self.folders)

    async def doubt(self, reader: Reader, prefix: bytes, target: Path) -> str | None:
        """A server that restarts without a file lists nothing of it, while the caches may protect
        its last copy. So the network is asked for each."""
        for first in range(0, len(self.files), _AT_ONCE):
            parts = (
                path.relative_to(target).parts for path in self.files[first : first + _AT_ONCE]
            )
            wanted = (prefix + b"".join(names.generic(os.fsencode(p)) for p in ps) for ps in parts)
            asked = (reader.run(_doubt(reader, name)) for name in wanted if names.is_content(name))
            for cause in filter(None, await asyncio.gather(*asked)):
                return cause
        return None


def _doubt(reader: Reader, name: bytes) -> Steps[str | None]:
    try:
        metadata = yield Discovery(reader.options, name, 0)
    except Absent:
        return None
    except Failure as error:
        return f"no server says that {names.uri(name)} is gone: {error}"
    if metadata.no_cache:
        return f"caches have {names.uri(name)}, and no server has deleted it; see `ndnweave purge`"
    return f"{names.uri(name)} has just been published"
