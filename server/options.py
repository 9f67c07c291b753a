"""Which files a server publishes, from a folder or from a remote origin."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ndnweave.patterns import Patterns
from ndnweave.server.index import IndexEntry

SETTLE_SECONDS = 0.3
"""Longer than a tick of the timestamps, so that a later write changes them."""
MAX_FILES = 2_000_000
"""Bounds memory, which holds every file's name and digests."""
_MISLEADING = re.compile(rb"[/\\\0]|\A\.*(;|\Z)")


@dataclass(frozen=True)
class Options:
    """The settings that say which files a server publishes, when, and in how many chunks."""

    index: Mapping[bytes, IndexEntry] = field(default_factory=dict)
    chunks: int | None = None
    settle: float = SETTLE_SECONDS
    """A file is left alone until it has been still this long. That also makes sure that a later
    write shows in the timestamps."""
    dotfiles: bool = False
    max_files: int = MAX_FILES
    hidden: tuple[Path, ...] = ()
    """The server's own files, which are never published."""
    excluded: Patterns = field(default_factory=Patterns)

    def admits(self, parts: Sequence[bytes], is_folder: bool = False) -> bool:
        """For a remote origin, which may take a slash, or dots before a semicolon, for a step."""
        for part in parts:
            if _MISLEADING.search(part) or (part.startswith(b".") and not self.dotfiles):
                return False
        return not (parts and self.excluded.match(b"/".join(parts), is_folder=is_folder))
