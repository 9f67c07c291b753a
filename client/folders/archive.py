"""Gives a copy's files their times and modes; and under `--archive` its folders too, and links."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ndnweave.client.output import partial_of
from ndnweave.errors import cause_of
from ndnweave.wire.listing import Attributes, Kind, Listed


def mode_of(attributes: Attributes) -> int:
    """With no set-id bit, since the copy has another owner."""
    return attributes.mode & 0o1777


def set_plain(path: Path, entry: Listed, *, keeps_mode: bool) -> None:
    """A file's time, and whether it is executable."""
    found = os.lstat(path)
    mode = stat.S_IMODE(found.st_mode)
    if bool(mode & 0o100) != (entry.kind is Kind.EXECUTABLE) and not keeps_mode:
        os.chmod(path, mode & ~0o111 if mode & 0o100 else mode | (mode & 0o444) >> 2)
    if found.st_mtime_ns // 1000 != entry.modified:
        os.utime(path, ns=(found.st_atime_ns, min(entry.modified, 1 << 53) * 1000))


def set_all(path: Path, attributes: Attributes) -> None:
    found = os.lstat(path)
    if stat.S_IMODE(found.st_mode) != mode_of(attributes) and not stat.S_ISLNK(found.st_mode):
        os.chmod(path, mode_of(attributes))
    if found.st_mtime_ns != attributes.modified_ns:
        os.utime(path, ns=(found.st_atime_ns, attributes.modified_ns), follow_symlinks=False)


def make_writable(folder: Path, mode: int | None = None) -> None:
    """An earlier copy may have left it read-only. Whatever fails here fails again, by name."""
    with suppress(OSError):
        before = stat.S_IMODE(os.stat(folder).st_mode)
        if before != (wanted := (before if mode is None else mode) | stat.S_IRWXU):
            os.chmod(folder, wanted)


def has_link(path: Path, link: Attributes) -> bool:
    with suppress(OSError):
        return os.readlink(os.fsencode(path)) == link.target
    return False


class Archive:
    """What comes after all files are written: links, so that no write can pass through one, and
    the folders' modes and times, which writing would need or change."""

    def __init__(self, target: Path) -> None:
        self._target = target
        self.links: dict[Path, Attributes] = {}
        self.folders: dict[Path, Attributes] = {}
        """Each before those inside it."""

    def links_that_lead_out(self) -> int:
        below = (
            (p.parent.relative_to(self._target), each.target) for p, each in self.links.items()
        )
        ends = (os.path.normpath(folder / os.fsdecode(target)) for folder, target in below)
        return sum(os.path.isabs(end) or end.split(os.sep)[0] == os.pardir for end in ends)

    def finish(self) -> Iterator[str]:
        """Yields what fails."""
        real = Path(os.path.realpath(self._target))
        for shown, attributes in (*self.links.items(), *reversed(self.folders.items())):
            path = real / shown.relative_to(self._target)
            folder = path.parent if attributes.is_link else path
            try:
                if os.path.realpath(folder) != str(folder):  # where names differ only in case
                    raise OSError("it lies behind a link")
                if attributes.is_link and not has_link(path, attributes):
                    (partial := partial_of(path)).unlink(missing_ok=True)
                    os.symlink(attributes.target, partial)
                    partial.replace(path)
                if os.path.lexists(path):  # a folder with nothing included has gone again
                    set_all(path, attributes)
            except (OSError, ValueError, OverflowError) as error:
                cause = cause_of(error) if isinstance(error, OSError) else error
                yield f"cannot write {str(shown)!r}: {cause}"
