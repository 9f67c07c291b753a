"""`ndnweave ls`."""

import json
import signal
from contextlib import suppress
from typing import Any

import click

from ndnweave.client.connection import LAST_KNOWN, Connection, Trust
from ndnweave.client.folders.listing import UNLISTABLE, Folder, Unlistable, open_folder, walk
from ndnweave.client.options import client_options, token_option
from ndnweave.daemon import lifecycle
from ndnweave.retrieval.fetcher import Forbidden
from ndnweave.retrieval.queries import Absent
from ndnweave.wire import names

Row = dict[str, Any]


async def _rows(connection: Connection, name: bytes, recursive: bool) -> list[Row]:
    async with connection:
        reader = await connection.reader()
        try:
            top = await open_folder(reader, name, patience=0)
        except Absent:
            parent, part = names.split(name)
            with suppress(Absent):
                try:
                    if file := (await open_folder(reader, parent, patience=0)).files.get(part):
                        return [{"name": names.uri(name), "size": file.size}]
                except (Forbidden, Unlistable):  # the name itself may be known
                    if manifest := (await reader.head(name, patience=0)).manifest:
                        return [{"name": names.uri(name), "size": manifest.layout.size}]
            top = await open_folder(reader, name)
        folders = [found async for found in walk(reader, top)] if recursive else [top]
    _warn(folders)
    if reader.has_last_known:
        click.echo(LAST_KNOWN, err=True)
    rows: list[Row] = []
    for folder in folders:
        inside = names.uri(folder.name).rstrip("/")
        for part in () if recursive else folder.folders:
            rows.append({"name": inside + names.uri(names.generic(part))})
        for part, file in folder.files.items():
            rows.append({"name": inside + names.uri(names.generic(part)), "size": file.size})
    return sorted(rows, key=lambda row: row["name"])


def _warn(folders: list[Folder]) -> None:
    if missed := folders[0].missed:
        click.echo(f"warning: left out servers that cannot be reached: {missed!r}", err=True)
    for folder in (folder for folder in folders if folder.is_unlistable):
        click.echo(f"warning: {names.uri(folder.name)}: {UNLISTABLE}", err=True)
    if pending := sum(len(f.pending) or not (f.is_whole or f.is_unlistable) for f in folders):
        click.echo(f"note: left out {pending:,} that are not published yet", err=True)
    if refused := sum(len(folder.refused) for folder in folders):
        click.echo(f"warning: left out {refused:,} that their server cannot publish", err=True)
    if others := sum(len(folder.others) for folder in folders):
        click.echo(f"note: left out {others:,} links or special files", err=True)


@click.command()
@click.argument("prefix")
@click.option("-r", "--recursive", is_flag=True, help="List all contents below it, and no folders.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@client_options
@token_option
def command(
    prefix: str,
    recursive: bool,
    as_json: bool,
    router: str | None,
    trust: Trust,
    token: str | None,
    timeout: float,
) -> None:
    """List what is published under PREFIX."""
    name = names.parse(prefix, may_be_root=True)
    rows = lifecycle.run(_rows(Connection(router, trust, timeout, None, token), name, recursive))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # as in `ls | head`
    if as_json:
        click.echo(json.dumps(rows))
    elif rows:
        width = len(str(max(row.get("size", 0) for row in rows)))

        lines = (
            f"{r.get('size', ''):>{width}}  {r['name']}{'/' * ('size' not in r)}" for r in rows
        )
        click.echo("\n".join(lines))
