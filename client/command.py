"""`ndnweave fetch`."""

import os
import signal
import sys
from pathlib import Path
from typing import Any

import click
import uvloop

from ndnweave.client.connection import LAST_KNOWN, Connection
from ndnweave.client.fetch import fetch
from ndnweave.client.options import client_options
from ndnweave.client.output import is_stream
from ndnweave.daemon import lifecycle
from ndnweave.errors import BadInput, Failure
from ndnweave.terminal.progress import progress_bar
from ndnweave.wire import names

_FAILURES_SHOWN = 20
"""A screenful. The rest are counted."""


@click.command()
@click.argument("name")
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    help='"-" is standard output.  [default: the last component of NAME]',
)
@click.option("-r", "--recursive", is_flag=True, help="NAME is a folder: copy all that is in it.")
@click.option("--delete", is_flag=True, help="With -r, remove local files that are not published.")
@click.option("--dry-run", is_flag=True, help="With -r, print what would be done, and do nothing.")
@click.option(
    "--max-delete",
    metavar="N",
    type=click.IntRange(0),
    help="With --delete, delete nothing if more than N files would go.",
)
@click.option(
    "--force",
    is_flag=True,
    help="With --delete, even if a server is unknown or the source is empty.",
)
@client_options
def command(
    name: str,
    output: str | None,
    recursive: bool,
    router: str | None,
    trust: str | None,
    timeout: float,
    **flags: Any,
) -> None:
    """Fetch the content NAME, decode it and check it."""
    given = {key for key, value in flags.items() if value is not None and value is not False}
    for flag in sorted(given):
        needed = "recursive" if flag in ("delete", "dry_run") else "delete"
        if not (recursive if needed == "recursive" else flags["delete"]):
            raise BadInput(f"--{flag.replace('_', '-')} goes with --{needed}")
    if output is None:
        last = names.split(names.parse(name, may_be_root=recursive))[1]
        if not last or b"/" in last or b"\0" in last:
            raise BadInput(f"no file can be named after {name!r}: give -o")
        output = os.path.join(os.curdir, os.fsdecode(last))
    if recursive and output in ("-", ""):
        raise BadInput("--recursive needs a folder to write in")
    if recursive:
        _copy_folder(name, Path(output), flags, Connection(router, trust, timeout))
    else:
        _fetch_file(name, output, router, trust, timeout)
    if trust is None:
        click.echo("note: the publisher was not verified; see --trust", err=True)


def _fetch_file(
    name: str, output: str, router: str | None, trust: str | None, timeout: float
) -> None:
    target = sys.stdout.buffer if output == "-" else output
    with progress_bar(name, transfer=True) as update:

        def progress(written: int, size: int) -> None:
            update(completed=written, total=size)

        work = fetch(name, target, router=router, trust=trust, timeout=timeout, progress=progress)
        if output == "-" or is_stream(output):
            # A write may block, and there is nothing to clean up, so let signals end us.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            fetched = uvloop.run(work)
        else:
            fetched = lifecycle.run(work)
    if fetched.last_known:
        click.echo(LAST_KNOWN, err=True)
    if fetched.resumed:
        click.echo(f"note: went on from {fetched.resumed:,} bytes of an earlier fetch", err=True)


def _copy_folder(name: str, target: Path, flags: dict[str, Any], connection: Connection) -> None:
    from ndnweave.client.folders.copy import Copy, CopyOptions, Tally  # slow to import

    prefix, options = names.parse(name, may_be_root=True), CopyOptions(**flags)

    async def work() -> tuple[Tally, bool]:
        async with connection:
            copy = Copy(reader := await connection.reader(), target, options, update)
            await copy.run(prefix)
        return copy.tally, reader.has_last_known

    with progress_bar(name, transfer=True) as update:
        tally, has_last_known = lifecycle.run(work())
    if has_last_known:
        click.echo(LAST_KNOWN, err=True)
    for action in sorted(tally.actions):
        click.echo(_printable(action))
    for line in (*(f"note: {note}" for note in tally.notes), *tally.failures[:_FAILURES_SHOWN]):
        click.echo(_printable(line), err=True)
    done = f"fetched {tally.fetched:,} files ({tally.bytes:,} bytes)"
    done += f"; {tally.skipped:,} were up to date" + f"; deleted {tally.deleted:,}" * options.delete
    click.echo(f"a dry run, which would have {done}" if options.dry_run else done, err=True)
    kept = ", so extra files were kept" * (options.delete and not options.force)
    causes = [f"{len(tally.failures):,} failed{kept}"] * bool(tally.failures)
    if causes := causes + [f"deleted nothing: {tally.refusal}"] * bool(tally.refusal):
        raise Failure("; ".join(causes))


def _printable(line: str) -> str:
    return line if line.isprintable() else ascii(line)
