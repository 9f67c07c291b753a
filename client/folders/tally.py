"""What `fetch --recursive` is asked for, and what it has done."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class CopyOptions:
    """The flags of `fetch --recursive`."""

    delete: bool = False
    dry_run: bool = False
    max_delete: int | None = None
    force: bool = False
    archive: bool = False
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()


@dataclass
class Tally:
    """What a copy has done."""

    fetched: int = 0
    skipped: int = 0
    deleted: int = 0
    bytes: int = 0
    reused: int = 0
    """Bytes that came from local files."""
    links: int = 0
    left_links: set[object] = field(default_factory=set)
    left_special: set[object] = field(default_factory=set)
    """By name, since a folder may be listed several times."""
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    """What a dry run would have done."""
    refusal: str = ""
    """Why nothing was deleted."""
