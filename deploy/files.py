"""Writes a deployment's files, which running daemons may be reading."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any


def make_folder(path: Path, mode: int) -> Path:
    path.mkdir(exist_ok=True)
    if not path.is_symlink():  # a link leads to a folder of the user's own
        path.chmod(mode)
    return path


def write(path: Path, text: str, mode: int) -> bool:
    """A reader sees the whole file, with its mode, or the one before. Says whether it differs."""
    data = text.encode(errors="replace")
    with suppress(OSError):
        if path.read_bytes() == data and path.stat().st_mode & 0o777 == mode:
            return False
    partial = path.with_name(f".{path.name}.part")
    with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
        file.write(data)
        if not mode & 0o077:  # a secret cannot be written again
            file.flush()
            os.fsync(file.fileno())
    partial.chmod(mode)
    partial.replace(path)
    return True


def toml(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> str:
    plain = {key: value for key, value in table.items() if not isinstance(value, Mapping)}
    text = f"\n[{'.'.join(map(_key, path))}]\n" if path and plain else ""
    text += "".join(f"{_key(key)} = {_value(value)}\n" for key, value in plain.items())
    return text + "".join(toml(table[key], (*path, key)) for key in table if key not in plain)


def _key(text: str) -> str:
    return text if text.isascii() and text.replace("-", "").isalnum() else _value(text)


def _value(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too, except for infinity and DEL."""
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")
