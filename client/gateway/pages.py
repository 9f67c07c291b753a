"""A folder's index page."""

from html import escape
from urllib.parse import quote_from_bytes

from ndnweave.client.folders.listing import Folder
from ndnweave.wire import names

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = (
    ":root{color-scheme:light dark}body{font:15px/1.6 system-ui,sans-serif;margin:2em}"
    "td+td,th+th{text-align:right;padding-left:3em}th{text-align:left}"
)


def index(folder: Folder) -> str:
    title = "Index of /" + "".join(f"{_text(part)}/" for part in names.values(folder.name))
    rows = ['<tr><td><a href="../">../</a><td>'] * bool(folder.name)
    rows += (_row(part, "/", "") for part in sorted(folder.folders))
    rows += (_row(part, "", f"{file.size:,}") for part, file in sorted(folder.files.items()))
    partly = folder.missed or folder.pending or folder.refused or not folder.is_whole
    note = "<p>Some entries are not published, or their server cannot be reached.</p>"
    return "\n".join(
        [
            '<!DOCTYPE html><meta charset="utf-8"><link rel="icon" href="data:,">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>{note * bool(partly)}",
            "<table><tr><th>Name<th>Bytes",
            *rows,
            "</table>\n",
        ]
    )


def _row(part: bytes, end: str, size: str) -> str:
    return f'<tr><td><a href="{quote_from_bytes(part, "")}{end}">{_text(part)}{end}</a><td>{size}'


def _text(part: bytes) -> str:
    text = part.decode(errors="replace")
    return escape("".join(c if c.isprintable() else "\ufffd" for c in text))
