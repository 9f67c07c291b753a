"""Tells a damaged SQLite file from one that cannot be used just now."""

import logging
import sqlite3
from collections.abc import Callable
from pathlib import Path

from ndnweave.errors import BadInput

_NOT_DAMAGE = {
    *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN),
    *(sqlite3.SQLITE_NOMEM, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_PERM, sqlite3.SQLITE_LOCKED),
}
_BAD_SECTOR = sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR | 33 << 8  # and IOERR_CORRUPTFS

log = logging.getLogger(__name__)


def code_of(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0)


def is_temporary(error: Exception) -> bool:
    """Whether it comes of a full disk, a lock or the like, and says nothing against the file."""
    code = code_of(error)
    return code & 0xFF in _NOT_DAMAGE and code not in _BAD_SECTOR


def open_or_replace(path: Path, open_it: Callable[[], None], cost: str) -> None:
    """Starts afresh only on evidence of damage. `cost` tells the log what that means."""
    try:
        try:
            open_it()
        except (sqlite3.Error, UnicodeDecodeError) as error:  # the latter of a torn schema
            if is_temporary(error):
                raise
            log.warning("%s is damaged (%s), so %s", path, error, cost)
            for suffix in ("", "-wal", "-shm"):
                Path(f"{path}{suffix}").unlink(missing_ok=True)
            open_it()
    except (sqlite3.Error, OSError) as error:
        hint = " (is the disk full?)" * (code_of(error) & 0xFF == sqlite3.SQLITE_IOERR)
        raise BadInput(f"cannot write {path}: {error}{hint}") from None
