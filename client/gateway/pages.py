"""A folder's listing, as an index page and as JSON."""

import re
from collections.abc import Sequence
from html import escape
from urllib.parse import quote_from_bytes

from ndnweave.client.folders.listing import Folder

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_WEIGHT = re.compile(r";\s*q=([01](?:\.\d*)?)")
_STYLE = (
    ":root{color-scheme:light dark}body{font:15px/1.6 system-ui,sans-serif;margin:2em}"
    "td+td,th+th{text-align:right;padding-left:3em}th{text-align:left}"
)


def prefers_json(accept: str) -> bool:
    """Only if it is named, and ahead of HTML."""
    weights = {}
    for entry in accept.lower().split(","):
        weight = _WEIGHT.search(entry)
        weights[entry.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0
    return weights.get("application/json", 0) > weights.get("text/html", 0)


def as_json(folder: Folder) -> dict[str, object]:
    def entry(part: bytes, kind: str, **fields: object) -> dict[str, object]:
        href = quote_from_bytes(part, "") + "/" * (kind == "folder")
        return {"name": part.decode(errors="replace"), "href": href, "type": kind, **fields}

    entries = [entry(part, "folder") for part in folder.folders]
    for part, file in folder.files.items():
        validators = {"modified": file.modified / 1e6, "etag": f'"{file.version:x}"'}
        entries.append(entry(part, "file", size=file.size, **validators))
    for part, other in folder.others.items():
        if other.leads_to is not None:
            entries.append(entry(part, "link", target=other.target.decode(errors="replace")))
    entries.sort(key=lambda each: str(each["name"]))
    return {"entries": entries, "complete": _is_complete(folder), "left_out": _left_out(folder)}


def index(folder: Folder, parts: Sequence[bytes], *, lists_links: bool) -> str:
    """`parts` are those of the path that was asked for."""
    title = "Index of /" + "".join(f"{_text(part)}/" for part in parts)
    linked = folder.linked_folders if lists_links else []
    rows = ['<tr><td><a href="../">../</a><td>'] * bool(parts)
    rows += (_row(part, "/", "") for part in sorted([*folder.folders, *linked]))
    rows += (_row(part, "", f"{file.size:,}") for part, file in sorted(folder.files.items()))
    rows += (
        f"<tr><td>{_text(part)} → {_text(other.target)}<td>"
        for part, other in sorted(folder.others.items())
        if other.leads_to is not None and part not in linked
    )
    partly, left_out = not _is_complete(folder), _left_out(folder)
    omitted = f"<p>Links and special files that cannot be served: {left_out:,}.</p>" * bool(
        left_out
    )
    note = "<p>Some entries are not published, or their server cannot be reached.</p>"
    return "\n".join(
        [
            '<!DOCTYPE html><meta charset="utf-8"><link rel="icon" href="data:,">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>{note * partly}",
            "<table><tr><th>Name<th>Bytes",
            *rows,
            f"</table>{omitted}\n",
        ]
    )


def _left_out(folder: Folder) -> int:
    return sum(other.leads_to is None for other in folder.others.values())


def _is_complete(folder: Folder) -> bool:
    return folder.is_whole and not (folder.missed or folder.pending or folder.refused)


def _row(part: bytes, end: str, size: str) -> str:
    return f'<tr><td><a href="{quote_from_bytes(part, "")}{end}">{_text(part)}{end}</a><td>{size}'


def _text(part: bytes) -> str:
    text = part.decode(errors="replace")
    return escape("".join(c if c.isprintable() else "\ufffd" for c in text))
