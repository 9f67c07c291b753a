"""The one place that turns a user's file into text."""

import codecs
import re
from pathlib import Path

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario.warnings import Warnings

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    ("<?xml".encode("utf-16-le"), "utf-16-le"),
    ("<?xml".encode("utf-16-be"), "utf-16-be"),
)
# A declaration that can be read as ASCII is wrong if it says UTF-16.
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf-?(?:8|16|32))([\w.-]+)""", re.I)


def read_text(path: Path, warnings: Warnings | None = None, encoding: str | None = None) -> str:
    """Read a file by its byte-order mark or XML declaration, or else as UTF-8.

    What is not UTF-8 is read in `encoding`, or, if there are `warnings` to say so in, as
    Windows-1252. Any line endings will do.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise BadInput(f"{path}: {cause_of(error)}") from None
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if declared := _DECLARED.match(raw):
        marked = declared[1].decode()
    try:
        text = _decode(raw, marked or "UTF-8", path)
    except BadInput:
        if not marked and encoding:
            text = _decode(raw, encoding, path)
        elif not marked and warnings is not None:
            text = _guess(raw, path, warnings)
        else:
            raise
    if "\0" in text:
        raise BadInput(f"{path}: binary, or UTF-16 without a byte-order mark; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, encoding: str, path: Path, advice: str = "") -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise BadInput(f"{path}: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        name = encoding.upper().removesuffix("-SIG")
        cause = f"line {line} is not {name}; save the file as UTF-8{advice}"
        raise BadInput(f"{path}: {cause}") from None


def _guess(raw: bytes, path: Path, warnings: Warnings) -> str:
    text = raw.decode("cp1252", "replace")
    # Western text is hardly ever valid UTF-8 in part. This is another code page, or a mixture.
    if "\ufffd" in text or not raw.decode(errors="ignore").isascii():
        return _decode(raw, "UTF-8", path, ", or give the scenario an 'encoding'")
    sample = next(word for word in re.split(r"[ \t\r\n,;<>\"]", text) if not word.isascii())
    warnings.add(
        "files that are not UTF-8 are read as Windows-1252, unless 'encoding' names another",
        f"{path.name}, which then has {sample[:40]!r}",
    )
    return text
